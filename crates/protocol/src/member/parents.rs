//! The paper's choice of parents: which vertices the next one links to, and how long it waits for them.

use rorqual_types::limits::MAX_LINKS;
use rorqual_types::{Link, MemberId, MemberSet, Position, Slot};

use super::Member;
use crate::Branch;
use crate::order::ALIVE_WITHIN_ROUNDS;

/// The output counts as stalled once it trails by more than this.
const STALLED_AFTER_ROUNDS: u64 = 8;

impl Member {
    /// The strong parents from a round of which n−f vertices are held, or `None` while it pays to wait.
    pub(super) fn choose_parents(&mut self, round: Position) -> Option<MemberSet> {
        if !self.has_waited_for_anchors(round) {
            return None;
        }
        let held = self.dag.held(round);
        let always = self.orderer.rule().anchors(round).with(self.config.me);
        let preferred =
            held.filter(|author| always.contains(author) || self.is_in_category_one_or_two(round.of(author)));
        if preferred == held {
            return Some(held);
        }
        if self.is_due(self.proposer.signed_at_us + 2 * self.config.delta_us()) {
            return Some(held);
        }
        self.config.committee().is_quorum(preferred).then_some(preferred)
    }

    /// n−f votes show as much.
    fn has_quorum_of_shares(&self, slot: Slot) -> bool {
        self.dag.header(slot).is_none() || self.config.committee().is_quorum(self.dispersal.holders(slot))
    }

    fn is_in_category_one_or_two(&self, slot: Slot) -> bool {
        let is_timely = !(self.lateness.late | self.lateness.demoted).contains(slot.author);
        // A delivered or collected target holds nobody up.
        let is_spread = |edge: Slot| self.dag.node(edge).is_none() || self.has_quorum_of_shares(edge);
        is_spread(slot) || (is_timely && self.dag.node(slot).is_some_and(|node| node.vertex.edges().all(is_spread)))
    }

    fn has_waited_for_anchors(&mut self, round: Position) -> bool {
        let now_us = self.now.monotonic_us;
        let delta_us = self.config.delta_us();
        let quorum_at_us = self.anchor_wait.observe(round, now_us);

        let rule = self.orderer.rule();
        let committee = self.config.committee();
        // If more than f are marked, the network was late and not they.
        let late = Some(self.lateness.late).filter(|late| !committee.has_correct(*late)).unwrap_or_default();
        let expected = (self.connected - self.dag.held(round) - late)
            .filter(|member| self.mode(round.term, member).is_some() && !self.sits_out(member, round.term));
        let anchors = rule.anchors(round) & expected;
        let awaits_votes = rule.awaits_votes(&self.dag, round, expected);
        // A correct member has given up on them, so they can no longer be sure of n−f votes.
        if (anchors.is_empty() && !awaits_votes) || committee.has_correct(self.dag.held(round.next())) {
            return true;
        }
        // Members without an enclave take twice as long. If the rest are a quorum, they go at their own pace.
        let slow = Some(self.members_without_enclave(round.term))
            .filter(|slow| committee.is_quorum(committee.everyone() - *slow));
        let doubtful = self.lateness.demoted | slow.unwrap_or_default();
        let is_doubtful = |anchor| doubtful.contains(anchor) || self.dispersal.is_suspected(anchor, now_us);
        let first = rule.first_anchor(round).filter(|first| anchors.contains(*first));
        let is_stalled = self.orderer.output().plus(STALLED_AFTER_ROUNDS) < round && round.round > STALLED_AFTER_ROUNDS;
        let awaited = if awaits_votes { expected } else { anchors.filter(|anchor| !is_doubtful(anchor)) };
        let until_us = match first {
            // Liveness rests on this wait alone. The shorter one only makes the usual case fast.
            Some(_) if is_stalled => quorum_at_us + 6 * delta_us * self.broadcast_delays(round.term),
            _ => self.anchor_wait.allowed_until_us(awaited),
        };
        let is_over = self.is_due(until_us);
        if !is_over && first.is_some() && is_stalled {
            self.step.took(Branch::WaitedLongForFirstAnchor);
        }
        if !is_over {
            self.anchor_wait.wait_for(awaited);
        }
        is_over
    }

    /// A prompt weak edge would end the ban of an author that is still leaving members without its vertices.
    fn would_end_deserved_ban(&self, slot: Slot, round: Position) -> bool {
        slot.position.plus(ALIVE_WITHIN_ROUNDS) > round
            && !self.orderer.rule().members().contains(slot.author)
            && self.is_withholding(slot.author)
    }

    /// Weak edges: to each vertex with n−f shares that the parents' history leaves out.
    pub(super) fn choose_links(&mut self, round: Position, parents: MemberSet, mut links: Vec<Link>) -> Vec<Link> {
        self.dag.link(parents.iter().map(|author| round.of(author)).chain(links.iter().map(|link| link.slot)));
        let mut before = round.of(MemberId(0));
        while links.len() < MAX_LINKS
            && let Some(slot) = self.dag.unlinked_before(before)
        {
            before = slot;
            let is_ready = self.has_quorum_of_shares(slot) && !self.would_end_deserved_ban(slot, round);
            if let Some(digest) = self.dag.digest(slot).filter(|_| is_ready) {
                links.push(Link { slot, digest });
                self.dag.link([slot].into_iter());
            }
        }
        links
    }
}
