//! Reads the certified log from whichever node gives it, with no gap and no repeat.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::{Error, anyhow};
use rorqual_types::Chain;
use rorqual_types::commit::CommitHeader;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use super::fault::{Fault, FaultKind};
use super::source::{Certified, NoProof, Silent, Source};
use super::survey::{self, Survey};
use super::turns::Turns;
use super::vouching::Vouchers;
use crate::files::text::printable;
use crate::remote::Remote;

const COMMIT_TIMEOUT: Duration = Duration::from_secs(60);
/// Shared among the nodes, so that each is tried about this often.
const RETRY_AFTER: Duration = Duration::from_millis(400);

/// How one try at a node ended.
enum Try {
    Read(Option<Box<Certified>>),
    Failed(Error),
    /// This other node should be faster.
    Outpaced(usize),
}

pub struct Reader {
    nodes: Vec<Remote>,
    /// Each node's latest, until it answers again.
    faults: Vec<Option<Fault>>,
    current: usize,
    source: Source,
    turns: Turns,
    /// The nodes that have failed at the next commit, or sent it without the proof of its opening.
    tried: BTreeSet<usize>,
    survey: watch::Sender<Survey>,
    /// They start with the first read, since a reader can be made outside a runtime.
    surveyors: Option<JoinSet<()>>,
}

impl Reader {
    /// There must be a node. `last` is the commit before `next`, if the caller has it.
    pub fn new(nodes: Vec<Remote>, chain: Chain, next: u64, last: Option<CommitHeader>, trusts_openings: bool) -> Self {
        Self {
            faults: vec![None; nodes.len()],
            current: 0,
            source: Source::new(chain, next, last, (!trusts_openings).then(|| Vouchers::new(nodes.len()))),
            turns: Turns::new(nodes.len()),
            tried: BTreeSet::new(),
            survey: watch::Sender::new(Survey::new(nodes.len())),
            surveyors: None,
            nodes,
        }
    }

    /// The latest era that it knows.
    pub fn chain(&self) -> &Chain {
        &self.source.chain
    }

    /// Whether the last try at each node has failed.
    pub fn is_cut_off(&self) -> bool {
        self.faults.iter().all(Option::is_some)
    }

    /// Whether a node would give the next commit, if members vouched for its opening.
    pub fn awaits_vouchers(&self) -> bool {
        self.faults.iter().flatten().any(|it| it.kind == FaultKind::Unvouched && it.commit == self.source.next)
    }

    /// What the nodes say of the log's end, for as long as this reader lives. It needs a runtime.
    pub fn survey(&mut self) -> watch::Receiver<Survey> {
        self.surveyors.get_or_insert_with(|| survey::start(&self.nodes, &self.source.chain, &self.survey));
        self.survey.subscribe()
    }

    /// Tries the nodes in turn, for as long as one may yet give it. `report` is told of each new fault.
    pub async fn next(&mut self, mut report: impl FnMut(&Fault)) -> Result<Certified, Fault> {
        loop {
            if let Some(certified) = self.step(&mut report).await? {
                return Ok(certified);
            }
        }
    }

    /// One try at one node. If it is dropped half-way, the next try connects again.
    pub async fn step(&mut self, mut report: impl FnMut(&Fault)) -> Result<Option<Certified>, Fault> {
        if self.faults[self.current].as_ref().is_none_or(|fault| fault.kind != FaultKind::Forged) {
            match self.try_current().await {
                Try::Read(certified) => {
                    self.faults[self.current] = None;
                    if let Some(certified) = &certified {
                        self.turns.note_commit(certified.ordered.byte_len());
                        self.tried.clear();
                    }
                    return Ok(certified.map(|certified| *certified));
                }
                Try::Failed(error) if error.is::<NoProof>() => {
                    // Its certificate was true, so a node that now keeps the reader waiting is behind.
                    let commits = self.source.next + 1;
                    self.survey.send_modify(|survey| survey.proved_commits = survey.proved_commits.max(commits));
                }
                Try::Outpaced(faster) => {
                    report(&self.fault(FaultKind::Away, "it is slow, and another node has the commit"));
                    self.move_to(faster);
                    return Ok(None);
                }
                Try::Failed(error) if error.downcast_ref::<Silent>().is_some_and(|silent| silent.may_be_quiet) => {
                    self.faults[self.current] = None;
                }
                Try::Failed(error) => {
                    let fault = self.fault(FaultKind::of(&error), &format!("{error:#}"));
                    if fault.kind == FaultKind::Forged {
                        self.survey.send_modify(|survey| survey.has_lied[self.current] = true);
                    }
                    if self.faults[self.current].replace(fault.clone()).is_none_or(|old| old.kind != fault.kind) {
                        report(&fault);
                    }
                    sleep(RETRY_AFTER / self.nodes.len() as u32).await;
                }
            }
        }
        self.move_to((self.current + 1) % self.nodes.len());
        let are_final = self.faults.iter().all(|fault| is_final(fault.as_ref(), self.source.next));
        match self.faults.iter().flatten().max_by_key(|fault| fault.kind).filter(|_| are_final) {
            Some(gravest) => {
                // Or a caller that tries again would spin.
                sleep(RETRY_AFTER).await;
                Err(gravest.clone())
            }
            None => Ok(None),
        }
    }

    async fn try_current(&mut self) -> Try {
        let survey = self.survey();
        let Self { nodes, faults, current, source, turns, tried, .. } = self;
        let next = source.next;
        // A follower that takes an opening without its proof could not prove it to its own readers.
        let needs_proof = (0..nodes.len())
            .filter(|node| node != current && !tried.contains(node) && !turns.has_stalled(*node))
            .any(|node| !is_final(faults[node].as_ref(), next) && survey.borrow().may_prove(node, next));
        let mut began = Instant::now();
        let find_faster = async {
            loop {
                // Even a sleep of no length takes a tick, in which a node that is always ready would go unjudged.
                if !turns.left().is_zero() {
                    sleep(turns.left()).await;
                }
                began = Instant::now();
                let is_usable = |node: usize| !is_final(faults[node].as_ref(), next);
                if let Some(faster) = turns.end(*current, next, &survey.borrow(), is_usable) {
                    return faster;
                }
            }
        };
        let outcome = tokio::select! {
            biased;
            faster = find_faster => Try::Outpaced(faster),
            read = timeout(COMMIT_TIMEOUT, source.read(nodes, &nodes[*current], needs_proof)) => match read {
                Ok(Ok(certified)) => Try::Read(certified.map(Box::new)),
                Ok(Err(error)) => Try::Failed(error),
                Err(_) => Try::Failed(anyhow!("it is too slow")),
            },
        };
        turns.note_wait(began.elapsed());
        outcome
    }

    fn move_to(&mut self, node: usize) {
        self.tried.insert(self.current);
        self.current = node;
        self.source.disconnect();
        self.turns.begin(&self.survey.borrow());
    }

    fn fault(&self, kind: FaultKind, cause: &str) -> Fault {
        Fault { node: self.nodes[self.current].to_string(), commit: self.source.next, kind, cause: printable(cause) }
    }
}

/// Whether asking that node for commit `next` again would fail in the same way.
fn is_final(fault: Option<&Fault>, next: u64) -> bool {
    fault.is_some_and(|it| it.kind == FaultKind::Forged || (it.kind > FaultKind::Away && it.commit == next))
}
