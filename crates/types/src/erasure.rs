//! Reed-Solomon shares of a vertex's body: a shard for each unit of weight, any n−2f of which rebuild it.

use alloc::vec;
use alloc::vec::Vec;

use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;
use reed_solomon_simd::{ReedSolomonDecoder, ReedSolomonEncoder};

use crate::{Committee, Digest, Header, MemberId, merkle};

/// Holds one member's shards, with their path to the header's root.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Share {
    pub path: Vec<Digest>,
    #[borsh(skip)]
    pub shards: Bytes,
}

impl Share {
    /// Returns whether these are that holder's shards of the body that `header` describes.
    pub fn verify(&self, committee: &Committee, header: &Header, holder: MemberId) -> bool {
        let shape = Shape::new(committee, header.body_bytes as usize);
        self.shards.len() == shape.shard_bytes * committee.units(holder).len()
            && merkle::root_from_path(merkle::leaf([&self.shards]), holder.index(), committee.size(), &self.path)
                == Some(header.shares_root)
    }
}

/// Gives the number and size of the shards of one body.
#[derive(Clone, Copy)]
struct Shape {
    originals: usize,
    recoveries: usize,
    shard_bytes: usize,
}

impl Shape {
    fn new(committee: &Committee, body_bytes: usize) -> Self {
        let originals = committee.rebuild_threshold() as usize;
        // Whole 64-byte blocks are the only layout that the library keeps the same from version to version.
        let shard_bytes = body_bytes.div_ceil(originals).max(1).next_multiple_of(64);
        Self { originals, recoveries: committee.total_weight() as usize - originals, shard_bytes }
    }
}

/// Encodes bodies into shards, and keeps its working memory from one body to the next.
#[derive(Default)]
pub struct Coder {
    encoder: Option<ReedSolomonEncoder>,
    /// Holds the original shards that the last body did not fill, padded with zeros.
    padded: Vec<u8>,
}

impl Coder {
    /// Returns the root of the Merkle tree over all members' shares of `body`.
    pub fn root(&mut self, committee: &Committee, body: &[u8]) -> Option<Digest> {
        self.with_shards(committee, body, |shards| merkle::root(leaves(committee, shards)))
    }

    /// Returns one member's share of `body`.
    pub fn share(&mut self, committee: &Committee, body: &[u8], holder: MemberId) -> Option<Share> {
        self.with_shards(committee, body, |shards| Share {
            path: merkle::root_and_path(leaves(committee, shards), holder.index()).1,
            shards: shards[committee.units(holder)].concat().into(),
        })
    }

    fn with_shards<T>(&mut self, committee: &Committee, body: &[u8], read: impl FnOnce(&[&[u8]]) -> T) -> Option<T> {
        let Shape { originals, recoveries, shard_bytes } = Shape::new(committee, body.len());
        let whole = body.chunks_exact(shard_bytes);
        self.padded.clear();
        self.padded.extend_from_slice(whole.remainder());
        self.padded.resize((originals - whole.len()) * shard_bytes, 0);
        let mut shards: Vec<&[u8]> = whole.chain(self.padded.chunks_exact(shard_bytes)).collect();
        if recoveries == 0 {
            return Some(read(&shards));
        }
        let encoder = match &mut self.encoder {
            Some(encoder) => encoder,
            empty => empty.insert(ReedSolomonEncoder::new(originals, recoveries, shard_bytes).ok()?),
        };
        encoder.reset(originals, recoveries, shard_bytes).ok()?;
        for shard in &shards {
            encoder.add_original_shard(shard).ok()?;
        }
        let encoded = encoder.encode().ok()?;
        shards.extend(encoded.recovery_iter());
        Some(read(&shards))
    }
}

fn leaves(committee: &Committee, shards: &[&[u8]]) -> Vec<Digest> {
    committee.members().map(|member| merkle::leaf(&shards[committee.units(member)])).collect()
}

/// Rebuilds the body from verified shares of n−2f weight.
pub fn rebuild(committee: &Committee, header: &Header, shares: &[(MemberId, Share)]) -> Option<Vec<u8>> {
    let Shape { originals, recoveries, shard_bytes } = Shape::new(committee, header.body_bytes as usize);
    let mut shards: Vec<Option<&[u8]>> = vec![None; originals + recoveries];
    for (holder, share) in shares {
        for (unit, shard) in committee.units(*holder).zip(share.shards.chunks_exact(shard_bytes)) {
            shards[unit] = Some(shard);
        }
    }
    let mut decoder;
    let mut restored = None;
    if shards[..originals].contains(&None) {
        decoder = ReedSolomonDecoder::new(originals, recoveries, shard_bytes).ok()?;
        for (unit, shard) in shards.iter().enumerate() {
            match (shard, unit.checked_sub(originals)) {
                (Some(shard), None) => decoder.add_original_shard(unit, shard).ok()?,
                (Some(shard), Some(recovery)) => decoder.add_recovery_shard(recovery, shard).ok()?,
                (None, _) => {}
            }
        }
        restored = Some(decoder.decode().ok()?);
    }
    let mut body = Vec::with_capacity(originals * shard_bytes);
    for (unit, shard) in shards[..originals].iter().enumerate() {
        body.extend_from_slice(shard.or_else(|| restored.as_ref()?.restored_original(unit))?);
    }
    body.truncate(header.body_bytes as usize);
    Some(body)
}
