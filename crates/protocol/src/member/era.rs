//! The two ends of an era: taking over the log from the last one, and proving that this one is over.

use std::sync::Arc;

use rorqual_types::Payload;
use rorqual_types::change::{Change, ChangeError, check_key_holders};
use rorqual_types::era::{Closing, Succession};

use super::Member;
use crate::ledger::Ledger;
use crate::record::Fact;
use crate::{Action, Archive, Batch, Branch, Halt, Record, Rule};

#[derive(Default)]
pub(super) struct EraEnd {
    pub closing: Option<Arc<Closing>>,
    is_announced: bool,
}

impl Member {
    /// Peers drop the link on a vertex with a false change. One that names an earlier era can be false no more.
    pub(super) fn check_change(&self, transaction: &[u8]) -> Result<(), ChangeError> {
        let chain = &self.config.chain;
        if chain.eras().skip(1).any(|earlier| Change::names(earlier, transaction)) {
            return Ok(());
        }
        let has_own_key = self.orderer.sealing().is_some_and(|sealing| sealing.active_after.is_some());
        check_key_holders(chain, &Change::check(chain, transaction)?.statement, has_own_key)
    }

    /// Whoever proposed the era has dealt its coin, and a newcomer has signed nothing. False shares would only cost
    /// the others checks, so none are sent.
    pub(super) fn check_coin_part(&mut self) {
        let chain = &self.config.chain;
        if !chain.genesis().is_coin_part(chain.scheme(), self.config.me, &self.config.coin_secrets)
            && self.config.obeys(Rule::NoFalseCoinShares)
        {
            self.config.coin_secrets.clear();
            self.step.took(Branch::FoundFalseCoinPart);
            self.step.notice("this member's part of the coin is false; have a change of members deal the coin again");
        }
    }

    pub(super) fn note_closing(&mut self, closing: Closing) {
        let closing = Arc::clone(self.era.closing.insert(Arc::new(closing)));
        self.remember(Fact::Closing(closing));
    }

    pub(super) fn poll_era(&mut self) {
        if let Some(Succession { certificate, .. }) = self.config.chain.succession()
            && certificate.statement == self.ledger.tip()
            && certificate.statement.commits > self.finality.certified_commits()
        {
            self.certify(Arc::new(certificate.clone()));
        }
        if let (Some(closing), Some(last), Some(certificate)) =
            (&self.era.closing, self.ledger.last(), &self.finality.certificate)
            && !self.era.is_announced
            && self.ledger.is_closed()
            && certificate.statement == last.tip()
        {
            let closing = (**closing).clone();
            let certificate = (**certificate).clone();
            let succession = Succession { closing, last, certificate, resumed_by: Vec::new() };
            self.step.once_stored(Action::Succession(Arc::new(succession)));
            self.era.is_announced = true;
        }
    }

    /// For a store of an earlier era. `since` has the ends of that era and of each later one. Nothing counts until the
    /// snapshot is stored, and all of this is done again if it is not.
    pub(super) fn begin_era(&mut self, archive: &dyn Archive, since: &[&Succession], had_halted: bool) {
        let Some(ended) = since.first() else { return };
        let void_from = since.iter().filter_map(|it| it.closing.terms.void_from()).min();
        let has_opened_void = void_from.is_some_and(|commit| self.first_plaintext_from(archive, commit).is_some());
        self.rewind(archive, ended, had_halted);
        self.remember(Fact::Reset { last: self.ledger.last() });
        let own = self.ledger.tip();
        let agreed = ended.last.tip();
        if has_opened_void || (own.commits >= agreed.commits && own != agreed) {
            self.halt = Some(Halt::Diverged { commits: own.commits });
        }
        self.take_snapshot();
    }

    /// Takes back the commits that a broken enclave may have forked. Their transactions are promised anew.
    fn rewind(&mut self, archive: &dyn Archive, ended: &Succession, had_halted: bool) {
        let is_shared = archive.header(ended.last.index) == Some(ended.last);
        let shared = if is_shared { ended.last.index + 1 } else { self.catch_up.fetched_commits };
        let kept = self.finality.certified_commits().max(shared);
        let commits = self.ledger.tip().commits;
        let last = kept.checked_sub(1).map(|index| archive.header(index));
        if kept >= commits
            || last == Some(None)
            || archive.header(kept).is_none()
            || !(ended.is_resumed() || had_halted)
        {
            return;
        }
        self.catch_up.fetched_commits = self.catch_up.fetched_commits.min(kept);
        self.ledger = Ledger::read(&self.config.chain, archive, last.flatten());
        for payload in (kept..commits).filter_map(|index| archive.transactions(index)) {
            // A faulty member can have foreseen this era, and left a false change for it.
            let kept = payload.iter().filter(|transaction| !Change::names(&self.config.chain, transaction));
            let batch = self.mempool.next_batch;
            let payload = Payload::from_transactions(kept).unwrap_or_default();
            if let Some(payload) = self.mempool.accept(batch, Batch::new(payload), &self.ledger, self.now.monotonic_us)
            {
                self.step.store(Record::Accepted { batch, payload });
            }
        }
        self.step.took(Branch::TookBackCommits);
        self.step.notice(format!("took back {} commits that were not certified", commits - kept));
    }

    /// What a member that `ended` has removed still owes its clients. It must have just been recovered.
    pub fn into_unordered(mut self, archive: &dyn Archive, ended: &Succession) -> Vec<Payload> {
        self.rewind(archive, ended, self.halt.is_some());
        let mut take = || Some(self.mempool.take(&self.ledger, usize::MAX)).filter(|load| !load.is_empty());
        std::iter::from_fn(&mut take).map(|load| load.payload()).collect()
    }
}
