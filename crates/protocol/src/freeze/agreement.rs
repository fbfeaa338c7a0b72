//! Agrees on one plan, under the hosts' keys alone. It is a single instance of Tendermint's consensus.
//!
//! The leader of an attempt proposes a plan. A member that sees n−f *prepare* it locks on it and *confirms* it, and n−f
//! confirmations decide it. A locked member prepares another plan only if a quorum has prepared that in an attempt
//! since its lock. After a decision f+1 correct members are locked on the plan, so no other is ever prepared again.
//!
//! Attempts change as terms do: a member joins a wish that f+1 members have, and enters the attempt at n−f.

use std::sync::Arc;

use rorqual_types::commit::Certificate;
use rorqual_types::crypto::Signature;
use rorqual_types::{Digest, MemberId, MemberSet};

use super::signatures::Signatures;
use crate::context::Context;
use crate::plan::{Attempt, CertifiedPlan, Phase, Plan, PlanVote, Pledges, leader_of};
use crate::record::Fact;
use crate::switch::switched_off;
use crate::{Branch, Message};

/// Members enter an attempt within 2Δ of each other, so its leader has all their locks after this many Δ.
const LOCKS_DELTAS: u64 = 3;
/// An attempt lasts this many Δ, which covers that wait and three more messages. It lasts one more for each attempt
/// that has timed out, in case messages take longer than Δ.
const TIMEOUT_DELTAS: u64 = 8;

#[derive(Clone)]
struct Proposal {
    attempt: Attempt,
    plan: Arc<Plan>,
    digest: Digest,
    /// A quorum's votes that prepared the plan in an earlier attempt, if there are any.
    prepared: Option<Certificate<PlanVote>>,
}

#[derive(Clone, Default)]
struct Peer {
    wish: Attempt,
    attempt: Attempt,
    /// Its proposal for the highest attempt that it leads. Only the first for an attempt counts.
    proposal: Option<Proposal>,
}

pub(crate) struct Agreement {
    pledges: Pledges,
    /// This member is among them.
    peers: Vec<Peer>,
    /// The plan that this member proposes if none has been prepared.
    own_plan: Option<Arc<Plan>>,
    /// The highest lock that a peer has reported.
    reported_lock: Option<Arc<CertifiedPlan>>,
    prepares: Signatures<PlanVote>,
    confirmations: Signatures<PlanVote>,
    /// Since when this member has been in its attempt and had a plan. Before it has one, no leader is late.
    began_us: Option<u64>,
    timeouts: u64,
}

/// These take what is stored, and what the peers send.
impl Agreement {
    pub(super) fn new(size: usize) -> Self {
        Self {
            pledges: Pledges::default(),
            peers: vec![Peer::default(); size],
            own_plan: None,
            reported_lock: None,
            prepares: Signatures::new(size),
            confirmations: Signatures::new(size),
            began_us: None,
            timeouts: 0,
        }
    }

    pub(super) fn restore(&mut self, pledges: Pledges) {
        self.pledges = pledges;
    }

    pub fn decision(&self) -> Option<&Arc<CertifiedPlan>> {
        self.pledges.decision.as_ref()
    }

    pub(super) fn has_plan(&self) -> bool {
        self.own_plan.is_some() || self.pledges.lock.is_some()
    }

    pub(super) fn set_plan(&mut self, cx: &mut Context, plan: Plan) {
        let plan = Arc::clone(self.own_plan.insert(Arc::new(plan)));
        if switched_off!(cx.switch(), AgreeOnOneEnd) {
            let statement = PlanVote { phase: Phase::Confirm, attempt: 0, plan: plan.digest() };
            self.decide(cx, Arc::new(CertifiedPlan { plan, votes: Certificate { statement, signatures: Vec::new() } }));
        }
    }

    pub fn on_attempt(&mut self, from: MemberId, wish: Attempt, attempt: Attempt, lock: Option<Arc<CertifiedPlan>>) {
        let peer = &mut self.peers[from.index()];
        peer.wish = peer.wish.max(wish);
        peer.attempt = peer.attempt.max(attempt);
        self.reported_lock = highest(self.reported_lock.take(), lock);
    }

    /// The sender must lead that attempt, and any votes must be for that plan.
    pub fn on_proposal(
        &mut self,
        from: MemberId,
        attempt: Attempt,
        plan: Arc<Plan>,
        prepared: Option<Certificate<PlanVote>>,
    ) {
        let known = &mut self.peers[from.index()].proposal;
        if known.as_ref().is_none_or(|known| known.attempt < attempt) {
            *known = Some(Proposal { attempt, digest: plan.digest(), plan, prepared });
        }
    }

