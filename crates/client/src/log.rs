use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use futures_util::future::BoxFuture;
use rorqual_api::certified::{Certified, Fault, FaultKind, Reader};
use rorqual_types::{Digest, transaction_id};

use crate::members::Members;
use crate::{Client, Error};

type Reading = BoxFuture<'static, (Reader, Result<Certified, Fault>)>;

/// The certified log, in order, with no gap and no repeat. Only what the committee has signed comes out of it.
pub struct Log {
    /// Kept here, so that a caller who stops waiting loses nothing.
    reading: Reading,
    client: Client,
    /// What the first commit must follow.
    previous: Option<Digest>,
    diverged: Option<Error>,
}

impl fmt::Debug for Log {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Log").finish_non_exhaustive()
    }
}

fn read(mut reader: Reader, members: Arc<Members>) -> Reading {
    Box::pin(async move {
        let report = |fault: &Fault| {
            tracing::warn!("{fault}");
            for member in members.all.iter().filter(|member| member.remote.to_string() == fault.node) {
                member.has_lied.fetch_or(fault.kind == FaultKind::Forged, Ordering::Relaxed);
            }
        };
        let next = reader.next(report).await;
        (reader, next)
    })
}

impl Log {
    pub(crate) fn new(client: Client, reader: Reader, previous: Option<Digest>) -> Self {
        Self { reading: read(reader, Arc::clone(&client.members)), client, previous, diverged: None }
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
        self.client.learn(reader.chain());
        self.reading = read(reader, Arc::clone(&self.client.members));
        let commit = next.map_err(|fault| Error::of_node(fault.kind, fault.to_string()))?.opened;
        if self.previous.take().is_some_and(|previous| previous != commit.previous) {
            return Err(self.diverged.insert(Error::diverged(commit.index)).clone());
        }
        Ok(Commit(commit))
    }
}

/// One entry of the log.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Commit(rorqual_api::commit::Commit);

impl Commit {
    /// Its place in the log, from 0.
    pub fn index(&self) -> u64 {
        self.0.index
    }

    /// It covers this commit and all before it.
    pub fn digest(&self) -> [u8; 32] {
        self.0.digest.0
    }

    /// Unix time, the same at every member. It never goes back.
    pub fn timestamp_ms(&self) -> u64 {
        self.0.timestamp_ms
    }

    /// In order, with sealed ones opened. Changes of members and envelopes that did not open are left out, so there
    /// may be none.
    pub fn transactions(&self) -> impl Iterator<Item = Transaction<'_>> {
        self.0.for_applications().map(|(position, bytes)| Transaction {
            position: position as u32,
            bytes,
            envelope: self.0.sealed_at(position).map(|sealed| sealed.id),
        })
    }
}

/// Any client can have any bytes ordered, so an application must pass over those that it cannot read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Transaction<'a> {
    /// Its place in the commit, as a [`Receipt`](crate::Receipt) gives it.
    pub position: u32,
    /// What was submitted, or the plaintext of what was sealed.
    pub bytes: &'a [u8],
    envelope: Option<Digest>,
}

impl Transaction<'_> {
    /// Whether it was ordered in an envelope.
    pub fn was_sealed(&self) -> bool {
        self.envelope.is_some()
    }

    /// The SHA-256 of what was submitted, which for a sealed one is the envelope.
    pub fn id(&self) -> [u8; 32] {
        self.envelope.unwrap_or_else(|| transaction_id(self.bytes)).0
    }
}
