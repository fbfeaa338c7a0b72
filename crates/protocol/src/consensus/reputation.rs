//! Bans members whose anchors hold up the output, up to f of them, for a time that grows with each relapse.

use borsh::{BorshDeserialize, BorshSerialize};
use rorqual_types::{Committee, MemberId, MemberSet};

const FIRST_BAN_ROUNDS: u32 = 32;
const LONGEST_BAN_ROUNDS: u32 = 8192;
const RELAPSE_FACTOR: u32 = 4;
/// A strike this long after a ban has run out is no relapse.
const FORGIVEN_AFTER_ROUNDS: u64 = 1024;

/// What one output round shows.
pub(super) struct Conduct {
    /// The anchors of that round that were skipped.
    pub skipped: MemberSet,
    /// The anchors of the round before that cannot have had n−f votes.
    pub slow: MemberSet,
    /// The authors of the recent vertices that it delivers.
    pub alive: MemberSet,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Standing {
    /// When it was last skipped or slow, as a count of output rounds. It is 0 if that never happened.
    pub struck_at: u64,
    /// The length of its present or last ban.
    pub ban_rounds: u32,
    pub is_banned: bool,
}

impl Standing {
    fn ban_end(&self) -> u64 {
        self.struck_at.saturating_add(self.ban_rounds.into())
    }
}

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Reputation {
    /// How many rounds have been output in this era.
    pub output_rounds: u64,
    /// There is one for each member. The banned ones weigh at most f.
    pub standings: Vec<Standing>,
}

impl Reputation {
    pub(super) fn new(committee: &Committee) -> Self {
        Self { output_rounds: 0, standings: vec![Standing::default(); committee.size()] }
    }

    pub(super) fn banned(&self) -> MemberSet {
        (0..).zip(&self.standings).filter(|(_, standing)| standing.is_banned).map(|(id, _)| MemberId(id)).collect()
    }

    pub(super) fn update(&mut self, committee: &Committee, conduct: &Conduct) {
        self.output_rounds += 1;
        let now = self.output_rounds;
        for member in (self.banned() & conduct.alive).iter() {
            let standing = &mut self.standings[member.index()];
            standing.is_banned = now < standing.ban_end();
        }

        for member in ((conduct.skipped | conduct.slow) - self.banned()).iter() {
            let fits = |banned: MemberSet| committee.weight(banned.with(member)) <= committee.max_faulty();
            // An absent anchor holds up every round, so it takes the place of one that was merely slow.
            if !conduct.alive.contains(member) && fits(self.banned() - conduct.alive) {
                while !fits(self.banned())
                    && let Some(freed) =
                        (self.banned() & conduct.alive).iter().min_by_key(|it| self.standings[it.index()].ban_end())
                {
                    self.standings[freed.index()].is_banned = false;
                }
            }
            let is_banned = fits(self.banned());
            let standing = &mut self.standings[member.index()];
            if now > standing.ban_end().saturating_add(FORGIVEN_AFTER_ROUNDS) {
                standing.ban_rounds = 0;
            }
            if is_banned {
                let longer = standing.ban_rounds.saturating_mul(RELAPSE_FACTOR);
                standing.ban_rounds = longer.clamp(FIRST_BAN_ROUNDS, LONGEST_BAN_ROUNDS);
            }
            standing.struck_at = now;
            standing.is_banned = is_banned;
        }
        debug_assert!(committee.weight(self.banned()) <= committee.max_faulty());
    }
}
