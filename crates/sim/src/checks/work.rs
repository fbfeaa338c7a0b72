//! A correct member's work is in proportion to what it is sent and to the rounds that it has open, and never to what
//! it was sent long ago. Work is counted in looks into the DAG, and not timed.

use rorqual_protocol::{Event, Member, Message};
use rorqual_types::MemberId;

use super::Verdict;
use crate::scenario::Scenario;

/// A message allows this many looks for each slot that it names.
const LOOKS_PER_SLOT: u64 = 40;
/// A poll allows this many looks for each member, in each round above the output or up to `ROUNDS_BELOW` below it.
const LOOKS_PER_OPEN_SLOT: u64 = 4;
const ROUNDS_BELOW: u64 = 4;

#[derive(Clone, Copy, Default)]
struct Account {
    /// This is the member's count of looks at its last poll. It is `None` before the first, which does the work of
    /// recovery.
    done: Option<u64>,
    /// Messages have allowed this many looks that the member has not used.
    credit: u64,
}

pub(super) struct Work {
    /// Each machine has its account at the index that is its number.
    accounts: Vec<Account>,
    members: u64,
}

impl Work {
    pub fn new(scenario: &Scenario) -> Self {
        Self { accounts: vec![Account::default(); scenario.machines()], members: scenario.machines() as u64 }
    }

    pub fn on_start(&mut self, machine: MemberId) {
        self.accounts[machine.index()].done = None;
    }

    pub fn on_event(&mut self, machine: MemberId, event: &Event) {
        let slots = match event {
            Event::Message(checked) => match checked.message() {
                Message::Vertex(it) | Message::Relay(it) | Message::Witness { vertex: it, .. } => {
                    it.vertex.edges().count()
                }
                Message::Haves(haves) => haves.iter().map(|(_, authors)| authors.len()).sum(),
                Message::Request(slots) | Message::VotesRequest(slots) => slots.len(),
                Message::Held(held) => held.len(),
                Message::Votes(votes) => votes.len(),
                Message::Status(status) => status.frontier.len(),
                _ => 0,
            },
            _ => 0,
        };
        self.accounts[machine.index()].credit += LOOKS_PER_SLOT * (1 + slots as u64);
    }

    pub fn on_poll(&mut self, member: &Member, machine: MemberId) -> Verdict {
        let account = &mut self.accounts[machine.index()];
        let Some(before) = account.done.replace(member.work()) else { return Ok(()) };
        let free = LOOKS_PER_OPEN_SLOT * self.members * (member.open_rounds() + ROUNDS_BELOW);
        let looks = member.work() - before;
        let left = account.credit.checked_sub(looks.saturating_sub(free));
        account.credit =
            left.ok_or_else(|| format!("work: member {machine} took {looks} looks in one poll, with no cause"))?;
        Ok(())
    }
}
