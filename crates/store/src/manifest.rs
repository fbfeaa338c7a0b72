//! The file that is read first when a store is opened. Replacing it is what closes a segment.

use crate::disk::{Access, Kind, Name};
use crate::error::Result;
use crate::files::{BAD_CHECKSUM, Files};
use crate::format::{FileHeader, VERSION, decode_checksummed, encode_checksummed};
use crate::state::State;

const MAX_MANIFEST_BYTES: u64 = 1 << 30;

/// Returns the state in the manifest, or `None` if the folder holds no store, or only the start of one whose creation
/// was cut short. A manifest of an earlier format is written again in this one.
pub(crate) fn read(files: &Files) -> Result<Option<State>> {
    let Some(file) = files.try_open(Name::MANIFEST, Access::Read)? else {
        return if is_unused(files)? {
            Ok(None)
        } else {
            Err(files.corrupt(Name::MANIFEST, 0u32, "the file is missing"))
        };
    };
    let version = files.check_header(&file)?;
    let bytes = file.read(FileHeader::BYTES.into(), file.size()?.min(MAX_MANIFEST_BYTES) as usize)?;
    let state = decode_checksummed::<State>(&bytes, &[]).filter(|state| state.segment < u32::MAX);
    let state = state.ok_or_else(|| files.corrupt(Name::MANIFEST, FileHeader::BYTES, BAD_CHECKSUM))?;
    // An older build must then refuse the store, or it would take the newer entries for corruption.
    if version < VERSION {
        replace(files, &state)?;
    }
    Ok(Some(state))
}

/// Returns whether the folder holds no more than creating a store puts there. A store that was ever opened has more.
pub(crate) fn is_unused(files: &Files) -> Result<bool> {
    for name in files.list()? {
        let is_empty_journal =
            name == Kind::Journal.file(0u32) && files.open(name, Access::Read)?.size()? <= FileHeader::BYTES.into();
        if !is_empty_journal && ![Name::MANIFEST, Name::NEXT_MANIFEST].contains(&name) {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Creates the state's segment, empty, and makes it the last one. All that came before must be synced.
pub(crate) fn begin_segment(files: &Files, state: &State) -> Result<()> {
    files.create(Kind::Journal.file(state.segment))?.sync()?;
    replace(files, state)
}

/// Replaces the manifest atomically and durably.
fn replace(files: &Files, state: &State) -> Result<()> {
    let next = files.open(Name::NEXT_MANIFEST, Access::Write)?;
    next.truncate(0)?;
    next.write(0, &[FileHeader::encode(Name::MANIFEST, files.owner), encode_checksummed(state, &[])].concat())?;
    next.sync()?;
    // The files that the manifest counts on must have their names before it has its own.
    files.sync_folder()?;
    files.rename(Name::NEXT_MANIFEST, Name::MANIFEST)?;
    files.sync_folder()
}