    pub fn on_vote(&mut self, from: MemberId, vote: PlanVote, signature: Signature) {
        let votes = if vote.phase == Phase::Prepare { &mut self.prepares } else { &mut self.confirmations };
        votes.keep_highest(from, vote, signature, |vote| vote.attempt);
    }

    /// Takes a plan that a quorum has confirmed.
    pub fn decide(&mut self, cx: &mut Context, decision: Arc<CertifiedPlan>) {
        if self.pledges.decision.is_none() {
            self.pledges.decision = Some(decision);
            cx.remember(Fact::Pledges(self.pledges.clone()));
        }
    }
}

/// These take this member's own steps.
impl Agreement {
    /// `present` are the frozen members that this one has links to, and `convicted` are known to be faulty.
    pub(super) fn poll(&mut self, cx: &mut Context, present: MemberSet, convicted: MemberSet) {
        let before = self.pledges.clone();
        self.advance(cx, present, convicted);
        let has_moved = (self.pledges.wish, self.pledges.attempt) != (before.wish, before.attempt);
        let has_proposed = self.propose(cx, present - convicted);
        let has_voted = self.vote(cx);
        if (has_moved || has_voted) && !switched_off!(cx.switch(), StorePledges) {
            cx.remember(Fact::Pledges(self.pledges.clone()));
        }
        if has_moved {
            self.send_attempt(cx, cx.others());
        }
        if has_proposed {
            self.send_proposal(cx, cx.others());
        }
        if has_voted {
            self.send_votes(cx, cx.others());
        }
        self.look_for_decision(cx);
    }

    /// Wishes for the next attempt if this one's leader is late or cannot lead, and enters the one that n−f wish for.
    fn advance(&mut self, cx: &mut Context, present: MemberSet, convicted: MemberSet) {
        let attempt = self.pledges.attempt;
        let leader = leader_of(cx.chain(), attempt);
        if self.has_plan() {
            self.began_us.get_or_insert(cx.now_us());
        }
        if self.pledges.wish <= attempt && !switched_off!(cx.switch(), ReplaceLeader) {
            let timeout_us = (TIMEOUT_DELTAS + self.timeouts) * cx.delta_us();
            let is_late = self.began_us.is_some_and(|began_us| cx.is_due(began_us + timeout_us));
            self.timeouts += u64::from(is_late);
            if is_late || convicted.contains(leader) || (self.has_plan() && !present.contains(leader)) {
                self.pledges.wish = attempt.saturating_add(1);
            }
        }
        let me = cx.me().index();
        self.peers[me].wish = self.pledges.wish;
        self.pledges.wish = self.pledges.wish.max(cx.committee().reached_by_correct(|it| self.peers[it.index()].wish));
        self.peers[me].wish = self.pledges.wish;
        let agreed = cx.committee().reached_by_quorum(|it| self.peers[it.index()].wish);
        if agreed > attempt {
            self.pledges.attempt = agreed;
            self.pledges.prepared = None;
            self.began_us = None;
            cx.took(Branch::ChangedLeaderOfRecovery);
            cx.poll_again();
        }
    }

    fn proposal(&self, cx: &Context) -> Option<&Proposal> {
        let attempt = self.pledges.attempt;
        self.peers[leader_of(cx.chain(), attempt).index()].proposal.as_ref().filter(|it| it.attempt == attempt)
    }

    /// Proposes if this member leads, and has the locks of the `awaited` members. Returns true at that moment.
    fn propose(&mut self, cx: &mut Context, awaited: MemberSet) -> bool {
        let attempt = self.pledges.attempt;
        let Some(began_us) = self.began_us.filter(|_| leader_of(cx.chain(), attempt) == cx.me()) else { return false };
        let has_locks = awaited.without(cx.me()).iter().all(|peer| self.peers[peer.index()].attempt >= attempt);
        // A leader that has prepared a plan and lost it in a crash lets the attempt time out.
        if self.pledges.prepared.is_some()
            || self.proposal(cx).is_some()
            || !(has_locks || cx.is_due(began_us + LOCKS_DELTAS * cx.delta_us()))
        {
            return false;
        }
        let (plan, prepared) = match (highest(self.pledges.lock.clone(), self.reported_lock.clone()), &self.own_plan) {
            (Some(lock), _) if !switched_off!(cx.switch(), ProposeHighestLock) => {
                cx.took(Branch::ProposedLockedPlan);
                (Arc::clone(&lock.plan), Some(lock.votes.clone()))
            }
            (_, Some(own)) => (Arc::clone(own), None),
            (_, None) => return false,
        };
        self.on_proposal(cx.me(), attempt, plan, prepared);
        true
    }

