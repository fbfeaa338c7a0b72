//! Rebuilds a member from what it stored, by giving each record to the part that wrote it.

use std::sync::Arc;

use rorqual_types::TransactionId;
use rorqual_types::commit::{Certificate, CommitHeader, Tip};
use rorqual_types::era::Era;

use super::Member;
use super::eras::OwnEnding;
use crate::broadcast::Broadcast;
use crate::catch_up::CatchUp;
use crate::context::Context;
use crate::eras::EraEnd;
use crate::finality::Finality;
use crate::freeze::Freeze;
use crate::keys::Keys;
use crate::ordering::Ordering;
use crate::proposing::Proposer;
use crate::record::{Fact, Snapshot};
use crate::sealing::Sealing;
use crate::statuses::Statuses;
use crate::submissions::Submissions;
use crate::switch::switched_off;
use crate::{Action, Archive, Branch, Config, Halt, Now, Record, window_start};

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct RecoveryError(pub &'static str);

/// Makes a [`Member`]. Give it what the store holds, in this order:
///
/// 1. each commit that reaches into the duplicate window, and the last one in any case;
/// 2. the latest certificate;
/// 3. the last snapshot, the records that it names in the order that they were stored, then all after it.
pub struct Recovery {
    member: Member,
    has_lost_data: bool,
    /// The era of the last snapshot. If it is an earlier one, only the log and the promises to clients are taken over.
    stored_era: Era,
    /// How that earlier era ended for this member.
    ending: OwnEnding,
}

impl Recovery {
    pub fn new(config: Config, now: Now, has_lost_data: bool) -> Self {
        let lacks_coin_part = config.chain.genesis().coin_key().is_some() && config.coin_secrets.is_empty();
        let mut cx = Context::new(config, now);
        if lacks_coin_part {
            cx.took(Branch::FoundFalseCoinPart);
            cx.notice("this member's part of the coin is false; have a change of members deal the coin again");
        }
        let size = cx.committee().size();
        let member = Member {
            statuses: Statuses::new(size),
            ordering: Ordering::new(&cx),
            finality: Finality::new(size),
            keys: Keys::new(&cx),
            catch_up: CatchUp::default(),
            broadcast: Broadcast::new(size),
            sealing: Sealing::new(size),
            submissions: Submissions::new(&cx),
            proposer: Proposer::new(&cx),
            era_end: EraEnd::default(),
            freeze: Freeze::new(size),
            heartbeat_due_us: 0,
            announced: None,
            cx,
        };
        Self { member, has_lost_data, stored_era: 0, ending: OwnEnding::default() }
    }

    /// Returns the ordinal of the first transaction in the duplicate window of a log that ends with `last`.
    pub fn window_start(&self, last: &CommitHeader) -> u64 {
        window_start(self.member.chain().genesis(), last.transactions_through())
    }

    pub fn commit(&mut self, header: CommitHeader, ids: &[TransactionId]) {
        self.member.ordering.restore_commit(header, ids);
    }

    pub fn certificate(&mut self, certificate: Arc<Certificate<Tip>>) {
        self.member.finality.certificates.restore(certificate);
    }

    /// Takes the next record of the journal. Commits, certificates and openings among them are passed over.
    pub fn record(&mut self, record: Record) -> Result<(), RecoveryError> {
        let is_current = self.is_current();
        let Member { cx, ordering, keys, broadcast, submissions, proposer, .. } = &mut self.member;
        match record {
            Record::Proposed(_) | Record::Vertex(_) if !is_current => {}
            Record::Accepted { batch, payload } => submissions.restore(cx, ordering.ledger(), batch, payload),
            Record::Proposed(proposal) => {
                let last = proposal.vertices.last().ok_or(RecoveryError("a stored proposal has no vertex"))?;
                keys.record_mut().note_asked(last.slot.position);
                proposer.restore(cx, proposal);
            }
            Record::Vertex(vertex) => {
                if !cx.committee().everyone().includes(vertex.vertex.parents.with(vertex.slot().author)) {
                    return Err(RecoveryError("a stored vertex names a member that the genesis does not have"));
                }
                proposer.on_stored_vertex(vertex.slot());
                broadcast.insert(cx, ordering, keys, &vertex, vertex.payload.ids().into());
            }
            Record::Fact(fact) => self.fact(fact),
            Record::Snapshot(snapshot) => self.snapshot(&snapshot)?,
            Record::Commit(_) | Record::Certificate(_) | Record::Opened(_) | Record::OpeningProof(_) => {}
        }
        Ok(())
    }

    fn snapshot(&mut self, snapshot: &Snapshot) -> Result<(), RecoveryError> {
        let era = snapshot.facts.iter().find_map(|fact| if let Fact::Era(era) = fact { Some(*era) } else { None });
        self.stored_era = era.unwrap_or(0);
        self.member.submissions.restore_next_batch(snapshot.next_batch);
        snapshot.facts.iter().for_each(|fact| self.fact(fact.clone()));
        if self.stored_era > self.member.chain().era() {
            return Err(RecoveryError("it is of a later era than the changes of members that are stored with it"));
        }
        if !self.is_current() {
            return Ok(());
        }
        let Member { cx, ordering, finality, .. } = &mut self.member;
        if !snapshot.order.fits(cx.committee()) {
            return Err(RecoveryError("the stored snapshot is for another committee"));
        }
        ordering.restore_state(cx, &snapshot.order);
        finality.checkpoints.raise_serve_from(snapshot.serve_from);
        Ok(())
    }

    fn is_current(&self) -> bool {
        self.stored_era == self.member.chain().era()
    }

    fn fact(&mut self, fact: Fact) {
        let is_of_log = match fact {
            Fact::Unopened(_) | Fact::ProvedOpenings(_) | Fact::Fetched(_) | Fact::LiveBatches(_) => true,
            Fact::TookBack { era, .. } => era == self.member.chain().era(),
            _ => false,
        };
        // A member that has lost data may have voted in any later era too.
        if !self.is_current() && !is_of_log && !matches!(fact, Fact::LostData(_)) {
            self.ending.had_halted |= matches!(fact, Fact::Equivocation(_) | Fact::Diverged(_));
            if let Fact::Frozen { commits, .. } = fact {
                self.ending.frozen_commits = Some(commits);
            }
            return;
        }
        let Member { cx, finality, keys, catch_up, broadcast, sealing, submissions, era_end, freeze, .. } =
            &mut self.member;
        match fact {
            Fact::Echoed(_)
            | Fact::KeyCertificate(_)
            | Fact::Wished(_)
            | Fact::Entered(_)
            | Fact::LatestOwnVertex(_)
            | Fact::LostData(_)
            | Fact::EchoesFrom(_)
            | Fact::AskedUpTo(_) => keys.restore(cx, fact),
            Fact::Voted(_) | Fact::Readied(_) | Fact::TwoOffers(_) => broadcast.restore(fact),
            Fact::Unopened(_) | Fact::ProvedOpenings(_) => sealing.restore(fact),
            Fact::Fetched(commits) => catch_up.restore_fetched_commits(commits),
            Fact::Checkpoint(certified) => finality.checkpoints.restore(certified),
            Fact::Closing(closing) => era_end.restore(closing),
            Fact::TookBack { commits, .. } => era_end.restore_taken_back(commits),
            Fact::LiveBatches(batches) => submissions.keep_only(&batches),
            Fact::Frozen { .. } if switched_off!(cx.switch(), StoreFreeze) => {}
            Fact::Frozen { .. } | Fact::Witness(_) | Fact::Pledges(_) => freeze.restore(cx, fact),
            Fact::Equivocation(proof) => cx.restore_halt(Halt::BrokenEnclave(proof)),
            Fact::Diverged(commits) => cx.restore_halt(Halt::Diverged { commits }),
            Fact::Superseded => cx.restore_halt(Halt::Superseded),
            Fact::Era(_) | Fact::Reset { .. } => {}
        }
        self.member.react_to_keys();
    }

    /// Returns the member. Its first poll orders whatever the stored vertices decide beyond the stored log.
    pub fn finish(self, archive: &dyn Archive) -> Member {
        let mut member = self.member;
        if self.has_lost_data {
            member.keys.record_mut().note_loss(&mut member.cx, "its store is missing or cut short");
        }
        member.react_to_keys();
        member.proposer.finish_recovery(&member.cx, &member.ordering, &member.keys);
        let chain = Arc::clone(&member.cx.config().chain);
        member.begin_era(archive, &chain.successions_since(self.stored_era), self.ending);
        member.sealing.resume(member.ordering.ledger(), member.finality.certified_commits());
        if let Some(halt) = member.cx.halt_reason().cloned() {
            member.cx.act(Action::Halt(halt));
        }
        member
    }
}
