use alloc::vec::Vec;

use rorqual_types::Digest;
use rorqual_types::boundary::Platform;

/// What the platform provides. None of it may come from a host's request.
pub trait Hardware {
    fn platform(&self) -> Platform;
    /// Only the delay mark reads it. Safety never rests on it.
    fn elapsed_us(&self) -> u64;
    /// Proof that this code runs on this platform and vouches for `binding`.
    fn evidence(&self, binding: &Digest) -> Option<Vec<u8>>;
    /// Passes a verdict that comes from a secret and is public by design. Only the constant-time check overrides it.
    fn declassify(&self, verdict: bool) -> bool {
        verdict
    }
}
