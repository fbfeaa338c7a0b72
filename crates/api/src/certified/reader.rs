//! Reads the certified log from whichever node gives it, with no gap and no repeat.

use std::collections::VecDeque;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use bytes::BytesMut;
use rorqual_types::commit::{Certificate, CommitHeader, Tip};
use rorqual_types::envelope::Plaintexts;
use rorqual_types::{Chain, Payload, TransactionId};
use tokio::time::{sleep, timeout};

use super::fault::{Fault, FaultKind};
use super::frame::{CERTIFIED_V1, Forged, Frame, Run, check_transactions, has_envelope};
use super::vouching::Vouchers;
use crate::changes::{fetch_changes, fetch_changes_from_all};
use crate::commit::Commit;
use crate::remote::{Remote, Stream};

/// A node that withholds the log looks like a quiet log, so after this long the next one is asked.
const SILENCE: Duration = Duration::from_secs(5);
const COMMIT_TIMEOUT: Duration = Duration::from_secs(60);
/// Shared among the nodes, so that each is tried about this often.
const RETRY_AFTER: Duration = Duration::from_millis(400);
const OUT_OF_ORDER: Forged = Forged("its frames are out of order");

/// A commit that has been checked.
pub struct Certified {
    pub header: CommitHeader,
    pub ids: Vec<TransactionId>,
    /// As they were ordered, in their envelopes.
    pub ordered: Payload,
    pub opening: Option<Plaintexts>,
    pub opened: Commit,
    /// If one ends with this commit.
    pub certificate: Option<Certificate<Tip>>,
}

struct Source {
    stream: Stream,
    buffer: BytesMut,
    /// Checked, and awaiting their transactions.
    headers: VecDeque<CommitHeader>,
    certificate: Option<Certificate<Tip>>,
}

#[derive(Debug, thiserror::Error)]
#[error("it is silent")]
struct Silent;

impl Source {
    async fn frame(&mut self) -> Result<Frame> {
        loop {
            if let Some(frame) = Frame::take(&mut self.buffer)? {
                return Ok(frame);
            }
            let chunk = timeout(SILENCE, self.stream.chunk()).await;
            let chunk = chunk.map_err(|_| Silent)?.context("the log broke off")?;
            self.buffer.extend_from_slice(&chunk.context("it is stopping")?);
        }
    }
}

pub struct Reader {
    nodes: Vec<Remote>,
    /// Each node's latest, until it answers again.
    faults: Vec<Option<Fault>>,
    current: usize,
    source: Option<Source>,
    chain: Chain,
    has_asked_all: bool,
    next: u64,
    last: Option<CommitHeader>,
    /// `None` if a node's own opening is trusted.
    vouchers: Option<Vouchers>,
}

impl Reader {
    /// There must be a node. `last` is the commit before `next`, if the caller has it.
    pub fn new(nodes: Vec<Remote>, chain: Chain, next: u64, last: Option<CommitHeader>, trusts_openings: bool) -> Self {
        let (faults, vouchers) = (vec![None; nodes.len()], (!trusts_openings).then(|| Vouchers::new(nodes.len())));
        Self { nodes, faults, current: 0, source: None, chain, has_asked_all: false, next, last, vouchers }
    }

    /// The latest era that it knows.
    pub fn chain(&self) -> &Chain {
        &self.chain
    }

    /// Whether the last try at each node has failed.
    pub fn is_cut_off(&self) -> bool {
        self.faults.iter().all(Option::is_some)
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
            match timeout(COMMIT_TIMEOUT, self.read()).await.unwrap_or_else(|_| Err(anyhow!("it is too slow"))) {
                Ok(certified) => {
                    self.faults[self.current] = None;
                    return Ok(Some(certified));
                }
                Err(error) if error.is::<Silent>() => self.faults[self.current] = None,
                Err(error) => {
                    let (node, kind) = (self.nodes[self.current].to_string(), FaultKind::of(&error));
                    let fault = Fault { node, commit: self.next, kind, cause: format!("{error:#}") };
                    if self.faults[self.current].replace(fault.clone()).is_none_or(|old| old.kind != kind) {
                        report(&fault);
                    }
                    sleep(RETRY_AFTER / self.nodes.len() as u32).await;
                }
            }
        }
        self.current = (self.current + 1) % self.nodes.len();
        let is_final =
            |it: &Fault| it.kind == FaultKind::Forged || (it.kind > FaultKind::Away && it.commit == self.next);
        let are_final = self.faults.iter().all(|fault| fault.as_ref().is_some_and(is_final));
        match self.faults.iter().flatten().max_by_key(|fault| fault.kind).filter(|_| are_final) {
            Some(gravest) => {
                // Or a caller that tries again would spin.
                sleep(RETRY_AFTER).await;
                Err(gravest.clone())
            }
            None => Ok(None),
        }
    }

    async fn learn_changes(&mut self) -> Result<()> {
        self.chain = fetch_changes(&self.nodes[self.current], &self.chain).await?;
        Ok(())
    }

    async fn connect(&mut self) -> Result<Source> {
        if !self.has_asked_all {
            (self.chain, self.has_asked_all) = (fetch_changes_from_all(&self.nodes, &self.chain).await, true);
        }
        self.learn_changes().await?;
        let path = format!("/v1/certified?from={}", self.next);
        let stream = timeout(2 * SILENCE, self.nodes[self.current].stream(&path, CERTIFIED_V1)).await;
        let stream = stream.context("it does not answer")??;
        Ok(Source { stream, buffer: BytesMut::new(), headers: VecDeque::new(), certificate: None })
    }

    async fn read(&mut self) -> Result<Certified> {
        let mut source = match self.source.take() {
            Some(source) => source,
            None => self.connect().await?,
        };
        if source.headers.is_empty() {
            let Frame::Run(run) = source.frame().await? else { return Err(OUT_OF_ORDER.into()) };
            if run.check(&self.chain, self.next, self.last.as_ref()).is_err() {
                self.learn_changes().await?;
                run.check(&self.chain, self.next, self.last.as_ref())?;
            }
            let Run { headers, certificate } = run;
            (source.headers, source.certificate) = (headers.into(), Some(certificate));
        }
        let header = source.headers.pop_front().ok_or(OUT_OF_ORDER)?;
        let Frame::Transactions(ordered) = source.frame().await? else { return Err(OUT_OF_ORDER.into()) };
        let ids = check_transactions(&header, &ordered)?;

        let (mut opened, mut opening) = (Commit::new(&header, ordered.clone()), None);
        if has_envelope(&ordered) {
            let Frame::Opening(plaintexts) = source.frame().await? else { return Err(OUT_OF_ORDER.into()) };
            opened = opened.opened(&plaintexts).ok_or(Forged("its opening does not fit its envelopes"))?;
            if let Some(vouchers) = &mut self.vouchers {
                vouchers.confirm(&self.nodes, &self.chain, header.index, &plaintexts).await?;
            }
            opening = Some(plaintexts);
        }
        let certificate = source.certificate.take_if(|_| source.headers.is_empty());
        (self.source, self.next, self.last) = (Some(source), header.tip().commits, Some(header));
        Ok(Certified { header, ids, ordered, opening, opened, certificate })
    }
}
