//! Every correct member opens every envelope of a commit that it shows, to what its client sealed, or else as void.
//! It then stores the proof of that.

use hashbrown::HashMap;
use rorqual_protocol::Archive;
use rorqual_types::envelope::{SealingKey, is_envelope};
use rorqual_types::limits::LIVE_SEALING_KEYS;
use rorqual_types::{Chain, MemberId, TransactionId, transaction_id};

use super::Verdict;
use crate::machine::Disk;
use crate::scenario::Scenario;

/// Pairs the key that a client used with its plaintext.
type Sealed = (SealingKey, Vec<u8>);

pub(crate) struct Openings {
    /// Each envelope that a client sealed has its key and plaintext here, under its id. Any other envelope must be void.
    sealed: HashMap<TransactionId, Sealed>,
    /// A member that cannot open a commit itself passes over it once its peers have pruned it.
    may_skip: bool,
}

impl Openings {
    pub fn new(scenario: &Scenario) -> Self {
        Self { sealed: HashMap::new(), may_skip: scenario.kept_commits.is_some() }
    }

    /// Notes the plaintext to which an envelope must open.
    pub fn expect(&mut self, envelope: &[u8], key: SealingKey, plaintext: &[u8]) {
        self.sealed.insert(transaction_id(envelope), (key, plaintext.into()));
    }

    /// Checks the proof of a commit's opening. Returns `None` for a commit without an opening.
    pub(super) fn on_proved(&self, member: MemberId, chain: &Chain, disk: &Disk, commit: u64) -> Option<Verdict> {
        let opening = disk.opening(commit)?;
        let is_right =
            disk.opening_proof(commit).map_or(self.may_skip, |it| it.proves(chain, commit, &opening.plaintexts));
        Some(
            is_right
                .then_some(())
                .ok_or_else(|| format!("opening: member {member} cannot prove that of commit {commit}")),
        )
    }

    /// Checks a commit's opening. Returns `None` for a commit without envelopes.
    pub(super) fn on_shown(&self, member: MemberId, chain: &Chain, disk: &Disk, commit: u64) -> Option<Verdict> {
        let transactions = disk.transactions(commit).filter(|it| it.iter().any(is_envelope))?;
        let envelopes = transactions.iter().filter(|transaction| is_envelope(transaction));
        let expected: Vec<_> = envelopes.map(|envelope| self.sealed.get(&transaction_id(envelope))).collect();
        let is_as_sealed = |(opened, sealed): (Option<&[u8]>, &Option<&Sealed>)| match (opened, sealed) {
            (None, Some((key, _))) => may_have_expired(chain.era_of(commit), key),
            _ => opened == sealed.map(|(_, plaintext)| &plaintext[..]),
        };
        let is_right = disk.opening(commit).map_or(self.may_skip, |opening| {
            opening.plaintexts.count() == expected.len() && opening.plaintexts.iter().zip(&expected).all(is_as_sealed)
        });
        let wrong = || format!("opening: member {member} shows commit {commit} unopened or falsely opened");
        Some(is_right.then_some(()).ok_or_else(wrong))
    }
}

/// Returns whether so many keys have followed `key` that it is no longer live once `era` has its own.
fn may_have_expired(era: &Chain, key: &SealingKey) -> bool {
    let earlier_keys = era.eras().filter_map(|it| Some(it.succession()?.closing.key.as_ref()?.dealing.key));
    earlier_keys.skip(LIVE_SEALING_KEYS - 1).any(|earlier| earlier == *key)
}
