//! Writes to standard output, and formats text for people and for pipes.

use std::io::{self, Write};
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::Result;
use indicatif::{ProgressBar, ProgressStyle};
use rorqual_api::files::text::is_unprintable;

/// Nobody reads standard output any more, as after `| head`. The command then ends with success.
#[derive(Debug, thiserror::Error)]
#[error("standard output is closed")]
pub struct StdoutClosed;

pub fn write(bytes: &[u8]) -> Result<()> {
    io::stdout().write_all(bytes).map_err(|error| match error.kind() {
        io::ErrorKind::BrokenPipe => StdoutClosed.into(),
        _ => anyhow::Error::from(error).context("cannot write to standard output"),
    })
}

pub fn print(text: &str) -> Result<()> {
    write(format!("{text}\n").as_bytes())
}

pub fn print_json(value: &impl serde::Serialize) -> Result<()> {
    print(&printable_json(&serde_json::to_string(value)?))
}

/// Escapes the control characters that JSON leaves as they are, since a terminal would act on them.
pub fn printable_json(json: &str) -> String {
    let mut escaped = String::with_capacity(json.len());
    for character in json.chars() {
        match is_unprintable(character) {
            true => escaped.push_str(&format!("\\u{:04x}", u32::from(character))),
            false => escaped.push(character),
        }
    }
    escaped
}

/// Returns a bar that is drawn on standard error, and only if that is a terminal.
pub fn progress_bar(total: u64, unit: &'static str) -> ProgressBar {
    let style = ProgressStyle::with_template("{bar:40} {pos}/{len} {msg}, {eta} left").expect("the template is valid");
    ProgressBar::new(total).with_style(style).with_message(unit)
}

pub fn date(unix_ms: u64) -> String {
    const LAST_PRINTABLE_MS: u64 = 253_402_300_799_000;
    humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_millis(unix_ms.min(LAST_PRINTABLE_MS))).to_string()
}

/// Quotes a path for a shell, for commands that are printed to be copied.
pub fn quoted(path: &Path) -> String {
    let text = path.display().to_string();
    let is_plain = text.chars().all(|character| character.is_ascii_alphanumeric() || "/._-+".contains(character));
    if is_plain { text } else { format!("'{}'", text.replace('\'', r"'\''")) }
}

/// Returns this program's path as the user called it, quoted for a shell.
pub fn program() -> String {
    std::env::args_os().next().map_or("rorqual".into(), |path| quoted(path.as_ref()))
}
