//! Keeps what the operators remember from one of their ticks to the next.

/// Operators submit a transaction again after this many ticks.
const RETRY_TICKS: u64 = 8;

#[derive(Default)]
pub(crate) struct Operators {
    ticks: u64,
    /// This is the last change that they signed, as a transaction, after the era that it ends.
    signed: Option<(u32, Vec<u8>)>,
    /// The members refuse the next change, since it would strand the sealing key, and the load has ended.
    pub has_given_up: bool,
}

impl Operators {
    /// Counts a tick, and returns whether it is time to submit again.
    pub fn tick(&mut self) -> bool {
        self.ticks += 1;
        self.ticks.is_multiple_of(RETRY_TICKS)
    }

    /// Returns the change that ends this era, if they have signed it.
    pub fn signed_change(&self, era: u32) -> Option<&[u8]> {
        self.signed.as_ref().filter(|(ended, _)| *ended == era).map(|(_, transaction)| &transaction[..])
    }

    /// Keeps the change that ends this era, to submit it again.
    pub fn keep_change(&mut self, era: u32, transaction: Vec<u8>) {
        debug_assert!(self.signed.as_ref().is_none_or(|(ended, _)| *ended < era));
        self.signed = Some((era, transaction));
    }
}
