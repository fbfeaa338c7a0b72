//! Checks the dealings that wait for approvals, and says in the DAG which of them are valid.
//!
//! A check takes n² messages, so one dealing is tried at a time. Members need not agree on when the next is tried: an
//! approval counts for any of them, whenever it comes.

use std::collections::BTreeMap;

use rorqual_types::dealing::part_digest;
use rorqual_types::{Digest, MemberId, MemberSet, Position, codec};

use super::parts::{Gathering, RESEND_ROUNDS, WhichKey};
use crate::Branch;
use crate::consensus::{Candidate, Candidates};
use crate::context::Context;
use crate::keys::Keys;
use crate::ordering::Ordering;

/// The next dealing is tried if the last has not become active in this many Δ.
const PATIENCE_DELTAS: u64 = 15;

/// A dealing is named by its dealer.
#[derive(Default)]
pub(super) struct Approvals {
    /// The dealings on which the enclave has given no verdict yet.
    checks: BTreeMap<MemberId, Gathering>,
    /// How many candidates have been tried, in the order of their delivery.
    tried: usize,
    /// When to try the next one.
    next_us: u64,
    approved: MemberSet,
    /// The approvals that last rode in this member's vertex, and that vertex's round.
    sent: Option<(MemberSet, Position)>,
}

impl Approvals {
    /// Starts the checks again for a new enclave, which can use no part that was masked for the last.
    pub fn forget_checks(&mut self) {
        *self = Self { approved: self.approved, ..Self::default() };
    }

    pub fn gathering(&mut self, dealer: MemberId) -> Option<&mut Gathering> {
        self.checks.get_mut(&dealer)
    }

    pub fn poll(&mut self, cx: &mut Context, ordering: &Ordering, keys: &Keys, holds_wanted_key: bool) {
        let candidates = &ordering.candidates().0;
        if candidates.is_empty() {
            return self.checks.clear();
        }
        // An enclave checks a dealing's earlier keys against those that it has inherited.
        if cx.has_enclave() && cx.chain().inherited_key().is_some() && !holds_wanted_key {
            return;
        }
        while let Some(candidate) = candidates.get(self.tried)
            && cx.is_due(self.next_us)
        {
            self.try_candidate(cx, candidate);
        }
        for (&dealer, gathering) in &mut self.checks {
            gathering.poll(cx, ordering, keys, WhichKey::Candidate(dealer));
        }
    }

    pub fn repeat_requests(&self, cx: &mut Context, to: MemberSet) {
        self.checks.iter().for_each(|(&dealer, gathering)| gathering.ask(cx, WhichKey::Candidate(dealer), to));
    }

    /// The host checks its own part. If it has an enclave, that checks the whole dealing before it is approved.
    fn try_candidate(&mut self, cx: &mut Context, Candidate { dealer, dealing, .. }: &Candidate) {
        if self.tried > 0 {
            cx.took(Branch::TriedNextDealing);
        }
        self.tried += 1;
        self.next_us = cx.after_deltas(PATIENCE_DELTAS);
        let own_part = dealing.part_of(cx.chain(), cx.me(), cx.config().signer.as_ref());
        let dealt = dealing.parts.get(cx.me().index());
        if own_part.zip(dealt).is_none_or(|(part, dealt)| part_digest(&part) != dealt.digest) {
            self.reject(cx, *dealer);
        } else if !cx.has_enclave() {
            self.approved.insert(*dealer);
        } else if !self.approved.contains(*dealer) {
            self.checks.insert(*dealer, Gathering::default());
        }
    }

    fn reject(&mut self, cx: &mut Context, dealer: MemberId) {
        self.next_us = cx.now_us();
        cx.took(Branch::RejectedDealing);
        cx.notice(format!("member {dealer}'s enclave has dealt a false sealing key, so the next one is tried"));
    }

    /// Takes the enclave's verdict on a dealing. Two dealers can have offered the same one.
    pub fn on_checked(&mut self, cx: &mut Context, candidates: &Candidates, dealing: Digest, is_valid: bool) {
        for Candidate { dealer, .. } in candidates.0.iter().filter(|it| it.dealing.digest() == dealing) {
            match self.checks.remove(dealer) {
                Some(_) if is_valid => drop(self.approved.insert(*dealer)),
                Some(_) => self.reject(cx, *dealer),
                None => {}
            }
        }
    }

    /// Tells whether this member approves a candidate, and the order has not delivered that yet.
    pub fn has_undelivered(&self, cx: &Context, candidates: &Candidates) -> bool {
        let mut approved = candidates.0.iter().filter(|it| self.approved.contains(it.dealer));
        approved.any(|it| !(if cx.has_enclave() { it.checkers } else { it.approvers }).contains(cx.me()))
    }

    /// Returns this member's approvals if they should ride in its vertex of that round.
    pub fn take_attachment(&mut self, cx: &Context, candidates: &Candidates, position: Position) -> Option<Vec<u8>> {
        let is_due = self.sent.is_none_or(|(sent, at)| sent != self.approved || position >= at.plus(RESEND_ROUNDS));
        if !is_due || !Candidates::approvals_ride_in(position) || !self.has_undelivered(cx, candidates) {
            return None;
        }
        self.sent = Some((self.approved, position));
        Some(codec::to_vec(&self.approved))
    }
}
