//! Where a member's enclave runs.

use std::ffi::OsString;
use std::path::PathBuf;

#[derive(Clone, Debug)]
pub enum EnclaveSource {
    /// The member starts a process, which gets one end of a socket pair as its standard input, and must end when that
    /// closes.
    Child { program: PathBuf, args: Vec<OsString> },
    /// The enclave runs apart from the member, and listens at this address.
    At(rorqual_enclave::Address),
}
