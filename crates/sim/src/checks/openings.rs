//! Every correct member opens every envelope of a commit that it shows, to what its client sealed, or else as void.

use hashbrown::HashMap;
use rorqual_protocol::Archive;
use rorqual_types::envelope::{Plaintexts, is_envelope};
use rorqual_types::{MemberId, TransactionId, transaction_id};

use super::Verdict;
use crate::disk::Disk;

#[derive(Default)]
pub(crate) struct Openings {
    sealed: HashMap<TransactionId, Vec<u8>>,
    pub checked: u64,
}

impl Openings {
    pub fn expect(&mut self, envelope: &[u8], plaintext: &[u8]) {
        self.sealed.insert(transaction_id(envelope), plaintext.into());
    }

    pub(super) fn on_shown(&mut self, member: MemberId, disk: &Disk, commit: u64) -> Verdict {
        let Some(transactions) = disk.transactions(commit).filter(|it| it.iter().any(is_envelope)) else {
            return Ok(());
        };
        let envelopes = transactions.iter().filter(|transaction| is_envelope(transaction));
        let expected: Plaintexts = envelopes.map(|envelope| self.sealed.get(&transaction_id(envelope))).collect();
        self.checked += 1;
        let is_right = disk.opening(commit).is_some_and(|opening| opening.plaintexts == expected);
        is_right
            .then_some(())
            .ok_or_else(|| format!("opening: member {member} shows commit {commit} unopened or falsely opened"))
    }
}
