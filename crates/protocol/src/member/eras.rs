//! Carries a stored log over into a later era, and resumes a halted chain. All of this takes a member that has just
//! been recovered.

use rorqual_types::crypto::Signature;
use rorqual_types::era::Succession;
use rorqual_types::{Genesis, MemberSet, Payload};

use super::Member;
use crate::eras::{Rewind, StoredLog, first_plaintext_from, transactions_to_promise_again};
use crate::record::Fact;
use crate::switch::switched_off;
use crate::{Archive, Batch, Branch, Halt, ResumptionError, Write};

/// Says how an earlier era ended for this member.
#[derive(Clone, Copy, Default)]
pub(super) struct OwnEnding {
    pub had_halted: bool,
    /// If it was frozen, it showed only this many commits.
    pub frozen_commits: Option<u64>,
}

impl Member {
    /// Takes over a store of an earlier era. `since` has the ends of that era and of each later one. Nothing counts
    /// until the snapshot is stored, and all of this is done again if it is not.
    pub(super) fn begin_era(&mut self, archive: &dyn Archive, since: &[&Succession], ending: OwnEnding) {
        let Some(ended) = since.first() else { return };
        let void_from = since.iter().filter_map(|it| it.closing.parameters.void_from()).min();
        let commits = self.ordering.ledger().tip().commits;
        let has_opened_void = void_from.is_some_and(|from| first_plaintext_from(archive, from, commits).is_some());
        self.rewind(archive, ended, ending.had_halted);
        let kept = self.ordering.ledger().tip().commits;
        self.era_end.note_taken_back(&mut self.cx, kept..ending.frozen_commits.unwrap_or(commits).min(commits));
        self.cx.remember(Fact::Reset { last: self.ordering.ledger().last() });
        let own = self.ordering.ledger().tip();
        let agreed = ended.tip();
        if has_opened_void || (own.commits >= agreed.commits && own != agreed) {
            self.cx.restore_halt(Halt::Diverged { commits: own.commits });
        }
        self.take_snapshot();
    }

    /// Takes back the commits that a broken enclave may have forked, and promises their transactions anew.
    fn rewind(&mut self, archive: &dyn Archive, ended: &Succession, had_halted: bool) {
        let fetched = self.catch_up.fetched_commits();
        let commits = self.ordering.ledger().tip().commits;
        let planned = Rewind::plan(archive, ended, commits, self.finality.certified_commits(), fetched);
        let Some(Rewind { commits, last }) = planned.filter(|_| ended.is_resumed() || had_halted) else { return };
        self.catch_up.restore_fetched_commits(fetched.min(commits.start));
        self.ordering.rewind(self.cx.chain(), archive, last);
        let promises_again = !switched_off!(self.cx.switch(), PromiseAgain);
        for payload in commits.clone().filter(|_| promises_again).filter_map(|index| archive.transactions(index)) {
            let batch = Batch::new(transactions_to_promise_again(self.cx.chain(), &payload));
            self.submissions.promise(&mut self.cx, self.ordering.ledger(), batch);
        }
        self.cx.took(Branch::TookBackCommits);
        self.cx.notice(format!("took back {} commits that were not certified", commits.end - commits.start));
    }

    /// Returns what a member that `ended` has removed still owes its clients.
    pub fn into_unordered(mut self, archive: &dyn Archive, ended: &Succession) -> Vec<Payload> {
        self.rewind(archive, ended, self.cx.is_halted());
        self.submissions.into_unordered(self.ordering.ledger())
    }

    /// Returns a resumption without signatures. With `drops_key`, every envelope that this member has not opened
    /// becomes void.
    pub fn propose_resumption(
        mut self,
        archive: &dyn Archive,
        parameters: Genesis,
        drops_key: bool,
    ) -> Result<Succession, ResumptionError> {
        self.check_undecided()?;
        self.stored_log(archive).propose(parameters, drops_key)
    }

    /// Signs a resumption that follows the signatures of `earlier` members. The write halts this member, so that it
    /// certifies nothing later. Sync it before the signature leaves.
    pub fn sign_resumption(
        mut self,
        archive: &dyn Archive,
        proposed: &Succession,
        earlier: MemberSet,
    ) -> Result<(Write, Signature), ResumptionError> {
        self.check_undecided()?;
        self.stored_log(archive).check(proposed, earlier)?;
        self.cx.halt(Halt::Superseded);
        Ok((self.cx.take_step().write, self.cx.config().sign(&proposed.resumption())))
    }

    /// A member that has signed the members' own resumption signs no other, or both could get a quorum.
    fn check_undecided(&self) -> Result<(), ResumptionError> {
        self.freeze.agreement.decision().map_or(Ok(()), |_| Err(ResumptionError::Recovering))
    }

    fn stored_log<'a>(&'a mut self, archive: &'a dyn Archive) -> StoredLog<'a> {
        let checkpoint = self.finality.checkpoints.certified();
        StoredLog {
            ordered_key: self.ordering.run_to_last_key(self.cx.chain()),
            certified_key: checkpoint.and_then(|it| it.checkpoint.chosen_key()?.era_key()),
            chain: self.cx.chain(),
            archive,
            commits: self.ordering.ledger().tip().commits,
            opened_commits: self.opened_commits(),
            certificate: self.finality.certificates.latest(),
        }
    }
}
