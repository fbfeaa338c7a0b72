//! The 2Δ delay mark of Algorithm 4, without the wait.

use alloc::collections::VecDeque;
use alloc::vec::Vec;

use rorqual_types::crypto::{AckKey, AckTag, Signer};
use rorqual_types::{Chain, Committee, Digest, Header, MemberId, MemberSet, Position};

use crate::Hardware;

/// Above the most that a correct host signs in one jump. One more is marked at once.
const MAX_UNACKNOWLEDGED: usize = 4096;

struct Dispersal {
    position: Position,
    digest: Digest,
    due_us: u64,
    acknowledged: MemberSet,
}

pub(crate) struct DelayMark {
    member: MemberId,
    allowed_us: u64,
    ack_keys: Vec<AckKey>,
    /// Oldest first.
    unacknowledged: VecDeque<Dispersal>,
    latest: Option<Position>,
}

impl DelayMark {
    pub fn new(chain: &Chain, member: MemberId, key: &dyn Signer) -> Self {
        let hosts = chain.committee().seats().iter().map(|seat| &seat.identity);
        let ack_keys =
            hosts.map(|host| AckKey::derive(&key.agree(&host.exchange), &chain.hash(), &key.identity(), host));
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

    pub fn forget(&mut self) {
        self.unacknowledged.clear();
        self.latest = None;
    }

    pub fn watch(&mut self, committee: &Committee, header: &Header, now_us: u64) {
        let acknowledged = MemberSet::only(self.member);
        if committee.is_quorum(acknowledged) {
            return;
        }
        let position = header.slot.position;
        if self.unacknowledged.len() == MAX_UNACKNOWLEDGED {
            self.unacknowledged.pop_front();
            self.latest = Some(position);
        }
        let due_us = now_us.saturating_add(self.allowed_us);
        self.unacknowledged.push_back(Dispersal { position, digest: header.digest, due_us, acknowledged });
    }

    /// As in the paper, the mark is the last round signed, not the round that was late.
    pub fn mark_overdue(&mut self, now_us: u64, counter: Position) {
        while self.unacknowledged.pop_front_if(|dispersal| dispersal.due_us < now_us).is_some() {
            self.latest = Some(counter);
        }
    }

    /// Returns whether more Acks would change nothing.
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
            let Some(key) = self.ack_keys.get(sender.index()) else { continue };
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
