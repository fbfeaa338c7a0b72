//! Encodes a commit as clients get it: as a line of JSON, or in one of two binary forms.

use bytes::{Buf, BufMut, Bytes, BytesMut};
use rorqual_types::change::is_change;
use rorqual_types::commit::CommitHeader;
use rorqual_types::envelope::{Plaintexts, is_envelope};
use rorqual_types::limits::{MAX_COMMIT_BYTES, MAX_COMMIT_TRANSACTIONS};
use rorqual_types::{Digest, Payload, PayloadError, TransactionId, transaction_id};

/// These `Accept` values choose a binary form of `/v1/commits`. Only the second says which transactions were sealed.
pub const BINARY_COMMITS_V1: &str = "application/vnd.rorqual.commits.v1";
pub const BINARY_COMMITS_V2: &str = "application/vnd.rorqual.commits.v2";
pub const JSON_LINES: &str = "application/x-ndjson";

/// A transaction that was ordered in an envelope.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sealed {
    pub position: u32,
    /// It is true if the envelope did not open. A payload cannot hold an empty transaction, so the envelope stays in
    /// it.
    pub is_void: bool,
    /// This is the id of the envelope, and not of its plaintext.
    pub id: TransactionId,
}

/// One commit as a client reads it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ServedCommit {
    pub index: u64,
    pub digest: Digest,
    pub previous: Digest,
    pub timestamp_ms: u64,
    pub transactions: Payload,
    /// These are in ascending order of position.
    pub sealed: Vec<Sealed>,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum CommitError {
    #[error("a commit claims {0} bytes; the limit is {MAX_COMMIT_BYTES}")]
    TooLarge(usize),
    #[error("a commit claims {claimed} transactions and has {found}")]
    Count { claimed: usize, found: usize },
    #[error("a commit's list of sealed transactions is malformed")]
    Sealed,
    #[error(transparent)]
    Payload(#[from] PayloadError),
}

impl ServedCommit {
    /// In the second binary form, this many bytes come before the list of sealed transactions.
    const PREFIX_BYTES: usize = 92;
    const SEALED_BYTES: usize = 37;

    pub fn new(header: &CommitHeader, transactions: Payload) -> Self {
        let CommitHeader { index, previous, timestamp_ms, .. } = *header;
        Self { index, digest: header.digest(), previous, timestamp_ms, transactions, sealed: Vec::new() }
    }

    /// Puts each plaintext in the place of its envelope. Returns `None` if their numbers differ.
    pub fn opened(self, plaintexts: &Plaintexts) -> Option<Self> {
        let mut plaintexts = plaintexts.iter();
        let mut sealed = Vec::new();
        let mut transactions = Vec::new();
        for (position, mut transaction) in (0..).zip(self.transactions.iter()) {
            if is_envelope(transaction) {
                let plaintext = plaintexts.next()?;
                sealed.push(Sealed { position, is_void: plaintext.is_none(), id: transaction_id(transaction) });
                transaction = plaintext.unwrap_or(transaction);
            }
            transactions.push(transaction);
        }
        let transactions = Payload::from_transactions(transactions).ok().filter(|_| plaintexts.next().is_none())?;
        Some(Self { transactions, sealed, ..self })
    }

    /// Returns the transactions that an application is to run, each with its position: all but void envelopes and
    /// changes of members.
    pub fn for_applications(&self) -> impl Iterator<Item = (usize, &[u8])> {
        let runs = |position, bytes| self.sealed_at(position).map_or_else(|| !is_change(bytes), |it| !it.is_void);
        self.transactions.iter().enumerate().filter(move |(position, bytes)| runs(*position, bytes))
    }

    pub fn sealed_at(&self, position: usize) -> Option<&Sealed> {
        self.sealed.get(self.sealed.binary_search_by_key(&position, |sealed| sealed.position as usize).ok()?)
    }

    /// Returns the bytes that come before the payload in a binary form. `lists_sealed` chooses the second form.
    pub fn binary_prefix(&self, lists_sealed: bool) -> Bytes {
        debug_assert!(self.sealed.is_sorted_by(|first, second| first.position < second.position));
        let mut prefix = Vec::with_capacity(Self::PREFIX_BYTES);
        prefix.put_u64(self.index);
        prefix.put_slice(&self.digest.0);
        prefix.put_slice(&self.previous.0);
        prefix.put_u64(self.timestamp_ms);
        prefix.put_u32(self.transactions.count() as u32);
        prefix.put_u32(self.transactions.byte_len() as u32);
        if lists_sealed {
            prefix.put_u32(self.sealed.len() as u32);
            for Sealed { position, is_void, id } in &self.sealed {
                prefix.put_u32(*position);
                prefix.put_u8((*is_void).into());
                prefix.put_slice(&id.0);
            }
        }
        prefix.into()
    }

    /// Takes the first commit off a stream in the second binary form, without a copy. Returns `None` if more bytes are
    /// needed.
    pub fn take_binary(stream: &mut BytesMut) -> Result<Option<Self>, CommitError> {
        let Some(mut prefix) = stream.get(..Self::PREFIX_BYTES) else { return Ok(None) };
        let index = prefix.get_u64();
        let mut digest = Digest::default();
        let mut previous = Digest::default();
        prefix.copy_to_slice(&mut digest.0);
        prefix.copy_to_slice(&mut previous.0);
        let timestamp_ms = prefix.get_u64();
        let claimed = prefix.get_u32() as usize;
        let bytes = prefix.get_u32() as usize;
        if bytes > MAX_COMMIT_BYTES {
            return Err(CommitError::TooLarge(bytes));
        }
        let sealed_count = Some(prefix.get_u32() as usize).filter(|count| *count <= MAX_COMMIT_TRANSACTIONS);
        let sealed_count = sealed_count.ok_or(CommitError::Sealed)?;
        if stream.len() < Self::PREFIX_BYTES + sealed_count * Self::SEALED_BYTES + bytes {
            return Ok(None);
        }
        stream.advance(Self::PREFIX_BYTES);
        let mut sealed: Vec<Sealed> = Vec::with_capacity(sealed_count);
        for _ in 0..sealed_count {
            let position = stream.get_u32();
            let void = stream.get_u8();
            let mut id = Digest::default();
            stream.copy_to_slice(&mut id.0);
            if void > 1 || position as usize >= claimed || sealed.last().is_some_and(|last| last.position >= position) {
                return Err(CommitError::Sealed);
            }
            sealed.push(Sealed { position, is_void: void == 1, id });
        }
        let transactions = Payload::parse(stream.split_to(bytes).freeze())?;
        if transactions.count() != claimed {
            return Err(CommitError::Count { claimed, found: transactions.count() });
        }
        Ok(Some(Self { index, digest, previous, timestamp_ms, transactions, sealed }))
    }

    /// Returns the JSON form, one line, in pieces of about 64 KiB, so that the hex of a large commit is never held
    /// whole.
    pub fn json_line(self) -> impl Iterator<Item = Bytes> + Send {
        const PIECE_BYTES: usize = 64 << 10;
        let Self { index, digest, previous, timestamp_ms, transactions, sealed } = self;
        let mut piece = format!(r#"{{"index":{index},"digest":"{digest}","previous":"{previous}","#).into_bytes();
        piece.extend(format!(r#""timestamp_ms":{timestamp_ms},"#).bytes());
        if !sealed.is_empty() {
            let entry = |Sealed { position, is_void, id }: &Sealed| {
                format!(r#"{{"position":{position},"id":"{id}","void":{is_void}}}"#)
            };
            piece.extend(format!(r#""sealed":[{}],"#, sealed.iter().map(entry).collect::<Vec<_>>().join(",")).bytes());
        }
        piece.extend(br#""transactions":["#);
        let mut voids = sealed.into_iter().filter(|sealed| sealed.is_void).map(|sealed| sealed.position).peekable();
        let mut positions = 0..;
        let mut parts = transactions.split(PIECE_BYTES / 2, usize::MAX).into_iter().peekable();
        let mut separator = "";
        let mut ended = false;
        std::iter::from_fn(move || {
            if ended {
                return None;
            }
            let part = parts.next().unwrap_or_default();
            piece.reserve(2 * part.byte_len() + 3);
            for (transaction, position) in part.iter().zip(&mut positions) {
                let transaction = if voids.next_if_eq(&position).is_some() { &[] } else { transaction };
                piece.extend(std::mem::replace(&mut separator, ",").bytes().chain(*b"\""));
                let start = piece.len();
                piece.resize(start + 2 * transaction.len(), 0);
                hex::encode_to_slice(transaction, &mut piece[start..]).expect("hex is twice as long");
                piece.push(b'"');
            }
            ended = parts.peek().is_none();
            if ended {
                piece.extend(b"]}\n");
            }
            Some(std::mem::take(&mut piece).into())
        })
    }
}
