//! The prefixes that tell an envelope or a change from a plain transaction. Each ends with the version of its format.

/// Starts every envelope. It lies inside the bytes that the id covers and the cipher authenticates, so the same bytes
/// can never be ordered as a plain transaction.
pub const ENVELOPE_MARKER: [u8; 16] = *b"rorqual-sealed\0\x01";

/// Starts every transaction that orders a change of members or settings.
pub const CHANGE_MARKER: [u8; 16] = *b"rorqual-change\0\x01";

/// Returns whether the transaction starts with the marker of an envelope.
pub fn is_envelope(transaction: &[u8]) -> bool {
    transaction.first_chunk() == Some(&ENVELOPE_MARKER)
}

/// Returns whether the transaction starts with the marker of a change.
pub fn is_change(transaction: &[u8]) -> bool {
    transaction.first_chunk() == Some(&CHANGE_MARKER)
}
