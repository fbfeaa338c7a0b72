//! Feeds a store's contents to the protocol's recovery, in the order that it asks for.

use std::sync::Arc;

use rorqual_protocol::{Config, Member, Now, Record, Recovery};

use crate::disk::Kind;
use crate::entry::Entry;
use crate::error::{Result, StoreError};
use crate::files::{BAD_CHECKSUM, Files, ReadAhead, ids_in};
use crate::format::{Address, HeaderRow, Row};
use crate::reader::{Reader, Shared};
use crate::scan::Scan;
use crate::state::State;

/// Returns the member that the journal up to `end` describes.
pub(crate) fn recover(shared: &Arc<Shared>, end: Address, config: Config, now: Now) -> Result<Member> {
    let files = &shared.files;
    let state = shared.state.lock().clone();
    let mut recovery = Recovery::new(config, now, state.lost);
    replay_window(files, &state, &mut recovery)?;
    if state.log.certified > state.log.start {
        recovery.certificate(Arc::new(shared.certificate_covering(state.log.certified - 1)?));
    }

    for entry in state.snapshot.into_iter().chain(state.named.iter().map(|placed| placed.entry)) {
        replay(files, files.value(Kind::Journal, entry)?, &mut recovery)?;
    }
    let from = state.snapshot.map_or(Address::start_of(0), |snapshot| snapshot.end());
    for segment in from.segment..=end.segment {
        let mut scan = Scan::new(files, from.max(Address::start_of(segment)), state.salt)?;
        while let Some((entry, _)) = scan.next_entry()? {
            replay(files, entry, &mut recovery)?;
        }
        scan.expect_end(state.spans.journal_bytes(segment).unwrap_or(end.offset.into()))?;
    }
    Ok(recovery.finish(&Reader(Arc::clone(shared))))
}

/// Replays the headers and ids of the commits that the duplicate window reaches into.
fn replay_window(files: &Files, state: &State, recovery: &mut Recovery) -> Result<()> {
    let Some(last) = state.last_commit else { return Ok(()) };
    let window_start = recovery.window_start(&last);
    let mut low = state.log.start;
    let mut high = last.index;
    while low < high {
        let middle = low.midpoint(high);
        if files.row::<HeaderRow>(middle)?.header.transactions_through() > window_start {
            high = middle;
        } else {
            low = middle + 1;
        }
    }

    let mut rows = ReadAhead::new(files);
    let mut commits = ReadAhead::new(files);
    for index in low..=last.index {
        let (name, offset) = HeaderRow::place(index);
        let row = HeaderRow::decode(rows.read(name, offset, HeaderRow::BYTES as u32)?, index);
        let HeaderRow { header, ids, .. } = row.ok_or_else(|| files.corrupt(name, offset, BAD_CHECKSUM))?;
        let bytes = commits.read(Kind::Commits.file(ids.at.segment), ids.at.offset, ids.bytes)?;
        if !ids.holds(bytes) {
            return Err(files.corrupt_at(Kind::Commits, ids, BAD_CHECKSUM));
        }
        recovery.commit(header, &ids_in(bytes));
    }
    Ok(())
}

fn replay(files: &Files, entry: Entry, recovery: &mut Recovery) -> Result<()> {
    let record = match entry {
        Entry::Accepted { batch, payload } => Record::Accepted { batch, payload: files.payload(&payload)? },
        Entry::Proposed { mut proposal, payload } => {
            Arc::make_mut(&mut proposal).payload = files.payload(&payload)?;
            Record::Proposed(proposal)
        }
        Entry::Vertex { mut vertex, payload } => {
            Arc::make_mut(&mut vertex).payload = files.payload(&payload)?;
            Record::Vertex(vertex)
        }
        Entry::Fact(fact) => Record::Fact(fact),
        Entry::Snapshot(snapshot) => Record::Snapshot(snapshot),
        Entry::Commit { .. } | Entry::Certificate(_) | Entry::Opened(_) | Entry::OpeningProof(_) => return Ok(()),
    };
    recovery.record(record).map_err(|error| StoreError::Rejected { path: files.folder(), error })
}
