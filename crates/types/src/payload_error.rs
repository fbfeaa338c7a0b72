use crate::limits::MAX_TRANSACTION_BYTES;

/// Says why some bytes are not a payload. Each `index` counts transactions from 0.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum PayloadError {
    #[error("transaction {index} is empty; a transaction has 1 to {MAX_TRANSACTION_BYTES} bytes")]
    Empty { index: usize },
    #[error("transaction {index} has {bytes} bytes; the limit is {MAX_TRANSACTION_BYTES} (1 MiB)")]
    TooLarge { index: usize, bytes: usize },
    #[error("transaction {index} is cut short; each one follows its length as 4 big-endian bytes")]
    Truncated { index: usize },
}
