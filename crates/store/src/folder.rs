//! The real file system.

use std::fs::{self, OpenOptions, TryLockError};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{self, Path, PathBuf};
use std::sync::Arc;

use crate::disk::{Access, Disk, File, Name};
use crate::error::{Result, StoreError};

pub(crate) struct Folder {
    path: PathBuf,
}

/// Keeps other processes out until it is dropped.
pub(crate) struct Lock(fs::File);

impl Folder {
    /// Opens and locks the folder, and creates it if there is none.
    pub fn open(path: &Path) -> Result<(Self, Lock)> {
        let failed = |action| move |error| StoreError::Io { action, path: path.into(), error };
        if !path.is_dir() {
            create_durably(path).map_err(failed("create"))?;
        }
        let lock = writable().open(path.join("lock")).map_err(failed("lock"))?;
        match lock.try_lock() {
            Ok(()) => Ok((Self { path: path.into() }, Lock(lock))),
            Err(TryLockError::WouldBlock) => Err(StoreError::InUse { path: path.into() }),
            Err(TryLockError::Error(error)) => Err(failed("lock")(error)),
        }
    }

    fn path_of(&self, name: Name) -> PathBuf {
        self.path.join(name.to_string())
    }
}

impl Drop for Lock {
    /// Unlocks the file. Closing it is not enough while a child that is being spawned shares the descriptor.
    fn drop(&mut self) {
        let _ = self.0.unlock();
    }
}

fn create_durably(path: &Path) -> io::Result<()> {
    fs::create_dir_all(path)?;
    path::absolute(path)?.parent().map_or(Ok(()), |parent| fs::File::open(parent)?.sync_all())
}

fn writable() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.read(true).write(true).create(true).truncate(false);
    options
}

impl Disk for Folder {
    fn path(&self) -> &Path {
        &self.path
    }

    fn open(&self, name: Name, access: Access) -> io::Result<Arc<dyn File>> {
        let file = match access {
            Access::Read => fs::File::open(self.path_of(name))?,
            Access::Write | Access::Direct => writable().open(self.path_of(name))?,
        };
        if access == Access::Direct {
            page_cache::bypass(&file);
        }
        Ok(Arc::new(file))
    }

    fn list(&self) -> io::Result<Vec<Name>> {
        let mut names = Vec::new();
        for entry in fs::read_dir(&self.path)? {
            names.extend(entry?.file_name().to_str().and_then(Name::parse));
        }
        Ok(names)
    }

    fn rename(&self, from: Name, to: Name) -> io::Result<()> {
        fs::rename(self.path_of(from), self.path_of(to))
    }

    fn remove(&self, name: Name) -> io::Result<()> {
        fs::remove_file(self.path_of(name))
    }

    fn sync(&self) -> io::Result<()> {
        fs::File::open(&self.path)?.sync_all()
    }
}

impl File for fs::File {
    fn size(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn read(&self, offset: u64, bytes: usize) -> io::Result<Vec<u8>> {
        let mut buffer = vec![0; bytes];
        let mut filled = 0;
        while filled < bytes {
            match self.read_at(&mut buffer[filled..], offset + filled as u64) {
                Ok(0) => break,
                Ok(read) => filled += read,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        buffer.truncate(filled);
        Ok(buffer)
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        match self.write_all_at(bytes, offset) {
            // Some file systems take the flag and then refuse the write.
            Err(error) if error.kind() == io::ErrorKind::InvalidInput && page_cache::resume(self) => {
                self.write_all_at(bytes, offset)
            }
            result => result,
        }
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.set_len(size)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }

    fn drop_cached(&self) {
        page_cache::discard(self);
    }
}

/// Controls the page cache. The store is correct without any of this, so a refusal is no error.
#[cfg(target_os = "linux")]
mod page_cache {
    use std::fs::File;

    use rustix::fs::{Advice, OFlags, fadvise, fcntl_getfl, fcntl_setfl};

    pub fn bypass(file: &File) {
        let _ = fcntl_setfl(file, OFlags::DIRECT);
    }

    /// Makes the file use the cache again, and returns whether it had bypassed it.
    pub fn resume(file: &File) -> bool {
        fcntl_getfl(file).is_ok_and(|flags| flags.contains(OFlags::DIRECT))
            && fcntl_setfl(file, OFlags::empty()).is_ok()
    }

    pub fn discard(file: &File) {
        let _ = fadvise(file, 0, None, Advice::DontNeed);
    }
}

#[cfg(not(target_os = "linux"))]
mod page_cache {
    use std::fs::File;

    pub fn bypass(_: &File) {}

    pub fn resume(_: &File) -> bool {
        false
    }

    pub fn discard(_: &File) {}
}
