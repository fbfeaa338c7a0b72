//! A folder in memory. A power cut keeps any of the sectors and names that were not synced.

use std::collections::BTreeMap;
use std::io;
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;
use rand::Rng;

use crate::disk::{Access, Disk, File, Name};

const SECTOR_BYTES: usize = 512;

#[derive(Clone, Default)]
struct Content {
    now: Vec<u8>,
    synced: Vec<u8>,
}

#[derive(Clone, Default)]
struct FolderState {
    contents: Vec<Content>,
    names: BTreeMap<Name, usize>,
    synced_names: BTreeMap<Name, usize>,
    operations_left: Option<u32>,
    read_bytes: usize,
}

#[derive(Clone, Default)]
pub struct MemoryDisk(Arc<Mutex<FolderState>>);

struct MemoryFile(MemoryDisk, usize);

impl MemoryDisk {
    pub fn copy(&self) -> Self {
        Self(Arc::new(Mutex::new(self.0.lock().clone())))
    }

    pub fn fail_after(&self, operations: u32) {
        self.0.lock().operations_left = Some(operations);
    }

    pub fn cut_power(&self, random: &mut impl Rng) {
        let folder = &mut *self.0.lock();
        let mut names = folder.synced_names.clone();
        names.extend(folder.names.iter().filter(|_| random.random()));
        folder.names = names.clone();
        folder.synced_names = names;
        folder.operations_left = None;
        for Content { now, synced } in &mut folder.contents {
            synced.resize(if random.random() { now.len() } else { synced.len() }, 0);
            for (old, new) in synced.chunks_mut(SECTOR_BYTES).zip(now.chunks(SECTOR_BYTES)).filter(|_| random.random())
            {
                let length = old.len().min(new.len());
                old[..length].copy_from_slice(&new[..length]);
            }
            now.clone_from(synced);
        }
    }

    pub fn names(&self) -> Vec<Name> {
        self.0.lock().names.keys().copied().collect()
    }

    pub fn edit(&self, name: Name, edit: impl FnOnce(&mut Vec<u8>)) {
        let folder = &mut *self.0.lock();
        edit(&mut folder.contents[folder.names[&name]].now);
    }

    pub fn bytes(&self) -> usize {
        let folder = self.0.lock();
        folder.names.values().map(|file| folder.contents[*file].now.len()).sum()
    }

    pub fn read_bytes(&self) -> usize {
        self.0.lock().read_bytes
    }

    fn change<T>(&self, change: impl FnOnce(&mut FolderState) -> T) -> io::Result<T> {
        let folder = &mut *self.0.lock();
        if let Some(left) = &mut folder.operations_left {
            *left = left.checked_sub(1).ok_or(io::ErrorKind::StorageFull)?;
        }
        Ok(change(folder))
    }
}

impl Disk for MemoryDisk {
    fn path(&self) -> &Path {
        Path::new("memory")
    }

    fn open(&self, name: Name, access: Access) -> io::Result<Arc<dyn File>> {
        let known = self.0.lock().names.get(&name).copied();
        let file = match known {
            Some(file) => file,
            None if access == Access::Read => return Err(io::ErrorKind::NotFound.into()),
            None => self.change(|folder| {
                folder.names.insert(name, folder.contents.len());
                folder.contents.push(Content::default());
                folder.contents.len() - 1
            })?,
        };
        Ok(Arc::new(MemoryFile(self.clone(), file)))
    }

    fn list(&self) -> io::Result<Vec<Name>> {
        Ok(self.names())
    }

    fn rename(&self, from: Name, to: Name) -> io::Result<()> {
        self.change(|folder| {
            let file = folder.names.remove(&from).unwrap();
            folder.names.insert(to, file);
        })
    }

    fn remove(&self, name: Name) -> io::Result<()> {
        self.change(|folder| assert!(folder.names.remove(&name).is_some()))
    }

    fn sync(&self) -> io::Result<()> {
        self.change(|folder| folder.synced_names = folder.names.clone())
    }
}

impl File for MemoryFile {
    fn size(&self) -> io::Result<u64> {
        Ok(self.0.0.lock().contents[self.1].now.len() as u64)
    }

    fn read(&self, offset: u64, bytes: usize) -> io::Result<Vec<u8>> {
        let folder = &mut *self.0.0.lock();
        let rest = folder.contents[self.1].now.get(offset as usize..).unwrap_or_default();
        folder.read_bytes += bytes.min(rest.len());
        Ok(rest[..bytes.min(rest.len())].to_vec())
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.0.change(|folder| {
            let now = &mut folder.contents[self.1].now;
            let end = offset as usize + bytes.len();
            now.resize(now.len().max(end), 0);
            now[offset as usize..end].copy_from_slice(bytes);
        })
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.0.change(|folder| folder.contents[self.1].now.resize(size as usize, 0))
    }

    fn sync(&self) -> io::Result<()> {
        self.0.change(|folder| {
            let Content { now, synced } = &mut folder.contents[self.1];
            synced.clone_from(now);
        })
    }

    fn drop_cached(&self) {}
}
