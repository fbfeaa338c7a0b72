//! The recovery: freeze, level, end and resume.
//!
//! It takes two facts from the other models. All logs are prefixes of one chain, so a log is just its length. And the
//! agreement decides one plan, which may be any log that has n−f Ends.
//!
//! Only the three correct members have state. The Byzantine one has signed everything, and holds a proof and a witness
//! for every length. A message can be used at any time after it was sent, or never, so the network has no state either.

use std::hash::{Hash, Hasher};

use stateright::{Model, Property};

use crate::check::Checkable;
use crate::set::Set;

const CORRECT: usize = 3;
/// So many correct members make n−f together with the Byzantine one.
const QUORUM: usize = 2;

const CERTIFIED_STAYS: &str = "no commit that can be certified is undone";
const ORDERED_STAYS: &str = "an ordered commit is undone only at a member that a timeout left out";
const ONE_RESUMPTION: &str = "at most one resumption can be assembled";
const LOG_IS_HELD: &str = "f+1 correct members hold the log that is resumed";
const FINISHES: &str = "until all have resumed, a step is due that needs no Byzantine help";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Weakening {
    /// A frozen member signs the commits that a witness gives it.
    SignsWhenFrozen,
    /// A frozen member shows the commits that a witness gives it.
    ShowsWhenFrozen,
    /// A member signs an End of a prefix of its log.
    EndsBelowItsLog,
    /// A member signs an End without waiting for the others' claims or for the timeout.
    EndsAtOnce,
    /// A member signs no new End when its log grows.
    EndsOnce,
    /// f+1 Ends are enough.
    FewEnds,
    /// There is no agreement, and a member signs a resumption for every log that has n−f Ends.
    ResumesOnAnyEnds,
    /// There is no agreement, and a member signs a resumption for the first log that it sees with n−f Ends.
    ResumesOnFirstEnds,
    /// A member does not pass the proof on.
    KeepsProof,
    /// A member does not pass on a witness that it got from another.
    KeepsWitness,
    /// The proof is not stored, so a crash ends the freeze.
    ForgetsProof,
    /// A witness is not stored, so a crash shortens the log.
    ForgetsWitness,
}

/// Each weakening, and the property that it breaks.
pub const WEAKENINGS: [(Weakening, &str); 12] = [
    (Weakening::SignsWhenFrozen, CERTIFIED_STAYS),
    (Weakening::ShowsWhenFrozen, ORDERED_STAYS),
    (Weakening::EndsBelowItsLog, CERTIFIED_STAYS),
    (Weakening::EndsAtOnce, ORDERED_STAYS),
    (Weakening::EndsOnce, FINISHES),
    (Weakening::FewEnds, CERTIFIED_STAYS),
    (Weakening::ResumesOnAnyEnds, ONE_RESUMPTION),
    (Weakening::ResumesOnFirstEnds, FINISHES),
    (Weakening::KeepsProof, FINISHES),
    (Weakening::KeepsWitness, FINISHES),
    (Weakening::ForgetsProof, CERTIFIED_STAYS),
    (Weakening::ForgetsWitness, LOG_IS_HELD),
];

