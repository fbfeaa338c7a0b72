//! The agreement on one plan, which is a log with n−f Ends: two phases in each attempt, with locks.
//!
//! As in the recovery, only the three correct members have state. Any plan may be proposed to any member at any time,
//! and a member may leave its attempt at any time. That covers every leader, correct or not, and every timeout.

use std::hash::{Hash, Hasher};

use stateright::{Model, Property};

use crate::check::Checkable;
use crate::set::Set;

const CORRECT: usize = 3;
/// So many correct members make n−f together with the Byzantine one.
const QUORUM: usize = 2;
const MAX_ATTEMPTS: usize = 4;

const ONE_DECISION: &str = "at most one plan is decided";
const FINISHES: &str = "a timely new attempt of any correct leader needs no Byzantine help";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Weakening {
    /// A member prepares whatever its lock.
    NoLock,
    /// A certificate from below the lock's attempt unlocks.
    OldCertificateUnlocks,
    /// No certificate unlocks.
    NeverUnlocks,
    /// A member confirms in an attempt that it has left.
    ConfirmsInPastAttempt,
    /// f+1 prepares make a certificate.
    FewPrepares,
    /// f+1 confirmations decide.
    FewConfirmations,
    /// n−f prepares decide.
    OnePhase,
    /// A member does not tell the next leader of its lock.
    KeepsLockToItself,
    /// The lock is not stored.
    ForgetsLock,
    /// A member does not store that it has prepared.
    ForgetsPrepare,
}

/// Each weakening, the attempts that it takes to show, and the property that it breaks.
pub const WEAKENINGS: [(Weakening, u8, &str); 10] = [
    (Weakening::NoLock, 2, ONE_DECISION),
    (Weakening::OldCertificateUnlocks, 3, ONE_DECISION),
    (Weakening::NeverUnlocks, 2, FINISHES),
    (Weakening::ConfirmsInPastAttempt, 2, ONE_DECISION),
    (Weakening::FewPrepares, 2, ONE_DECISION),
    (Weakening::FewConfirmations, 2, ONE_DECISION),
    (Weakening::OnePhase, 2, ONE_DECISION),
    (Weakening::KeepsLockToItself, 1, FINISHES),
    (Weakening::ForgetsLock, 2, ONE_DECISION),
    (Weakening::ForgetsPrepare, 2, ONE_DECISION),
];

#[derive(Debug)]
pub struct Agreement {
    pub attempts: u8,
    pub plans: u8,
    pub weakening: Option<Weakening>,
}

