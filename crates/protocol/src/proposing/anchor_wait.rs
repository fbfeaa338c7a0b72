//! How long a member may wait for anchors once it holds a quorum.
//!
//! An anchor that misses its votes costs two rounds, so one that is late now and then is worth a long wait. But each
//! round earns a peer only a small part of its length, and all peers together a larger one. So slow members cannot
//! stretch rounds by more than that, and one that is regularly later misses its votes and is banned.

use rorqual_types::{MemberSet, Position};

/// A round earns each peer one part in this many of its length, and all together one in that many.
const PARTS_OF_ONE: u64 = 6;
const PARTS_OF_ALL: u64 = 3;
/// At most this many rounds' length is saved up.
const SAVED_ROUNDS: u64 = 2;
/// On fast links, the time that a member's threads take to run varies by more than a round.
const LEAST_SAVED_US: u64 = 10_000;

pub(super) struct AnchorWait {
    delta_us: u64,
    /// The latest round of which n−f vertices were held.
    round: Position,
    /// Since when they have been held.
    quorum_us: u64,
    /// How long the member has waited for anchors in that round, up to its last look.
    waited_us: u64,
    /// The anchors that it has been waiting for since `quorum_us + waited_us`.
    awaited: MemberSet,
    /// How much longer it may wait for each member.
    credits_us: Vec<u64>,
    /// How much longer it may wait for all of them together.
    shared_credit_us: u64,
    /// A moving average of the rounds' length without their waits. It is 0 until there has been one.
    round_us: u64,
}

impl AnchorWait {
    pub fn new(size: usize, delta_us: u64) -> Self {
        Self {
            delta_us,
            round: Position::default(),
            quorum_us: 0,
            waited_us: 0,
            awaited: MemberSet::EMPTY,
            credits_us: vec![delta_us / 2; size],
            shared_credit_us: delta_us / 2,
            round_us: 0,
        }
    }

    pub fn round_us(&self) -> u64 {
        self.round_us
    }

    /// Notes a look at a round of which a quorum is held, and returns since when it has been held.
    pub fn observe(&mut self, round: Position, now_us: u64) -> u64 {
        if !self.awaited.is_empty() {
            let spent_us = now_us - self.quorum_us - self.waited_us;
            self.waited_us += spent_us;
            self.shared_credit_us = self.shared_credit_us.saturating_sub(spent_us);
            for anchor in std::mem::take(&mut self.awaited).iter() {
                self.credits_us[anchor.index()] = self.credits_us[anchor.index()].saturating_sub(spent_us);
            }
        }
        if round != self.round {
            self.begin(round, now_us);
        }
        self.quorum_us
    }

    /// Returns until when these anchors of the observed round may be waited for.
    pub fn allowed_until_us(&self, anchors: MemberSet) -> u64 {
        let credit_us = anchors.iter().map(|anchor| self.credits_us[anchor.index()]).max().unwrap_or(0);
        self.quorum_us + self.waited_us + credit_us.min(self.shared_credit_us)
    }

    /// Charges these anchors for the time until the next look.
    pub fn wait_for(&mut self, anchors: MemberSet) {
        self.awaited = anchors;
    }

    fn begin(&mut self, round: Position, now_us: u64) {
        if round.previous() == self.round {
            // A pause of an idle network is not a long round.
            let longest_us = if self.round_us == 0 { self.delta_us } else { 2 * self.round_us + LEAST_SAVED_US };
            let length_us = (now_us - self.quorum_us - self.waited_us).min(longest_us).min(2 * self.delta_us);
            self.round_us = if self.round_us == 0 { length_us } else { (7 * self.round_us + length_us) / 8 };
            let most_us = LEAST_SAVED_US.max(SAVED_ROUNDS * self.round_us);
            self.credits_us.iter_mut().for_each(|it| *it = most_us.min(*it + length_us / PARTS_OF_ONE));
            self.shared_credit_us = most_us.min(self.shared_credit_us + length_us / PARTS_OF_ALL);
        }
        self.round = round;
        self.quorum_us = now_us;
        self.waited_us = 0;
    }
}

#[cfg(test)]
mod tests {
    use rorqual_types::MemberId;

    use super::*;

    /// Rounds of 60 ms. In each, the anchor that `late` names comes only once the member has stopped waiting.
    fn waits_us(late: impl Fn(u64) -> Option<u16>) -> Vec<u64> {
        let mut wait = AnchorWait::new(10, 200_000);
        let mut now_us = 0;
        let one_round = |round| {
            let anchors: MemberSet = late(round).map(MemberId).into_iter().collect();
            let quorum_us = wait.observe(Position::new(0, round), now_us + 60_000);
            now_us = wait.allowed_until_us(anchors);
            wait.wait_for(anchors);
            wait.observe(Position::new(0, round), now_us);
            now_us - quorum_us
        };
        (1..=100).map(one_round).collect()
    }

    #[test]
    fn an_anchor_that_is_always_late_gets_a_sixth_of_a_round() {
        assert_eq!(waits_us(|_| Some(0))[10..], [10_000; 90]);
    }

    #[test]
    fn anchors_that_take_turns_at_being_late_get_a_third() {
        assert_eq!(waits_us(|round| Some(round as u16 % 3))[10..], [20_000; 90]);
    }

    #[test]
    fn an_anchor_that_is_seldom_late_gets_two_rounds() {
        assert_eq!(waits_us(|round| (round % 20 == 0).then_some(0))[99], 120_000);
    }
}