    /// Casts the votes that are due in this attempt. Returns whether there are any.
    fn vote(&mut self, cx: &mut Context) -> bool {
        let Some(Proposal { attempt, plan, digest, prepared }) = self.proposal(cx).cloned() else { return false };
        let lock = self.pledges.lock.as_ref().filter(|_| !switched_off!(cx.switch(), KeepLock));
        let is_free = lock.is_none_or(|lock| {
            lock.votes.statement.plan == digest || prepared.is_some_and(|it| it.statement.attempt >= lock.attempt())
        });
        let prepares = self.pledges.prepared.is_none() && is_free;
        if prepares {
            self.pledges.prepared = Some(digest);
            self.count_own_votes(cx);
        }
        let vote = PlanVote { phase: Phase::Prepare, attempt, plan: digest };
        let is_locked = self.pledges.lock.as_ref().is_some_and(|lock| lock.attempt() == attempt);
        let Some(votes) = self.prepares.certificate(cx.committee(), vote).filter(|_| !is_locked) else {
            return prepares;
        };
        self.pledges.lock = Some(Arc::new(CertifiedPlan { plan, votes }));
        self.count_own_votes(cx);
        true
    }

    /// Signs what this member has pledged in its attempt, unless this process has done so.
    fn count_own_votes(&mut self, cx: &Context) {
        let Pledges { attempt, prepared, lock, .. } = self.pledges.clone();
        let confirmed = lock.filter(|lock| lock.attempt() == attempt).map(|lock| lock.votes.statement.plan);
        for (phase, plan) in [(Phase::Prepare, prepared), (Phase::Confirm, confirmed)] {
            let votes = if phase == Phase::Prepare { &mut self.prepares } else { &mut self.confirmations };
            plan.into_iter().for_each(|plan| votes.sign(cx, PlanVote { phase, attempt, plan }));
        }
    }

    fn look_for_decision(&mut self, cx: &mut Context) {
        if let Some(lock) = &self.pledges.lock
            && let vote = (PlanVote { phase: Phase::Confirm, ..lock.votes.statement })
            && let Some(votes) = self.confirmations.certificate(cx.committee(), vote)
        {
            self.decide(cx, Arc::new(CertifiedPlan { plan: Arc::clone(&lock.plan), votes }));
        }
    }
}

/// These send what is stored, or about to be.
impl Agreement {
    pub(super) fn repeat(&mut self, cx: &mut Context, to: MemberSet) {
        self.count_own_votes(cx);
        self.send_attempt(cx, to);
        self.send_proposal(cx, to);
        self.send_votes(cx, to);
    }

    /// A lock is large, so only the leader gets it.
    fn send_attempt(&self, cx: &mut Context, to: MemberSet) {
        let Pledges { wish, attempt, .. } = self.pledges;
        let leader = to & MemberSet::only(leader_of(cx.chain(), attempt));
        if wish > 0 {
            cx.send_once_stored(leader, Message::Attempt { wish, attempt, lock: self.pledges.lock.clone() });
            cx.send_once_stored(to - leader, Message::Attempt { wish, attempt, lock: None });
        }
    }

    fn send_proposal(&self, cx: &mut Context, to: MemberSet) {
        let own = self.proposal(cx).filter(|it| leader_of(cx.chain(), it.attempt) == cx.me());
        if let Some(Proposal { attempt, plan, prepared, .. }) = own.cloned() {
            cx.send_once_stored(to, Message::Proposal { attempt, plan, prepared });
        }
    }

    fn send_votes(&self, cx: &mut Context, to: MemberSet) {
        for (vote, signature) in [self.prepares.of(cx.me()), self.confirmations.of(cx.me())].into_iter().flatten() {
            cx.send_once_stored(to, Message::PlanVote(vote, signature));
        }
    }
}

fn highest(one: Option<Arc<CertifiedPlan>>, other: Option<Arc<CertifiedPlan>>) -> Option<Arc<CertifiedPlan>> {
    one.into_iter().chain(other).max_by_key(|lock| lock.attempt())
}
