//! The certified log as an application reads it.

use std::fmt;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use rorqual_api::certified::{Certified, Fault, Reader};
use rorqual_types::{Digest, transaction_id};

use crate::Error;
use crate::endpoints::Endpoints;
use crate::known::Known;

type Reading = BoxFuture<'static, (Reader, Result<Certified, Fault>)>;

/// The certified log, in order, with no gap and no repeat. Only what the committee has signed comes out of it.
pub struct Log {
    /// The read under way is kept here, so that a caller who stops waiting loses nothing.
    reading: Reading,
    endpoints: Arc<Endpoints>,
    known: Arc<Known>,
    /// The first commit must follow this digest. It is `None` once that commit has come.
    previous: Option<Digest>,
    /// Once it is set, every call fails with it.
    diverged: Option<Error>,
}

impl fmt::Debug for Log {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Log").finish_non_exhaustive()
    }
}

/// Starts to read the next commit, and hands the reader back with the outcome.
fn read(mut reader: Reader, endpoints: Arc<Endpoints>) -> Reading {
    Box::pin(async move {
        let report = |fault: &Fault| {
            tracing::warn!("{fault}");
            endpoints.note_fault(fault);
        };
        let next = reader.next(report).await;
        (reader, next)
    })
}

impl Log {
    pub(crate) fn new(endpoints: Arc<Endpoints>, known: Arc<Known>, reader: Reader, previous: Option<Digest>) -> Self {
        Self { reading: read(reader, Arc::clone(&endpoints)), endpoints, known, previous, diverged: None }
    }

    /// Waits for the next commit, for as long as any node may yet give it, so also while all are down.
    ///
    /// It is cancel safe: in `select!` or under a timeout, no commit is lost. After an error, another call asks for the
    /// same commit again, but never from a node that has lied.
    pub async fn next(&mut self) -> Result<Commit, Error> {
        if let Some(diverged) = &self.diverged {
            return Err(diverged.clone());
        }
        let (reader, next) = (&mut self.reading).await;
        self.known.learn(reader.chain());
        self.reading = read(reader, Arc::clone(&self.endpoints));
        let commit = next.map_err(|fault| Error::of_node(fault.kind, fault.to_string()))?.opened;
        if self.previous.take().is_some_and(|previous| previous != commit.previous) {
            return Err(self.diverged.insert(Error::diverged(commit.index)).clone());
        }
        Ok(Commit(commit))
    }
}

/// One entry of the log.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Commit(rorqual_api::commit::ServedCommit);

impl Commit {
    /// Returns the commit's place in the log, from 0.
    pub fn index(&self) -> u64 {
        self.0.index
    }

    /// Returns a digest that covers this commit and all before it.
    pub fn digest(&self) -> [u8; 32] {
        self.0.digest.0
    }

    /// Returns the commit's Unix time, which is the same at every member and never goes back.
    pub fn timestamp_ms(&self) -> u64 {
        self.0.timestamp_ms
    }

    /// Returns the transactions in order, with sealed ones opened. Changes of members and envelopes that did not open
    /// are left out, so there may be none.
    pub fn transactions(&self) -> impl Iterator<Item = Transaction<'_>> {
        self.0.for_applications().map(|(position, bytes)| Transaction {
            position: position as u32,
            bytes,
            envelope: self.0.sealed_at(position).map(|sealed| sealed.id),
        })
    }
}

/// One transaction of a commit. Any client can have any bytes ordered, so an application must pass over those that it
/// cannot read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Transaction<'a> {
    /// This is its place in the commit, as a [`Receipt`](crate::Receipt) gives it.
    pub position: u32,
    /// These are the bytes that were submitted, or the plaintext of a sealed transaction.
    pub bytes: &'a [u8],
    envelope: Option<Digest>,
}

impl Transaction<'_> {
    /// Returns whether it was ordered in an envelope.
    pub fn was_sealed(&self) -> bool {
        self.envelope.is_some()
    }

    /// Returns the SHA-256 of what was submitted, which for a sealed transaction is the envelope.
    pub fn id(&self) -> [u8; 32] {
        self.envelope.unwrap_or_else(|| transaction_id(self.bytes)).0
    }
}