/// A plan in an attempt: the subject of a prepare, a confirmation, a certificate or a lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Vote {
    attempt: u8,
    plan: u8,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Member {
    attempt: u8,
    has_prepared: bool,
    lock: Option<Vote>,
    /// The plans that it has sent a prepare for, in each attempt.
    prepares: [Set; MAX_ATTEMPTS],
    /// The plans that it has sent a confirmation for, in each attempt.
    confirmations: [Set; MAX_ATTEMPTS],
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct State {
    members: [Member; CORRECT],
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Action {
    NextAttempt { member: usize },
    Prepare { member: usize, plan: u8 },
    Confirm { member: usize, vote: Vote },
    Crash { member: usize },
}

impl State {
    fn count(&self, vote: Vote, sent: fn(&Member) -> &[Set; MAX_ATTEMPTS]) -> usize {
        self.members.iter().filter(|member| sent(member)[usize::from(vote.attempt)].contains(vote.plan.into())).count()
    }
}

impl Agreement {
    fn has(&self, weakening: Weakening) -> bool {
        self.weakening == Some(weakening)
    }

    /// Returns how many correct members it takes to make n−f, or f+1 under this weakening.
    fn quorum(&self, unless: Weakening) -> usize {
        if self.has(unless) { 1 } else { QUORUM }
    }

    fn votes(&self) -> impl Iterator<Item = Vote> {
        (0..self.attempts).flat_map(|attempt| (0..self.plans).map(move |plan| Vote { attempt, plan }))
    }

    /// Returns the prepare certificates that can be assembled.
    fn certificates(&self, state: &State) -> impl Iterator<Item = Vote> {
        self.votes().filter(|vote| state.count(*vote, |member| &member.prepares) >= self.quorum(Weakening::FewPrepares))
    }

    fn decisions(&self, state: &State) -> impl Iterator<Item = Vote> {
        self.votes().filter(|vote| {
            if self.has(Weakening::OnePhase) {
                return state.count(*vote, |member| &member.prepares) >= QUORUM;
            }
            state.count(*vote, |member| &member.confirmations) >= self.quorum(Weakening::FewConfirmations)
        })
    }

    /// This is the rule of the lock, for a proposal that may come with a certificate of its plan.
    fn accepts(&self, me: &Member, plan: u8, certified_in: Option<u8>) -> bool {
        let Some(lock) = me.lock.filter(|lock| lock.plan != plan) else { return true };
        match self.weakening {
            Some(Weakening::NoLock) => true,
            Some(Weakening::OldCertificateUnlocks) => certified_in.is_some(),
            Some(Weakening::NeverUnlocks) => false,
            _ => certified_in >= Some(lock.attempt),
        }
    }

    /// Returns whether all correct members prepare whatever this leader may propose, in a new attempt. They are n−f, so
    /// they then confirm and decide.
    fn would_decide(&self, state: &State, leader: &Member) -> bool {
        let highest_lock = state.members.iter().filter_map(|member| member.lock).max();
        let known = if self.has(Weakening::KeepsLockToItself) { leader.lock } else { highest_lock };
        let all_accept = |plan, attempt| state.members.iter().all(|member| self.accepts(member, plan, attempt));
        // The Byzantine member may show the leader a higher certificate.
        let mut highest =
            self.certificates(state).filter(|vote| known.is_none_or(|known| vote.attempt >= known.attempt));
        highest.all(|vote| all_accept(vote.plan, Some(vote.attempt)))
            && (known.is_some() || (0..self.plans).all(|plan| all_accept(plan, None)))
    }
}

impl Checkable for Agreement {}

impl Model for Agreement {
    type State = State;
    type Action = Action;

    fn init_states(&self) -> Vec<State> {
        vec![State::default()]
    }

    fn actions(&self, state: &State, actions: &mut Vec<Action>) {
        let certificates: Vec<Vote> = self.certificates(state).collect();
        for (member, me) in state.members.iter().enumerate() {
            actions.extend((me.attempt + 1 < self.attempts).then_some(Action::NextAttempt { member }));
            for plan in 0..self.plans {
                // No proposal is accepted more widely than the one with the highest certificate.
                let certified_in = certificates.iter().filter(|vote| vote.plan == plan).map(|vote| vote.attempt).max();
                if !me.has_prepared && self.accepts(me, plan, certified_in) {
                    actions.push(Action::Prepare { member, plan });
                }
            }
            for &vote in &certificates {
                let is_current = vote.attempt == me.attempt
                    || (self.has(Weakening::ConfirmsInPastAttempt) && vote.attempt < me.attempt);
                if is_current && me.confirmations[usize::from(vote.attempt)].is_empty() {
                    actions.push(Action::Confirm { member, vote });
                }
            }
            actions.push(Action::Crash { member });
        }
    }

    fn next_state(&self, state: &State, action: Action) -> Option<State> {
        let mut next = *state;
        match action {
            Action::NextAttempt { member } => {
                let me = &mut next.members[member];
                me.attempt += 1;
                me.has_prepared = false;
            }
            Action::Prepare { member, plan } => {
                let me = &mut next.members[member];
                let sent = &mut me.prepares[usize::from(me.attempt)];
                *sent = sent.with(plan.into());
                me.has_prepared = true;
            }
            Action::Confirm { member, vote } => {
                let me = &mut next.members[member];
                me.confirmations[usize::from(vote.attempt)] = Set::only(vote.plan.into());
                me.lock = me.lock.max(Some(vote));
            }
            Action::Crash { member } => {
                let me = &mut next.members[member];
                match self.weakening {
                    Some(Weakening::ForgetsLock) => me.lock = None,
                    Some(Weakening::ForgetsPrepare) => me.has_prepared = false,
                    // Everything is stored before it is sent, so a crash is only a delay.
                    _ => return None,
                }
            }
        }
        Some(next)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::<Self>::always(ONE_DECISION, |model, state| {
                model.decisions(state).map(|vote| usize::from(vote.plan)).collect::<Set>().len() <= 1
            }),
            Property::<Self>::always(FINISHES, |model, state| {
                state.members.iter().all(|leader| model.would_decide(state, leader))
            }),
            Property::<Self>::sometimes("two attempts decide", |model, state| model.decisions(state).count() > 1),
            Property::<Self>::sometimes("members are locked on different plans", |_, state| {
                let locks = state.members.iter().filter_map(|member| member.lock);
                locks.map(|lock| usize::from(lock.plan)).collect::<Set>().len() > 1
            }),
            Property::<Self>::sometimes("a certificate unlocks a member", |_, state| {
                state.members.iter().any(|member| {
                    let prepared = member.prepares[usize::from(member.attempt)];
                    let is_other = |lock: Vote| lock.attempt < member.attempt && !prepared.contains(lock.plan.into());
                    member.has_prepared && member.lock.is_some_and(is_other)
                })
            }),
        ]
    }
}

/// The checker knows a state by its hash, so it visits only one of those that differ in the order of the members.
impl Hash for State {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        let mut members = self.members;
        members.sort_unstable();
        members.hash(hasher);
    }
}
