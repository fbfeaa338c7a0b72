//! Checking the dealings that wait for approvals, and saying in the DAG which are true.
//!
//! A check takes n² messages, so one dealing is tried at a time. Members need not agree on when the next is: an
//! approval counts for any of them, whenever it comes.

use std::collections::BTreeMap;

use rorqual_types::dealing::{Dealing, part_digest};
use rorqual_types::{Digest, MemberId, MemberSet, Position, codec};

use super::Member;
use super::parts::{Gathering, WhichKey};
use super::sealing_key::RESEND_ROUNDS;
use crate::Branch;
use crate::order::Candidates;

/// The next dealing is tried if the last has not become active in this many Δ.
const PATIENCE_DELTAS: u64 = 15;

/// Dealings are named by their dealers.
#[derive(Default)]
pub(super) struct Approvals {
    /// Those that the enclave has given no verdict on yet.
    pub checks: BTreeMap<MemberId, Gathering>,
    /// How many have been tried, in the order of their delivery, and when to try the next.
    tried: usize,
    next_us: u64,
    approved: MemberSet,
    /// What this member's vertices last said, and in which round.
    sent: Option<(MemberSet, Position)>,
}

impl Approvals {
    /// For a new enclave, which can use no part that was masked for the last.
    pub fn forget_checks(&mut self) {
        *self = Self { approved: self.approved, ..Self::default() };
    }
}

impl Member {
    pub(super) fn poll_approvals(&mut self) {
        if self.orderer.candidates().0.is_empty() {
            return self.approvals.checks.clear();
        }
        // An enclave checks a dealing's earlier keys against those that it has inherited.
        if self.config.has_enclave && self.dealing(WhichKey::Inherited).is_some() && !self.holds_wanted_key() {
            return;
        }
        while let Some(candidate) = self.orderer.candidates().0.get(self.approvals.tried).cloned()
            && self.is_due(self.approvals.next_us)
        {
            self.try_dealing(candidate.dealer, &candidate.dealing);
        }
        for dealer in self.approvals.checks.keys().copied().collect::<Vec<_>>() {
            self.gather(WhichKey::Candidate(dealer));
        }
    }

    fn try_dealing(&mut self, dealer: MemberId, dealing: &Dealing) {
        if self.approvals.tried > 0 {
            self.step.took(Branch::TriedNextDealing);
        }
        self.approvals.tried += 1;
        self.approvals.next_us = self.after_deltas(PATIENCE_DELTAS);
        let me = self.config.me;
        let own_part = dealing.part_of(&self.config.chain, me, self.config.signer.as_ref());
        if own_part.zip(dealing.parts.get(me.index())).is_none_or(|(part, dealt)| part_digest(&part) != dealt.digest) {
            self.reject_dealing(dealer);
        } else if !self.config.has_enclave {
            self.approvals.approved.insert(dealer);
        } else if !self.approvals.approved.contains(dealer) {
            self.approvals.checks.insert(dealer, Gathering::default());
        }
    }

    fn reject_dealing(&mut self, dealer: MemberId) {
        self.approvals.next_us = self.now.monotonic_us;
        self.step.took(Branch::RejectedDealing);
        self.step.notice(format!("member {dealer}'s enclave has dealt a false sealing key, so the next one is tried"));
    }

    /// Two dealers can offer the same dealing.
    pub(super) fn on_checked(&mut self, dealing: Digest, is_true: Option<bool>) {
        let Some(is_true) = is_true else { return };
        let candidates = self.orderer.candidates().0.iter().filter(|it| it.dealing.digest() == dealing);
        for dealer in candidates.map(|candidate| candidate.dealer).collect::<Vec<_>>() {
            match self.approvals.checks.remove(&dealer) {
                Some(_) if is_true => drop(self.approvals.approved.insert(dealer)),
                Some(_) => self.reject_dealing(dealer),
                None => {}
            }
        }
    }

    pub(super) fn has_approval_to_deliver(&self) -> bool {
        let mut approved = self.orderer.candidates().0.iter().filter(|it| self.approvals.approved.contains(it.dealer));
        approved.any(|it| !(if self.config.has_enclave { it.checkers } else { it.approvers }).contains(self.config.me))
    }

    /// For this member's vertex in that round.
    pub(super) fn approvals_to_attach(&mut self, position: Position) -> Option<Vec<u8>> {
        let approved = self.approvals.approved;
        let is_due =
            self.approvals.sent.is_none_or(|(sent, at)| sent != approved || position >= at.plus(RESEND_ROUNDS));
        if !is_due || !Candidates::approvals_ride_in(position) || !self.has_approval_to_deliver() {
            return None;
        }
        self.approvals.sent = Some((approved, position));
        Some(codec::to_vec(&approved))
    }
}
