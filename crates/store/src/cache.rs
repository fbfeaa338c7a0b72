//! The latest vertices and commits, so that readers at the tip never touch the disk.

use std::collections::{BTreeMap, VecDeque, btree_map};
use std::mem::size_of;
use std::sync::Arc;

use rorqual_types::commit::CommitHeader;
use rorqual_types::{Edge, Payload, SignedVertex};

use crate::entry::StoredContent;
use crate::format::{Address, Extent};

const ITEM_OVERHEAD_BYTES: usize = 1024;
const PIECE_OVERHEAD_BYTES: usize = 96;

#[derive(Clone)]
pub(crate) struct CachedCommit {
    pub header: CommitHeader,
    pub content: Arc<StoredContent>,
    /// Holds the transactions of a commit that was fetched from a peer, since no vertex here has them.
    pub fetched: Option<Payload>,
}

pub(crate) struct Cache {
    /// This is keyed by the address of each vertex's entry. Commits find their transactions here.
    vertices: BTreeMap<Address, Arc<SignedVertex>>,
    /// This is keyed by each commit's index.
    commits: BTreeMap<u64, CachedCommit>,
    /// Has an item for each vertex and commit added, in journal order.
    oldest_first: VecDeque<Item>,
    /// Counts the vertices that hold part of each accepted piece. Any part keeps the whole in memory.
    pinned: BTreeMap<Address, usize>,
    /// Sums the sizes of all items, and of each pinned piece once.
    bytes: usize,
    max_bytes: usize,
}

/// Records what to release when a vertex or commit leaves the cache.
struct Item {
    entry: Extent,
    /// Holds a commit's index, or `None` for a vertex.
    commit: Option<u64>,
    bytes: usize,
    pins: Vec<Extent>,
}

impl Cache {
    pub fn new(max_bytes: usize) -> Self {
        Self {
            vertices: BTreeMap::new(),
            commits: BTreeMap::new(),
            oldest_first: VecDeque::new(),
            pinned: BTreeMap::new(),
            bytes: 0,
            max_bytes,
        }
    }

    pub fn vertex(&self, entry: Extent) -> Option<Arc<SignedVertex>> {
        self.vertices.get(&entry.at).cloned()
    }

    pub fn commit(&self, index: u64) -> Option<CachedCommit> {
        self.commits.get(&index).cloned()
    }

    /// Adds a vertex. `pins` are the accepted pieces of which it holds only a part.
    pub fn add_vertex(&mut self, entry: Extent, vertex: Arc<SignedVertex>, pins: Vec<Extent>) {
        let bytes = payload_bytes(&vertex.payload) + vertex.vertex.weak_edges.len() * size_of::<Edge>();
        self.vertices.insert(entry.at, vertex);
        self.add(Item { entry, commit: None, bytes, pins });
    }

    pub fn add_commit(&mut self, entry: Extent, commit: CachedCommit) {
        let bytes = 2 * entry.bytes as usize + commit.fetched.as_ref().map_or(0, payload_bytes);
        self.add(Item { entry, commit: Some(commit.header.index), bytes, pins: Vec::new() });
        self.commits.insert(commit.header.index, commit);
    }

    fn add(&mut self, mut item: Item) {
        item.bytes += ITEM_OVERHEAD_BYTES;
        self.bytes += item.bytes;
        for pin in &item.pins {
            let holders = self.pinned.entry(pin.at).or_default();
            self.bytes += if *holders == 0 { pin.bytes as usize } else { 0 };
            *holders += 1;
        }
        self.oldest_first.push_back(item);
    }

    /// Drops the oldest items, but only those that readers can find in the file. Returns whether the cache now fits its
    /// limit.
    pub fn trim(&mut self, flushed: Address) -> bool {
        while self.bytes > self.max_bytes
            && let Some(item) = self.oldest_first.pop_front_if(|item| item.entry.end() <= flushed)
        {
            self.bytes -= item.bytes;
            match item.commit {
                Some(index) => drop(self.commits.remove(&index)),
                None => drop(self.vertices.remove(&item.entry.at)),
            }
            for pin in item.pins {
                if let btree_map::Entry::Occupied(mut holders) = self.pinned.entry(pin.at) {
                    *holders.get_mut() -= 1;
                    if *holders.get() == 0 {
                        holders.remove();
                        self.bytes -= pin.bytes as usize;
                    }
                }
            }
        }
        debug_assert!(!self.oldest_first.is_empty() || (self.bytes == 0 && self.pinned.is_empty()));
        self.bytes <= self.max_bytes
    }
}

fn payload_bytes(payload: &Payload) -> usize {
    payload.byte_len() + payload.blob().chunks().len() * PIECE_OVERHEAD_BYTES
}
