//! A binary Merkle tree. An odd node moves up unchanged, so a path is checked against a known number of leaves.

use alloc::vec::Vec;

use crate::Digest;

/// Hashes the chunks, one after another, into one leaf.
pub fn leaf(chunks: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Digest {
    let mut hasher = blake3::Hasher::new_keyed(b"rorqual v1 merkle leaf..........");
    for chunk in chunks {
        hasher.update(chunk.as_ref());
    }
    Digest(hasher.finalize().into())
}

fn node(left: &Digest, right: &Digest) -> Digest {
    Digest(blake3::keyed_hash(b"rorqual v1 merkle node..........", [left.0, right.0].as_flattened()).into())
}

pub fn root(leaves: Vec<Digest>) -> Digest {
    root_and_path(leaves, usize::MAX).0
}

/// Returns the root, and the siblings of leaf `index` from the bottom up.
pub fn root_and_path(mut level: Vec<Digest>, mut index: usize) -> (Digest, Vec<Digest>) {
    let mut path = Vec::new();
    while level.len() > 1 {
        path.extend(level.get(index ^ 1));
        let parents = level.len().div_ceil(2);
        for parent in 0..parents {
            let left = level[2 * parent];
            level[parent] = level.get(2 * parent + 1).map_or(left, |right| node(&left, right));
        }
        level.truncate(parents);
        index /= 2;
    }
    (level.first().copied().unwrap_or_default(), path)
}

/// Returns the root that `path` leads to, or `None` if the path does not fit leaf `index` of `leaves`.
pub fn root_from_path(leaf: Digest, mut index: usize, mut leaves: usize, path: &[Digest]) -> Option<Digest> {
    if index >= leaves {
        return None;
    }
    let mut siblings = path.iter();
    let mut digest = leaf;
    while leaves > 1 {
        if index % 2 == 1 {
            digest = node(siblings.next()?, &digest);
        } else if index + 1 < leaves {
            digest = node(&digest, siblings.next()?);
        }
        index /= 2;
        leaves = leaves.div_ceil(2);
    }
    siblings.next().is_none().then_some(digest)
}