#[derive(Debug)]
pub struct Recovery {
    /// The length of the longest log that anyone can order in this era.
    pub commits: u8,
    pub weakening: Option<Weakening>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Member {
    /// What it ordered in its own DAG. No claim that it makes when frozen is lower.
    ordered: u8,
    log: u8,
    signed: u8,
    shown: u8,
    is_frozen: bool,
    /// The logs that it has signed an End for.
    ends: Set,
    /// The logs that it has signed a resumption for.
    resumed: Set,
    /// Another member's wait timed out before it had reached this one's claim. Only a property reads this.
    is_left_out: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct State {
    members: [Member; CORRECT],
    decided: Option<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Action {
    Order { member: usize },
    Freeze { member: usize },
    Level { member: usize, log: u8 },
    End { member: usize, log: u8, is_timeout: bool },
    Decide { log: u8 },
    Resume { member: usize, log: u8 },
    Crash { member: usize },
}

impl State {
    fn count(&self, condition: impl Fn(&Member) -> bool) -> usize {
        self.members.iter().filter(|member| condition(member)).count()
    }

    fn has_resumed(&self, log: u8, signers: usize) -> bool {
        self.count(|member| member.resumed.contains(log.into())) >= signers
    }

    fn is_certifiable(&self, log: u8) -> bool {
        self.count(|member| member.signed >= log) >= QUORUM
    }
}

impl Member {
    fn has_reached(&self, other: &Member) -> bool {
        other.is_frozen && self.log >= other.ordered
    }
}

impl Recovery {
    fn has(&self, weakening: Weakening) -> bool {
        self.weakening == Some(weakening)
    }

    fn has_ends(&self, state: &State, log: u8) -> bool {
        let needed = if self.has(Weakening::FewEnds) { 1 } else { QUORUM };
        state.count(|member| member.ends.contains(log.into())) >= needed
    }

    /// Returns the logs for which a resumption can be assembled.
    fn resumptions(&self, state: &State) -> impl Iterator<Item = u8> {
        (0..=self.commits).filter(|log| state.has_resumed(*log, QUORUM))
    }

    fn is_finished(&self, state: &State) -> bool {
        (0..=self.commits).any(|log| state.has_resumed(log, CORRECT))
    }

    fn may_end(&self, state: &State, me: &Member, log: u8, is_timeout: bool) -> bool {
        let is_own = log == me.log || (self.has(Weakening::EndsBelowItsLog) && log < me.log);
        let has_waited = if !me.ends.is_empty() {
            !is_timeout && !self.has(Weakening::EndsOnce)
        } else if is_timeout {
            state.count(|member| member.is_frozen) >= QUORUM
        } else {
            state.members.iter().all(|other| me.has_reached(other)) || self.has(Weakening::EndsAtOnce)
        };
        is_own && has_waited && !me.ends.contains(log.into())
    }

    fn may_resume(&self, state: &State, me: &Member, log: u8) -> bool {
        match self.weakening {
            Some(Weakening::ResumesOnAnyEnds) => !me.resumed.contains(log.into()) && self.has_ends(state, log),
            Some(Weakening::ResumesOnFirstEnds) => me.resumed.is_empty() && self.has_ends(state, log),
            _ => me.resumed.is_empty() && state.decided == Some(log),
        }
    }

    /// Returns whether a possible step is bound to happen once messages arrive, even if the Byzantine member is silent.
    fn is_due(&self, state: &State, action: Action) -> bool {
        let served = |member: &Member| if self.has(Weakening::KeepsWitness) { member.ordered } else { member.log };
        let frozen = state.count(|member| member.is_frozen);
        match action {
            Action::Order { .. } | Action::Crash { .. } => false,
            Action::Freeze { .. } => frozen > 0 && !self.has(Weakening::KeepsProof),
            Action::Level { log, .. } => state.count(|member| member.is_frozen && served(member) == log) > 0,
            Action::End { .. } => frozen == CORRECT,
            // Members need keep only the latest End of each other member.
            Action::Decide { log } => state.count(|member| member.ends.iter().max() == Some(log.into())) == CORRECT,
            Action::Resume { .. } => true,
        }
    }
}

impl Checkable for Recovery {}

impl Model for Recovery {
    type State = State;
    type Action = Action;

    fn init_states(&self) -> Vec<State> {
        vec![State::default()]
    }

    fn actions(&self, state: &State, actions: &mut Vec<Action>) {
        for (member, me) in state.members.iter().enumerate() {
            if !me.is_frozen {
                actions.push(Action::Freeze { member });
                actions.extend((me.log < self.commits).then_some(Action::Order { member }));
                continue;
            }
            for log in 0..=self.commits {
                if me.resumed.is_empty() {
                    actions.extend((log > me.log).then_some(Action::Level { member, log }));
                    for is_timeout in [false, true] {
                        let end = Action::End { member, log, is_timeout };
                        actions.extend(self.may_end(state, me, log, is_timeout).then_some(end));
                    }
                }
                actions.extend(self.may_resume(state, me, log).then_some(Action::Resume { member, log }));
            }
            actions.push(Action::Crash { member });
        }
        if state.decided.is_none() {
            actions
                .extend((0..=self.commits).filter(|log| self.has_ends(state, *log)).map(|log| Action::Decide { log }));
        }
    }

    fn next_state(&self, state: &State, action: Action) -> Option<State> {
        let mut next = *state;
        match action {
            Action::Order { member } => {
                let me = &mut next.members[member];
                let log = me.log + 1;
                *me = Member { ordered: log, log, signed: log, shown: log, ..*me };
            }
            Action::Freeze { member } => next.members[member].is_frozen = true,
            Action::Level { member, log } => {
                let me = &mut next.members[member];
                me.log = log;
                match self.weakening {
                    Some(Weakening::SignsWhenFrozen) => me.signed = log,
                    Some(Weakening::ShowsWhenFrozen) => me.shown = log,
                    _ => {}
                }
            }
            Action::End { member, log, is_timeout } => {
                let me = &state.members[member];
                next.members[member].ends = me.ends.with(log.into());
                for other in &mut next.members {
                    other.is_left_out |= is_timeout && !me.has_reached(other);
                }
            }
            Action::Decide { log } => next.decided = Some(log),
            Action::Resume { member, log } => {
                let me = &mut next.members[member];
                me.resumed = me.resumed.with(log.into());
            }
            Action::Crash { member } => {
                let me = &mut next.members[member];
                match self.weakening {
                    Some(Weakening::ForgetsProof) => me.is_frozen = false,
                    Some(Weakening::ForgetsWitness) => me.log = me.ordered,
                    // Everything is stored before it is sent, so a crash is only a delay.
                    _ => return None,
                }
            }
        }
        Some(next)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::<Self>::always(CERTIFIED_STAYS, |model, state| {
                model.resumptions(state).all(|log| !state.is_certifiable(log + 1))
            }),
            Property::<Self>::always(ORDERED_STAYS, |model, state| {
                model.resumptions(state).all(|log| state.count(|member| member.shown > log && !member.is_left_out) == 0)
            }),
            Property::<Self>::always(ONE_RESUMPTION, |model, state| model.resumptions(state).count() <= 1),
            Property::<Self>::always(LOG_IS_HELD, |model, state| {
                model.resumptions(state).all(|log| state.count(|member| member.log >= log) >= QUORUM)
            }),
            // Every step adds to a finite state. So if one is always due, every fair run finishes.
            Property::<Self>::always(FINISHES, |model, state| {
                let mut actions = Vec::new();
                model.actions(state, &mut actions);
                let is_moving = actions.into_iter().any(|action| model.is_due(state, action));
                is_moving || model.is_finished(state) || state.count(|member| member.is_frozen) == 0
            }),
            Property::<Self>::sometimes("all resume after a certified commit", |model, state| {
                model.is_finished(state) && state.is_certifiable(1)
            }),
            Property::<Self>::sometimes("two logs have n−f Ends", |model, state| {
                (0..=model.commits).filter(|log| model.has_ends(state, *log)).count() > 1
            }),
            Property::<Self>::sometimes("leveling saves a commit that only one member ordered", |model, state| {
                let is_levelled = state.count(|member| member.is_left_out) == 0;
                is_levelled && model.resumptions(state).any(|log| state.count(|member| member.shown >= log) == 1)
            }),
            Property::<Self>::sometimes("a log is resumed that only the Byzantine member ordered", |model, state| {
                model.resumptions(state).any(|log| state.count(|member| member.ordered >= log) == 0)
            }),
            Property::<Self>::sometimes("an ordered commit is undone", |model, state| {
                model.resumptions(state).any(|log| state.count(|member| member.shown > log) > 0)
            }),
        ]
    }
}

/// The checker knows a state by its hash, so it visits only one of those that differ in the order of the members.
impl Hash for State {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        let mut members = self.members;
        members.sort_unstable();
        (members, self.decided).hash(hasher);
    }
}
