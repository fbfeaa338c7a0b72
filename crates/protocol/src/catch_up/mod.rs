//! Catching up: a member that is too far behind to pull vertices fetches the commits themselves.
//!
//! Its target is a certified checkpoint, or the start of the era. It fetches the headers up to the target, then the
//! commits from several peers, and then takes on the checkpoint's state. Nothing is taken on a peer's word: headers
//! end in a certified tip, and commits must match their headers.

mod fetch;
mod request;
mod sources;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use rorqual_types::commit::{Certificate, CommitHeader, Tip};
use rorqual_types::{MemberId, Payload, TransactionId};

use fetch::{Fetch, Target};

use crate::context::Context;
use crate::ordering::Ordering;
use crate::record::CommitRecord;
use crate::statuses::Statuses;
use crate::{Branch, CertifiedCheckpoint, Ledger};

/// A checkpoint whose floor this member has reached is used only if pulling vertices does not get there in this many Δ.
const PATIENCE_DELTAS: u64 = 10;

#[derive(Default)]
pub(crate) struct CatchUp {
    /// A checkpoint that was ahead of the output when it came, after the time at which a fetch of it begins.
    candidate: Option<(u64, Arc<CertifiedCheckpoint>)>,
    /// While a fetch runs, nothing else appends to the log.
    fetch: Option<Fetch>,
    /// The log's length after the last commit that was fetched. All commits up to there are certified.
    fetched_commits: u64,
}

impl CatchUp {
    pub fn is_fetching(&self) -> bool {
        self.fetch.is_some()
    }

    pub fn fetched_commits(&self) -> u64 {
        self.fetched_commits
    }

    pub fn restore_fetched_commits(&mut self, commits: u64) {
        self.fetched_commits = commits;
    }

    /// Considers a checkpoint that is ahead of the output as a target.
    pub fn on_checkpoint(&mut self, cx: &mut Context, ordering: &Ordering, certified: Arc<CertifiedCheckpoint>) {
        let position = certified.checkpoint.position();
        if let Some(fetch) = &mut self.fetch {
            // Peers may have dropped what the older target needs. To change for no reason would chase the tip for ever.
            if fetch.ends_before(position) && fetch.is_stuck(cx) {
                fetch.retarget(certified.into());
                cx.took(Branch::ChangedCatchUpTarget);
            }
            return;
        }
        let is_far = ordering.output() < certified.checkpoint.order.progress.floor
            || !ordering.ledger().has_whole_window(cx.chain().genesis());
        let due_us = if is_far { cx.now_us() } else { cx.after_deltas(PATIENCE_DELTAS) };
        match &mut self.candidate {
            Some((_, held)) if held.checkpoint.position() >= position || !is_far => {}
            candidate => *candidate = Some((due_us, certified)),
        }
    }

    /// Returns the candidate if the output has reached it without a fetch.
    pub fn take_reached_checkpoint(&mut self, ordering: &Ordering) -> Option<Arc<CertifiedCheckpoint>> {
        let reached = self.candidate.take_if(|(_, certified)| certified.checkpoint.position() <= ordering.output());
        reached.map(|(_, certified)| certified)
    }

    /// Begins a fetch if the wait for the candidate is over, or if the log ends before this era.
    pub fn begin_if_due(&mut self, cx: &mut Context, ledger: &Ledger) {
        let next = ledger.tip().commits;
        if let Some((_, certified)) = self.candidate.take_if(|(due_us, _)| cx.is_due(*due_us)) {
            self.fetch = Some(Fetch::new(certified.into(), next));
        }
        if let Some(began) = cx.chain().succession().filter(|_| !ledger.has_reached_era()) {
            let target = Target { tip: began.tip(), window_commit: began.closing.window_commit, checkpoint: None };
            self.fetch.get_or_insert_with(|| Fetch::new(target, next));
        }
    }

    /// Returns the next range of commits, once it has arrived. The caller must append them to the log.
    pub fn take_commits(&mut self) -> Option<Vec<CommitRecord>> {
        let commits = self.fetch.as_mut()?.take_commits()?;
        self.fetched_commits = commits.last()?.header.index + 1;
        Some(commits)
    }

    /// Returns the certificate that came with the headers, once the log has reached it.
    pub fn take_certificate(&mut self, ledger: &Ledger) -> Option<Certificate<Tip>> {
        self.fetch.as_mut()?.take_certificate(ledger.tip())
    }

    /// Ends the fetch if the log has reached its target, and returns that target. Otherwise asks for what is missing.
    pub fn poll(&mut self, cx: &mut Context, ledger: &Ledger, statuses: &Statuses) -> Option<Target> {
        if let Some(fetch) = self.fetch.take_if(|fetch| fetch.is_reached_by(ledger.tip())) {
            return Some(fetch.into_target());
        }
        self.fetch.as_mut()?.poll(cx, statuses);
        None
    }

    pub fn on_headers(
        &mut self,
        cx: &mut Context,
        ledger: &Ledger,
        from: MemberId,
        headers: Vec<CommitHeader>,
        certificate: Option<Certificate<Tip>>,
    ) {
        if let Some(fetch) = &mut self.fetch {
            fetch.on_headers(cx, ledger.tip(), from, headers, certificate);
        }
    }

    pub fn on_commits(
        &mut self,
        cx: &mut Context,
        from: MemberId,
        first: u64,
        ids: &[TransactionId],
        payload: &Payload,
    ) {
        if let Some(fetch) = &mut self.fetch {
            fetch.on_commits(cx, from, first, ids, payload);
        }
    }

    pub fn on_pruned(&mut self, cx: &Context, from: MemberId, first_commit: u64) {
        if let Some(fetch) = &mut self.fetch {
            fetch.on_pruned(cx, from, first_commit);
        }
    }
}
