//! Finds an id's ordinal with one cache miss, and lets entries expire without being removed.
//!
//! A general hash table needs one for each generation, and cannot overlap its misses. That cost a seventh of the
//! processor at full load.

use std::hash::BuildHasher;
use std::hint::black_box;

use hashbrown::{DefaultHashBuilder, HashTable};
use rorqual_types::TransactionId;

/// A bucket is one cache line. Its last word says when it last overflowed, and the rest are entries.
const ENTRIES: usize = 7;
const BUCKET_WORDS: usize = ENTRIES + 1;
const IDS_PER_BUCKET: usize = 4;
/// An entry is its ordinal plus one, so that 0 is empty, above these bits of the id's hash.
const TAG_BITS: u32 = 12;
const TAG_MASK: u64 = (1 << TAG_BITS) - 1;

#[derive(Default)]
pub(super) struct Table {
    /// It is seeded at random, since clients can grind ids. No result depends on the seed.
    hasher: DefaultHashBuilder,
    /// The buckets lie here one after another, from `offset` on.
    words: Vec<u64>,
    /// The first words of the next, larger table.
    prepared: Vec<u64>,
    /// Where the first cache line begins.
    offset: usize,
    buckets: usize,
    /// The hashes and ordinals that found their bucket full.
    overflow: HashTable<(u64, u64)>,
}

/// Returns the lowest entry that has not expired.
fn least_live(start: u64) -> u64 {
    (start + 1) << TAG_BITS
}

/// Returns the size of a table, with one bucket to spare for the alignment.
fn words_for(capacity: usize) -> usize {
    (capacity.div_ceil(IDS_PER_BUCKET) + 1) * BUCKET_WORDS
}

impl Table {
    pub fn new(capacity: usize) -> Self {
        let mut table = Self::default();
        table.clear_for(capacity);
        table
    }

    /// Writes one of so many parts of the table for a capacity. Its page faults all at once would stall the member.
    pub fn prepare(&mut self, capacity: usize, parts: usize) {
        let words = words_for(capacity);
        self.prepared.reserve_exact(words - self.prepared.len());
        self.prepared.resize(words.min(self.prepared.len() + words.div_ceil(parts)), 0);
    }

    pub fn clear_for(&mut self, capacity: usize) {
        self.buckets = capacity.div_ceil(IDS_PER_BUCKET);
        self.words = std::mem::take(&mut self.prepared);
        self.words.resize(words_for(capacity), 0);
        self.offset = (self.words.as_ptr().addr() / size_of::<u64>()).wrapping_neg() % BUCKET_WORDS;
        self.overflow.clear();
    }

    pub fn capacity(&self) -> usize {
        self.buckets * IDS_PER_BUCKET
    }

    pub fn hash(&self, id: &TransactionId) -> u64 {
        self.hasher.hash_one(u128::from_le_bytes(*id.0.first_chunk().unwrap_or(&[0; 16])))
    }

    fn bucket_start(&self, hash: u64) -> usize {
        self.offset + (((hash >> 32) * self.buckets as u64) >> 32) as usize * BUCKET_WORDS
    }

    /// Hashes up to `N` ids, and loads their buckets into the cache.
    pub fn warm<const N: usize>(&self, ids: &[TransactionId]) -> [u64; N] {
        let mut hashes = [0; N];
        hashes.iter_mut().zip(ids).for_each(|(hash, id)| *hash = self.hash(id));
        black_box(hashes.iter().fold(0, |any, hash| any | self.words[self.bucket_start(*hash)]));
        hashes
    }

    /// Only ordinals from `start` on are offered to `is_match`.
    pub fn find(&self, hash: u64, start: u64, is_match: impl Fn(u64) -> bool) -> Option<u64> {
        let bucket = &self.words[self.bucket_start(hash)..][..BUCKET_WORDS];
        let candidates =
            bucket[..ENTRIES].iter().filter(|entry| (*entry ^ hash) & TAG_MASK == 0 && **entry >= least_live(start));
        candidates.map(|entry| (entry >> TAG_BITS) - 1).find(|ordinal| is_match(*ordinal)).or_else(|| {
            let is_it = |&(other, ordinal): &(u64, u64)| other == hash && ordinal >= start && is_match(ordinal);
            (bucket[ENTRIES] >= least_live(start))
                .then(|| self.overflow.find(hash, is_it))?
                .map(|(_, ordinal)| *ordinal)
        })
    }

    pub fn insert(&mut self, hash: u64, ordinal: u64, start: u64) {
        let at = self.bucket_start(hash);
        let bucket = &mut self.words[at..][..BUCKET_WORDS];
        // This finds the first free entry, or else the last word. A branch for each would be mispredicted.
        let free =
            (0..ENTRIES).fold(1u32 << ENTRIES, |free, nth| free | u32::from(bucket[nth] < least_live(start)) << nth);
        let nth = free.trailing_zeros() as usize;
        bucket[nth] = least_live(ordinal) | hash & TAG_MASK;
        if nth == ENTRIES {
            self.overflow.insert_unique(hash, (hash, ordinal), |(hash, _)| *hash);
        }
    }

    pub fn forget_before(&mut self, start: u64) {
        self.overflow.retain(|(_, ordinal)| *ordinal >= start);
    }
}
