//! Finds the envelopes of certified commits in the store, and the proof on which an enclave opens them.

use std::ops::Range;

use rorqual_types::boundary::Request;
use rorqual_types::commit::{CertifiedLeaves, IDS_PER_LEAF, Leaf, ids_leaves};
use rorqual_types::envelope::{batch_digest, is_envelope};
use rorqual_types::era::Era;
use rorqual_types::{Chain, Digest, Payload, Position, merkle};

use crate::Archive;

/// One request ends with the envelope that reaches either limit, since the enclave signs no vertex while it opens.
const BATCH_ENVELOPES: usize = 256;
const BATCH_BYTES: usize = 1 << 20;
/// One task reads no more than these.
const MAX_COMMITS: usize = 1024;
const MAX_READ_BYTES: usize = 16 << 20;

#[derive(Clone, Debug)]
pub(crate) struct Search {
    /// The commits to search. All of them are certified.
    pub commits: Range<u64>,
    /// How many envelopes of the first commit are opened already.
    pub skip: usize,
    /// The last round that was output. Only up to there is it known whether the key was active.
    pub output: Position,
    /// The round after which this era's key is in use.
    pub active_after: Option<Position>,
    /// Whether to make a request for the enclave. Otherwise the envelopes are only counted.
    pub is_for_enclave: bool,
}

/// What a search has found.
#[derive(Clone, Debug)]
pub struct Scan {
    /// This and `skip` repeat where the search began, so that a stale result can be told.
    pub(crate) from: u64,
    pub(crate) skip: usize,
    /// It covers the commits before this one whole, and perhaps a part of this one.
    pub(crate) through: u64,
    /// Each commit with envelopes, and how many of them are covered.
    pub(crate) found: Vec<(u64, usize)>,
    /// The era of the newest key that was active for them. Without one they are void.
    pub(crate) newest_key: Option<Era>,
    /// The request that opens them, with the digest that its answer will carry.
    pub(crate) request: Option<(Request, Digest)>,
}

impl Search {
    pub fn run(self, chain: &Chain, archive: &dyn Archive) -> Scan {
        let from = self.commits.start;
        let skip = self.skip;
        let nothing = Scan { from, skip, through: from, found: Vec::new(), newest_key: None, request: None };
        self.try_run(chain, archive, nothing.clone()).unwrap_or(nothing)
    }

    fn try_run(&self, chain: &Chain, archive: &dyn Archive, mut scan: Scan) -> Option<Scan> {
        let mut envelopes = Payload::default();
        let mut leaves = Vec::new();
        let mut read_bytes = 0;
        scan.through = scan.from.max(archive.first_commit()).min(self.commits.end);
        for commit in (scan.through..self.commits.end).take(MAX_COMMITS) {
            let header = archive.header(commit)?;
            let transactions = archive.transactions(commit)?;
            let key = chain.newest_key(&header, self.active_after);
            if (commit >= chain.first_commit() && header.position > self.output)
                || read_bytes > MAX_READ_BYTES
                || (!scan.found.is_empty() && key != scan.newest_key)
            {
                break;
            }
            read_bytes += transactions.byte_len();
            let sealed = transactions.iter().enumerate().filter(|(_, transaction)| is_envelope(transaction));
            let sealed: Vec<_> = sealed.skip(if commit == scan.from { scan.skip } else { 0 }).collect();

            let mut count = sealed.len();
            if self.is_for_enclave && key.is_some_and(|key| chain.passes_on_key(key)) {
                let mut held = envelopes.count();
                let mut bytes = envelopes.byte_len();
                let fitting = sealed.iter().take_while(|(_, envelope)| {
                    let has_room = held < BATCH_ENVELOPES && bytes < BATCH_BYTES;
                    held += 1;
                    bytes += envelope.len();
                    has_room
                });
                count = fitting.count();
                envelopes.append(&Payload::from_transactions(sealed[..count].iter().map(|(_, it)| it)).ok()?);
                leaves.extend(leaves_at(archive, commit, sealed[..count].iter().map(|(position, _)| *position))?);
            }
            if count > 0 {
                scan.found.push((commit, count));
                scan.newest_key = key;
            }
            if count < sealed.len() {
                break;
            }
            scan.through = commit + 1;
        }

        if let Some((first, last)) = leaves.first().zip(leaves.last()) {
            let certificate = archive.next_certificate(last.commit)?;
            let headers =
                (first.commit..certificate.statement.commits).map(|it| archive.header(it)).collect::<Option<_>>()?;
            let batch = batch_digest(&envelopes.ids());
            let certified_in = certificate.era(chain).genesis().clone();
            let proof = CertifiedLeaves { headers, certificate, leaves };
            // An enclave from before there were eras knows only the first request.
            let request = match chain.era() {
                0 => Request::Unseal { proof, envelopes },
                _ => Request::UnsealAcrossEras { certified_in, newest_key: scan.newest_key?, proof, envelopes },
            };
            scan.request = Some((request, batch));
        }
        Some(scan)
    }
}

/// Returns the leaves of a commit's tree of ids that hold these positions, which must ascend.
fn leaves_at(archive: &dyn Archive, commit: u64, positions: impl Iterator<Item = usize>) -> Option<Vec<Leaf>> {
    let mut wanted: Vec<_> = positions.map(|position| position / IDS_PER_LEAF).collect();
    wanted.dedup();
    let ids = if wanted.is_empty() { Vec::new() } else { archive.ids(commit)? };
    let digests = ids_leaves(&ids);
    let leaf = |nth: usize| {
        let ids = ids.chunks(IDS_PER_LEAF).nth(nth)?.to_vec();
        let (_, path) = merkle::root_and_path(digests.clone(), nth);
        Some(Leaf { commit, nth: nth as u32, ids, path })
    };
    wanted.into_iter().map(leaf).collect()
}
