use std::ffi::OsString;
use std::path::PathBuf;

use rorqual_types::MemberId;

/// What the command line adds to a member's folder.
#[derive(Clone, Debug)]
pub struct RunOptions {
    /// Members to reach at another `HOST:PORT` than the genesis gives.
    pub dial: Vec<(MemberId, String)>,
    pub enclave: EnclaveSource,
    pub allows_test_roots: bool,
}

#[derive(Clone, Debug)]
pub enum EnclaveSource {
    /// A process that gets one end of a socket pair as its standard input, and must end when that closes.
    Child {
        program: PathBuf,
        args: Vec<OsString>,
    },
    At(rorqual_enclave::Address),
}
