//! Reads one node's stream of the certified log, and checks it commit by commit.

use std::collections::VecDeque;
use std::time::Duration;

use anyhow::{Context, Result};
use bytes::BytesMut;
use rorqual_protocol::opening_proof::OpeningProof;
use rorqual_types::commit::{Certificate, CommitHeader, Tip};
use rorqual_types::envelope::Plaintexts;
use rorqual_types::{Chain, Payload, TransactionId};
use tokio::time::timeout;

use super::frame::{CERTIFIED_V1, CERTIFIED_V2, Frame, check_transactions, has_envelope};
use super::vouching::Vouchers;
use crate::changes::{fetch_changes, fetch_changes_from_all};
use crate::commit::ServedCommit;
use crate::fault::Forged;
use crate::remote::{Remote, Stream};

/// A node that sends nothing for this long has failed, since it sends several keep-alives in this time.
const SILENCE: Duration = Duration::from_secs(5);
const OUT_OF_ORDER: Forged = Forged("its frames are out of order");

/// A commit that has been checked.
pub struct Certified {
    pub header: CommitHeader,
    pub ids: Vec<TransactionId>,
    /// These are the transactions as they were ordered, with sealed ones in their envelopes.
    pub ordered: Payload,
    /// It is present exactly if the commit has a sealed transaction.
    pub opening: Option<Plaintexts>,
    /// It is `None` if there is no opening, or if that was taken on vouchers or on the node's word.
    pub opening_proof: Option<OpeningProof>,
    /// This is the commit as clients see it, with plaintexts in place of envelopes.
    pub opened: ServedCommit,
    /// It is present if this commit is the last of a certified run.
    pub certificate: Option<Certificate<Tip>>,
}

#[derive(Debug, thiserror::Error)]
#[error("it has sent nothing for {SILENCE:?}")]
pub(super) struct Silent {
    /// The first format has no keep-alive, so there a quiet log is silent too.
    pub may_be_quiet: bool,
}

#[derive(Debug, thiserror::Error)]
#[error("it has no proof of the opening")]
pub(super) struct NoProof;

/// An open stream from one node.
struct Frames {
    stream: Stream,
    /// These bytes have arrived and are not yet decoded.
    buffer: BytesMut,
    /// It is true if the node sends the second format.
    has_proofs: bool,
    /// These headers of the current run are checked, and await their transactions.
    headers: VecDeque<CommitHeader>,
    /// The current run's certificate is kept until its last commit is returned.
    certificate: Option<Certificate<Tip>>,
}

impl Frames {
    async fn next(&mut self) -> Result<Frame> {
        loop {
            if let Some(frame) = Frame::take(&mut self.buffer)? {
                return Ok(frame);
            }
            let chunk = timeout(SILENCE, self.stream.chunk()).await;
            let chunk = chunk.map_err(|_| Silent { may_be_quiet: !self.has_proofs })?.context("the log broke off")?;
            self.buffer.extend_from_slice(&chunk.context("it is stopping")?);
        }
    }
}

/// Holds the reader's place in the log, and the stream that goes on from there.
pub(super) struct Source {
    /// This is the latest era that any node has proved.
    pub chain: Chain,
    /// This is the index of the next commit to return.
    pub next: u64,
    /// This is the header of commit `next - 1`, if that is known.
    last: Option<CommitHeader>,
    /// A read takes the stream out and puts it back only between commits, so a half-read stream is never used again.
    frames: Option<Frames>,
    /// It is true once every node has been asked for the changes of members.
    has_asked_all: bool,
    /// These confirm an opening that comes without a proof. It is `None` if the node's word is taken for that.
    vouchers: Option<Vouchers>,
}

impl Source {
    pub fn new(chain: Chain, next: u64, last: Option<CommitHeader>, vouchers: Option<Vouchers>) -> Self {
        Self { chain, next, last, frames: None, has_asked_all: false, vouchers }
    }

    pub fn disconnect(&mut self) {
        self.frames = None;
    }

    async fn connect(&mut self, nodes: &[Remote], node: &Remote) -> Result<Frames> {
        if !self.has_asked_all {
            self.chain = fetch_changes_from_all(nodes, &self.chain).await;
            self.has_asked_all = true;
        }
        self.chain = fetch_changes(node, &self.chain).await?;
        let accept = format!("{CERTIFIED_V2}, {CERTIFIED_V1}");
        let stream = node.stream(&format!("/v1/certified?from={}", self.next), &accept).await?;
        let has_proofs = stream.is_of_type(CERTIFIED_V2);
        Ok(Frames { stream, has_proofs, buffer: BytesMut::new(), headers: VecDeque::new(), certificate: None })
    }

    /// Returns the next commit from `node`, or `None` if that says that it has nothing yet. With `needs_proof`, an
    /// opening without its proof is an error. After an error, or if this is dropped half-way, the next call connects
    /// again.
    pub async fn read(&mut self, nodes: &[Remote], node: &Remote, needs_proof: bool) -> Result<Option<Certified>> {
        let mut frames = match self.frames.take() {
            Some(frames) => frames,
            None => self.connect(nodes, node).await?,
        };
        let frame = match frames.next().await? {
            Frame::KeepAlive => {
                self.frames = Some(frames);
                return Ok(None);
            }
            Frame::Run(run) if frames.headers.is_empty() => {
                if run.check(&self.chain, self.next, self.last.as_ref()).is_err() {
                    self.chain = fetch_changes(node, &self.chain).await?;
                    run.check(&self.chain, self.next, self.last.as_ref())?;
                }
                frames.headers = run.headers.into();
                frames.certificate = Some(run.certificate);
                frames.next().await?
            }
            frame => frame,
        };
        let header = frames.headers.pop_front().ok_or(OUT_OF_ORDER)?;
        let Frame::Transactions(ordered) = frame else { return Err(OUT_OF_ORDER.into()) };
        let ids = check_transactions(&header, &ordered)?;

        let mut opened = ServedCommit::new(&header, ordered.clone());
        let mut opening = None;
        let mut opening_proof = None;
        if has_envelope(&ordered) {
            let Frame::Opening(plaintexts) = frames.next().await? else { return Err(OUT_OF_ORDER.into()) };
            opened = opened.opened(&plaintexts).ok_or(Forged("its opening does not fit its envelopes"))?;
            if frames.has_proofs {
                let Frame::OpeningProof(proof) = frames.next().await? else { return Err(OUT_OF_ORDER.into()) };
                opening_proof = proof;
            }
            match (&opening_proof, &mut self.vouchers) {
                (Some(proof), _) => self.check_opening(node, proof, &plaintexts).await?,
                (None, Some(_)) if needs_proof => return Err(NoProof.into()),
                (None, Some(vouchers)) => vouchers.confirm(nodes, &self.chain, header.index, &plaintexts).await?,
                (None, None) => {}
            }
            opening = Some(plaintexts);
        }
        let certificate = frames.certificate.take_if(|_| frames.headers.is_empty());
        self.frames = Some(frames);
        self.next = header.tip().commits;
        self.last = Some(header);
        Ok(Some(Certified { header, ids, ordered, opening, opening_proof, opened, certificate }))
    }

    async fn check_opening(&mut self, node: &Remote, proof: &OpeningProof, plaintexts: &Plaintexts) -> Result<()> {
        if proof.era > self.chain.era() {
            self.chain = fetch_changes(node, &self.chain).await?;
        }
        let forged = Forged("its sealed transactions open to something else than f+1 members have signed");
        Ok(proof.proves(&self.chain, self.next, plaintexts).then_some(()).ok_or(forged)?)
    }
}
