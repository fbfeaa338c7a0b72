use alloc::vec::Vec;

use rorqual_types::Digest;
use rorqual_types::boundary::Platform;

/// Gives the enclave what its platform provides. None of it may come from a host's request.
pub trait Hardware {
    fn platform(&self) -> Platform;
    /// Returns the time since the start. Only the delay mark reads it, and safety never rests on it.
    fn elapsed_us(&self) -> u64;
    /// Returns proof that this code runs on this platform and stands behind `binding`.
    fn evidence(&self, binding: &Digest) -> Option<Vec<u8>>;
    /// Passes on a verdict that comes from a secret and is public by design. Only the constant-time check overrides it.
    fn declassify(&self, verdict: bool) -> bool {
        verdict
    }
}
