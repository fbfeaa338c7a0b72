//! What all hardware platforms do alike when they make evidence.

use std::io;

use rorqual_types::Digest;

use crate::stderr::tell;

/// Returns `binding` padded with zeros, as verifiers expect it in report data or in Nitro's user data.
pub(super) fn report_data(binding: &Digest) -> [u8; 64] {
    let mut data = [0; 64];
    data[..32].copy_from_slice(&binding.0);
    data
}

/// Returns the evidence, or prints why there is none. The host learns no reason, so the operator must find it here.
pub(super) fn or_print_error(evidence: io::Result<Vec<u8>>) -> Option<Vec<u8>> {
    evidence.inspect_err(|error| tell(format_args!("error: no evidence: {error}"))).ok()
}
