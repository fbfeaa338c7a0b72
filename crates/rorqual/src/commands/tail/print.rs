//! Prints commits, for people or as JSON.

use std::fmt::Write;

use anyhow::Result;
use rorqual_api::commit::ServedCommit;

use crate::terminal::write;

pub fn print_commit(commit: ServedCommit, as_json: bool) -> Result<()> {
    if as_json { commit.json_line().try_for_each(|piece| write(&piece)) } else { write(describe(&commit).as_bytes()) }
}

/// Returns a line for each transaction: its commit and position, then its text in quotes or else its hex.
fn describe(commit: &ServedCommit) -> String {
    let mut lines = String::new();
    for (position, transaction) in commit.transactions.iter().enumerate() {
        let text = str::from_utf8(transaction)
            .ok()
            .filter(|text| text.chars().all(|it| !it.is_control() || it.is_whitespace()));
        let shown = text.map_or_else(|| format!("0x{}", hex::encode(transaction)), |text| format!("{text:?}"));
        let shown = match commit.sealed_at(position) {
            Some(sealed) if sealed.is_void => "(sealed, void)".into(),
            Some(_) => format!("{shown}  (sealed)"),
            None => shown,
        };
        let _ = writeln!(lines, "{}.{position}  {shown}", commit.index);
    }
    lines
}
