//! Corrupts a real store, which must then refuse to open, or serve only commits that were written.
//!
//! Each six bytes are one edit: which file, where in it, and which bits to flip, or 0 to cut the file there.

use std::ffi::OsString;
use std::fs;
use std::sync::LazyLock;

use rorqual_protocol::{Config, Now, Record};
use rorqual_store::{Retention, Store};

/// Returns one member's settings and all that it stored in a short run.
pub(crate) fn sample() -> &'static (Config, Vec<Record>) {
    static SAMPLE: LazyLock<(Config, Vec<Record>)> = LazyLock::new(|| rorqual_sim::samples::records(2_500_000, false));
    &SAMPLE
}

/// This limit is large enough to prune nothing, and small enough to give several segments.
const RETENTION: Retention = Retention { max_bytes: Some(8 << 20), max_age: None };

/// These are the names and contents of an intact store's files, in order of name.
static FILES: LazyLock<Vec<(OsString, Vec<u8>)>> = LazyLock::new(|| {
    let ((config, records), folder) = (sample(), tempfile::tempdir().expect("a folder is made"));
    Store::create(folder.path(), config.chain.hash(), config.me).expect("a store is made");
    let (mut store, _) = Store::open(folder.path(), config.clone(), RETENTION, Now::default()).expect("it opens");
    store.write(records.clone(), true).expect("it is written");
    let entries = fs::read_dir(folder.path()).expect("it is listed").flatten();
    let mut files: Vec<_> =
        entries.map(|entry| (entry.file_name(), fs::read(entry.path()).expect("it is read"))).collect();
    files.sort();
    files
});

pub fn run(bytes: &[u8]) {
    let mut files = FILES.clone();
    let folder = tempfile::tempdir().expect("a folder is made");
    for &[file, a, b, c, d, bits] in bytes.as_chunks().0 {
        let (_, content) = &mut files[usize::from(file) % FILES.len()];
        let at = u32::from_le_bytes([a, b, c, d]) as usize % content.len().max(1);
        match content.get_mut(at) {
            Some(byte) if bits != 0 => *byte ^= bits,
            _ => content.truncate(at),
        }
    }
    files.iter().for_each(|(name, content)| fs::write(folder.path().join(name), content).expect("it is written"));

    let (config, records) = sample();
    let Ok((store, mut member)) = Store::open(folder.path(), config.clone(), RETENTION, Now::default()) else { return };
    drop(member.poll(Now::default()));
    for record in records {
        if let Record::Commit(commit) = record
            && let Ok(entry) = store.reader().read_commit(commit.header.index)
        {
            assert_eq!((entry.header, &entry.transactions.ids()), (commit.header, &commit.ids));
        }
    }
}

pub fn samples() -> Vec<Vec<u8>> {
    (0..FILES.len() as u8).flat_map(|file| [vec![file, 99, 1, 0, 0, 1], vec![file, 0, 9, 9, 0, 0]]).collect()
}
