//! Reads the certified log from whichever node gives it, with no gap and no repeat.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::{Result, anyhow};
use rorqual_types::Chain;
use rorqual_types::commit::CommitHeader;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::source::{Certified, NoProof, Silent, Source};
use super::survey::{self, Survey};
use super::vouching::Vouchers;
use crate::failover::{Failover, Failure, Outpaced};
use crate::fault::{Fault, FaultKind};
use crate::remote::Remote;
use crate::retry::MAX_BACKOFF;

const COMMIT_TIMEOUT: Duration = Duration::from_secs(60);

/// Yields the commits of the certified log in order, each checked against the genesis.
pub struct Reader {
    nodes: Vec<Remote>,
    failover: Failover,
    /// Any stream that it has open is from the failover's current node.
    source: Source,
    /// These nodes have failed at the next commit, or sent it without the proof of its opening.
    tried: BTreeSet<usize>,
    survey: watch::Sender<Survey>,
    /// These tasks keep `survey` up to date. They start with the first read, since a reader can be made outside a
    /// runtime.
    pollers: Option<JoinSet<()>>,
}

impl Reader {
    /// Makes a reader that starts at commit `next`. There must be a node. `last` is the commit before `next`, if the
    /// caller has it.
    pub fn new(nodes: Vec<Remote>, chain: Chain, next: u64, last: Option<CommitHeader>, trusts_openings: bool) -> Self {
        Self {
            failover: Failover::new(nodes.len()).reading_from(next),
            source: Source::new(chain, next, last, (!trusts_openings).then(|| Vouchers::new(nodes.len()))),
            tried: BTreeSet::new(),
            survey: watch::Sender::new(Survey::new(nodes.len())),
            pollers: None,
            nodes,
        }
    }

    /// Returns the latest era that the reader knows.
    pub fn chain(&self) -> &Chain {
        &self.source.chain
    }

    /// Returns whether the last try at each node has failed.
    pub fn is_cut_off(&self) -> bool {
        self.failover.have_all_failed()
    }

    /// Returns whether a node would give the next commit, if members vouched for its opening.
    pub fn awaits_vouchers(&self) -> bool {
        self.failover.failures().any(|(_, it)| it.kind == FaultKind::Unvouched && it.commit == self.source.next)
    }

    /// Returns what the nodes say of the log's end, kept up to date while this reader lives. It needs a runtime.
    pub fn survey(&mut self) -> watch::Receiver<Survey> {
        self.pollers.get_or_insert_with(|| survey::start(&self.nodes, &self.source.chain, &self.survey));
        self.survey.subscribe()
    }

    /// Returns the next commit, trying the nodes for as long as one may yet give it. `report` is told of each new
    /// fault.
    pub async fn next(&mut self, mut report: impl FnMut(&Fault)) -> Result<Certified, Fault> {
        loop {
            if let Some(certified) = self.step(&mut report).await? {
                return Ok(certified);
            }
        }
    }

    /// Makes one try at one node. It fails with the gravest fault once every node has failed permanently. If it is
    /// dropped half-way, the next try connects again.
    pub async fn step(&mut self, mut report: impl FnMut(&Fault)) -> Result<Option<Certified>, Fault> {
        match self.failover.select().await {
            Some(node) => match self.read_from(node).await {
                Ok(Ok(certified)) => {
                    self.failover.succeed();
                    if let Some(certified) = &certified {
                        self.failover.note_commit(certified.ordered.byte_len());
                        self.tried.clear();
                    }
                    return Ok(certified);
                }
                Ok(Err(error)) => self.leave_after(node, &error).iter().for_each(&mut report),
                Err(Outpaced(faster)) => {
                    let cause = "it is slow, and another node has the commit".into();
                    report(&self.fault(node, &Failure { kind: FaultKind::Transient, cause, commit: self.source.next }));
                    self.disconnect(node);
                    self.failover.switch_to(faster);
                    return Ok(None);
                }
            },
            // Every node has lied. Without a pause, a caller that tries again would spin.
            None => sleep(MAX_BACKOFF).await,
        }
        let gravest = self.failover.failures().max_by_key(|(_, failure)| failure.kind);
        match gravest.filter(|_| self.failover.is_exhausted()) {
            Some((node, failure)) => Err(self.fault(node, failure)),
            None => Ok(None),
        }
    }

    async fn read_from(&mut self, node: usize) -> Result<Result<Option<Certified>>, Outpaced> {
        let survey = self.survey();
        let Self { nodes, failover, source, tried, .. } = self;
        if let Some(later) = survey.borrow().chain.as_ref().filter(|it| it.era() > source.chain.era()) {
            source.chain = Chain::clone(later);
        }
        // A follower that takes an opening without its proof could not prove it to its own readers.
        let needs_proof = (0..nodes.len())
            .filter(|other| *other != node && !tried.contains(other) && !failover.has_stalled(*other))
            .any(|other| failover.is_usable(other) && survey.borrow().may_prove(other, source.next));
        let read = timeout(COMMIT_TIMEOUT, source.read(nodes, &nodes[node], needs_proof));
        let read = failover.unless_outpaced(&|| survey.borrow().offers(), read).await?;
        Ok(read.unwrap_or_else(|_| Err(anyhow!("it is too slow"))))
    }

    /// Moves on from `node`, whose read has ended with `error`. Returns a fault if there is a new one to report.
    fn leave_after(&mut self, node: usize, error: &anyhow::Error) -> Option<Fault> {
        self.disconnect(node);
        if error.is::<NoProof>() {
            // Its certificate was valid, so a node that now keeps the reader waiting is behind.
            let commits = self.source.next + 1;
            self.survey.send_modify(|survey| survey.proved_commits = survey.proved_commits.max(commits));
            self.failover.move_on();
            return None;
        }
        if error.downcast_ref::<Silent>().is_some_and(|silent| silent.may_be_quiet) {
            self.failover.succeed();
            self.failover.move_on();
            return None;
        }
        let is_new = self.failover.fail(error);
        let failure = self.failover.failure(node)?;
        if failure.kind == FaultKind::Forged {
            self.survey.send_modify(|survey| survey.has_lied[node] = true);
        }
        is_new.then(|| self.fault(node, failure))
    }

    fn disconnect(&mut self, node: usize) {
        self.tried.insert(node);
        self.source.disconnect();
    }

    fn fault(&self, node: usize, failure: &Failure) -> Fault {
        let Failure { kind, cause, commit } = failure.clone();
        Fault { node: self.nodes[node].to_string(), commit, kind, cause }
    }
}
