//! Writes that survive a crash.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use anyhow::{Context, Result, bail};

use super::DATA_FOLDER;

pub(super) fn write_with_mode(path: &Path, text: &str, mode: u32) -> Result<()> {
    let file = OpenOptions::new().write(true).create_new(true).mode(mode).open(path);
    match file.and_then(|mut file| file.write_all(text.as_bytes()).and_then(|()| file.sync_all())) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
            bail!("{} already exists; choose another name", path.display())
        }
        written => written.with_context(|| format!("cannot write {}", path.display())),
    }
}

/// Writes and syncs a new file. It overwrites nothing.
pub fn write_new(path: &Path, text: &str) -> Result<()> {
    write_with_mode(path, text, 0o644)
}

/// Writes a file in place of any that exists. A crash leaves the old file or the new one.
pub fn replace(path: &Path, text: &str) -> Result<()> {
    let next = path.with_added_extension("next");
    let _ = fs::remove_file(&next);
    write_new(&next, text)?;
    fs::rename(&next, path).with_context(|| format!("cannot write {}", path.display()))?;
    sync_folder(path.parent().filter(|folder| *folder != Path::new("")).unwrap_or(Path::new(".")))
}

/// Replaces a file that a node writes for itself. It goes into the data folder if the node's own is read-only.
pub(crate) fn write_own_file(folder: &Path, name: &str, text: &str) -> Result<()> {
    replace(&folder.join(name), text).or_else(|_| replace(&folder.join(DATA_FOLDER).join(name), text))
}

/// Returns whether a file is in either place where `write_own_file` may put it.
pub(crate) fn has_own_file(folder: &Path, name: &str) -> bool {
    folder.join(name).exists() || folder.join(DATA_FOLDER).join(name).exists()
}

pub(super) fn sync_folder(path: &Path) -> Result<()> {
    File::open(path).and_then(|folder| folder.sync_all()).with_context(|| format!("cannot sync {}", path.display()))
}
