//! The 2Δ delay mark of Algorithm 4, without the wait.

use alloc::collections::VecDeque;
use alloc::vec::Vec;

use rorqual_types::crypto::{AckKey, AckTag, Signer};
use rorqual_types::{Chain, Committee, Digest, Header, MemberId, MemberSet, Position};

use crate::Hardware;

/// This is above the most that a correct host signs in one jump. One more sets the delay mark at once.
const MAX_UNACKNOWLEDGED: usize = 4096;

/// Tracks a signed vertex until a quorum has acknowledged it.
struct Dispersal {
    position: Position,
    digest: Digest,
    /// The vertex is late once the platform's clock has passed this.
    due_us: u64,
    /// Holds this member and the senders of valid Acks. It is not a quorum yet.
    acknowledged: MemberSet,
}

/// Finds the dispersals that n−f members did not acknowledge within 2Δ.
pub(crate) struct DelayMark {
    member: MemberId,
    /// This is 2Δ.
    allowed_us: u64,
    /// Has the key shared with each member's host, by member. A host with a weak key has none.
    ack_keys: Vec<Option<AckKey>>,
    /// Holds at most [`MAX_UNACKNOWLEDGED`] dispersals, in ascending order of position.
    unacknowledged: VecDeque<Dispersal>,
    /// Holds the delay mark that the next header will carry.
    latest: Option<Position>,
}

impl DelayMark {
    pub fn new(chain: &Chain, member: MemberId, key: &dyn Signer) -> Self {
        let hosts = chain.committee().seats().iter().map(|seat| &seat.identity);
        let ack_keys =
            hosts.map(|host| Some(AckKey::derive(&*key.agree(&host.exchange)?, &chain.hash(), &key.identity(), host)));
        Self {
            member,
            allowed_us: 2 * chain.genesis().delta_us,
            ack_keys: ack_keys.collect(),
            unacknowledged: VecDeque::new(),
            latest: None,
        }
    }

    pub fn latest(&self) -> Option<Position> {
        self.latest
    }

    /// Drops the delay mark, and every dispersal that waits for Acks.
    pub fn forget(&mut self) {
        self.unacknowledged.clear();
        self.latest = None;
    }

    /// Starts to wait for Acks for a header that has just been signed.
    pub fn watch(&mut self, committee: &Committee, header: &Header, now_us: u64) {
        let acknowledged = MemberSet::only(self.member);
        if committee.is_quorum(acknowledged) {
            return;
        }
        let position = header.slot.position;
        debug_assert!(self.unacknowledged.back().is_none_or(|last| last.position < position));
        if self.unacknowledged.len() == MAX_UNACKNOWLEDGED {
            self.unacknowledged.pop_front();
            self.latest = Some(position);
        }
        let due_us = now_us.saturating_add(self.allowed_us);
        self.unacknowledged.push_back(Dispersal { position, digest: header.digest, due_us, acknowledged });
    }

    /// Sets the delay mark if any dispersal is overdue. As in the paper, the mark is the last round signed, not the
    /// round that was late.
    pub fn mark_overdue(&mut self, now_us: u64, counter: Position) {
        while self.unacknowledged.pop_front_if(|dispersal| dispersal.due_us < now_us).is_some() {
            self.latest = Some(counter);
        }
    }

    /// Counts the valid Acks for the vertex at `position`, and returns whether more would change nothing.
    pub fn acknowledge(
        &mut self,
        hardware: &dyn Hardware,
        committee: &Committee,
        position: Position,
        acks: &[(MemberId, AckTag)],
    ) -> bool {
        let Ok(index) = self.unacknowledged.binary_search_by_key(&position, |dispersal| dispersal.position) else {
            return true;
        };
        let dispersal = &mut self.unacknowledged[index];
        for (sender, tag) in acks.iter().take(committee.size()) {
            let Some(Some(key)) = self.ack_keys.get(sender.index()) else { continue };
            if hardware.declassify(key.verify(&dispersal.digest, tag)) {
                dispersal.acknowledged.insert(*sender);
            }
        }
        let enough = committee.is_quorum(dispersal.acknowledged);
        if enough {
            self.unacknowledged.remove(index);
        }
        enough
    }
}
