//! Snapshots, which keep the work of a restart from growing with history.

use std::sync::Arc;

use super::Member;
use crate::Record;
use crate::record::{Fact, Snapshot};

const EVERY_ROUNDS: u64 = 256;
const EVERY_BYTES: usize = 64 << 20;

#[derive(Default)]
pub(super) struct Snapshots {
    pub rounds_since: u64,
    pub bytes_since: usize,
    pub transactions_since: usize,
}

impl Member {
    pub(super) fn poll_snapshot(&mut self) {
        let Snapshots { rounds_since, bytes_since, transactions_since } = self.snapshots;
        // Recovery tells by the duplicate window which accepted transactions are ordered, so it must still hold them.
        let most_transactions = self.config.chain.genesis().duplicate_window as usize / 4;
        if rounds_since >= EVERY_ROUNDS || bytes_since >= EVERY_BYTES || transactions_since > most_transactions {
            self.take_snapshot();
        }
    }

    pub(super) fn take_snapshot(&mut self) {
        self.snapshots = Snapshots::default();
        let mut facts = vec![
            Fact::Entered(self.terms.entered),
            Fact::Wished(self.own_wish()),
            Fact::Amnesia(self.amnesia.is_active),
            Fact::EchoesFrom(self.setup.echoes_from),
            Fact::Unopened(self.opener.unopened.clone()),
            Fact::ProvedOpenings(self.proved_commits()),
            Fact::AskedUpTo(self.proposer.last_position),
        ];
        facts.extend(Some(self.config.chain.era()).filter(|era| *era > 0).map(Fact::Era));
        let fetched = Some(self.catch_up.fetched_commits).filter(|it| *it > self.finality.certified_commits());
        facts.extend(fetched.map(Fact::Fetched));
        facts.extend(self.era.closing.clone().map(Fact::Closing));
        facts.extend(self.proposer.latest.map(Fact::LatestOwnVertex));
        facts.extend(self.setup.echoed.values().copied().map(Fact::Echoed));
        facts.extend(self.setup.certificates.values().cloned().map(Fact::KeyCertificate));
        facts.extend(self.checkpoints.certified.clone().map(Fact::Checkpoint));
        facts.extend(self.ballots.facts());
        facts.extend(self.halt.as_ref().map(Fact::from));
        self.step.store(Record::Snapshot(Arc::new(Snapshot {
            order: self.orderer.state(&self.dag),
            facts,
            next_batch: self.mempool.next_batch,
            live_batches: self.mempool.live_batches(),
            live_vertices: self.dag.undelivered_slots().collect(),
            live_proposal: self
                .proposer
                .in_flight
                .as_ref()
                .is_some_and(|it| self.stores_proposals() || self.is_offer(it)),
            serve_from: self.checkpoints.serve_from,
        })));
    }
}
