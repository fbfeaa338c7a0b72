//! Notices a disk that hangs or fills, and a data folder that is removed, before a write fails on it.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fs, io, thread};

use anyhow::{Context, Result};
use parking_lot::Mutex;
use rorqual_store::Reader;
use rustix::fs::{Access, access, statvfs};

use super::{CHECK_EVERY, Code, Problem};
use crate::util::threads::spawn_thread;

const HUNG_AFTER: Duration = Duration::from_secs(3);
/// A disk is full with less than this free, or than a twentieth of its size if that is less.
const LEAST_FREE_BYTES: u64 = 256 << 20;
const LEAST_FREE_FILES: u64 = 16;

/// Knows since when some work on the disk has been under way.
#[derive(Default)]
struct Stopwatch(Mutex<Option<Instant>>);

impl Stopwatch {
    fn time<T>(&self, work: impl FnOnce() -> T) -> T {
        *self.0.lock() = Some(Instant::now());
        let result = work();
        *self.0.lock() = None;
        result
    }

    fn overdue(&self) -> Option<Duration> {
        self.0.lock().map(|began| began.elapsed()).filter(|elapsed| *elapsed >= HUNG_AFTER)
    }
}

#[derive(Default)]
pub(crate) struct DiskHealth {
    writing: Stopwatch,
    checking: Stopwatch,
    /// Holds what the last check of the folder found.
    found: Mutex<Option<Problem>>,
}

impl DiskHealth {
    /// Runs `write`, and notices if it hangs. All of the store's writes go through here.
    pub fn time_write<T>(&self, write: impl FnOnce() -> T) -> T {
        self.writing.time(write)
    }

    /// Returns the disk's problem, if it has one. It never touches the disk.
    pub fn problem(&self) -> Option<Problem> {
        let hung = self.writing.overdue().or_else(|| self.checking.overdue());
        let hung =
            hung.map(|time| Code::DiskHung.because(format!("its disk has not answered for {} s", time.as_secs())));
        hung.or_else(|| self.found.lock().clone())
    }

    /// Checks the folder again and again from a thread of its own, which a hung disk may block.
    pub fn watch(self: &Arc<Self>, folder: PathBuf, reader: Reader) -> Result<()> {
        let identity = identity(&folder).with_context(|| format!("cannot read {}", folder.display()))?;
        let health = Arc::downgrade(self);
        let watch = move || {
            while let Some(health) = health.upgrade() {
                let found = health.checking.time(|| check(&folder, identity, &reader));
                *health.found.lock() = found;
                drop(health);
                thread::sleep(CHECK_EVERY);
            }
        };
        spawn_thread("disk", watch).map(drop)
    }
}

fn identity(folder: &Path) -> io::Result<(u64, u64)> {
    fs::metadata(folder).map(|metadata| (metadata.dev(), metadata.ino()))
}

fn check(folder: &Path, opened: (u64, u64), reader: &Reader) -> Option<Problem> {
    let name = folder.display();
    // Writes to open files would still succeed, and be gone at the next start.
    if identity(folder).ok() != Some(opened) || reader.check_in_place().is_err() {
        return Some(Code::DiskLost.because(format!("its store can no longer be opened in {name}")));
    }
    if let Err(error) = access(folder, Access::WRITE_OK) {
        return Some(Code::DiskLost.because(format!("it may no longer write to {name}: {error}")));
    }
    let space = statvfs(folder).ok()?;
    let free_bytes = space.f_bavail.saturating_mul(space.f_frsize);
    if free_bytes < LEAST_FREE_BYTES.min(space.f_blocks.saturating_mul(space.f_frsize) / 20) {
        return Some(Code::DiskFull.because(format!("the disk of {name} has only {} MiB free", free_bytes >> 20)));
    }
    let lacks_files = space.f_files > 0 && space.f_favail < LEAST_FREE_FILES;
    lacks_files
        .then(|| Code::DiskFull.because(format!("the disk of {name} has room for {} more files", space.f_favail)))
}

/// Fails unless a file can be made in the folder. A store can run for days on the files that it has, so this is checked
/// at the start.
pub(crate) fn check_writable(folder: &Path) -> Result<()> {
    let probe = folder.join("probe");
    let made = fs::write(&probe, []).and_then(|()| fs::remove_file(&probe));
    made.with_context(|| format!("cannot create a file in {}; a node must be able to write there", folder.display()))
}
