//! Where a member's enclave runs.

use std::ffi::OsString;
use std::path::PathBuf;

#[derive(Clone, Debug)]
pub enum EnclaveSource {
    /// A process that gets one end of a socket pair as its standard input, and must end when that closes.
    Child {
        program: PathBuf,
        args: Vec<OsString>,
    },
    At(rorqual_enclave::Address),
}
