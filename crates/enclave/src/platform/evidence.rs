use std::io;

use rorqual_types::Digest;

use crate::stderr::tell;

/// What verifiers expect as report data, or as Nitro's user data.
pub(super) fn report_data(binding: &Digest) -> [u8; 64] {
    let mut data = [0; 64];
    data[..32].copy_from_slice(&binding.0);
    data
}

/// The host learns only that there is none, so the reason goes to the operator here.
pub(super) fn or_tell_why(evidence: io::Result<Vec<u8>>) -> Option<Vec<u8>> {
    evidence.inspect_err(|error| tell(format_args!("error: no evidence: {error}"))).ok()
}
