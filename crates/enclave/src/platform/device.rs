//! Bounded reads and single writes of a platform's pseudo-files. Each error names its file.

use std::fmt::Display;
use std::fs::{File, OpenOptions};
use std::io::{self, Read, Write};
use std::path::Path;

/// Bounds what is read from one file. Quotes take about 5 KiB, and SEV-SNP's certificates at most 16.
pub(super) const MAX_FILE_BYTES: usize = 32 << 10;

pub(super) fn read(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes))
        .map_err(|error| fault(path, error))?;
    if bytes.len() > MAX_FILE_BYTES {
        return Err(fault(path, format_args!("it holds over {MAX_FILE_BYTES} bytes")));
    }
    Ok(bytes)
}

/// Returns a file's text, without the white space at its end.
pub(super) fn read_word(path: &Path) -> io::Result<String> {
    Ok(String::from_utf8_lossy(&read(path)?).trim_end().to_owned())
}

pub(super) fn expect_word(path: &Path, expected: &str) -> io::Result<()> {
    match read_word(path)? {
        word if word == expected => Ok(()),
        word => Err(fault(path, format_args!("it says {word:?}, not {expected:?}"))),
    }
}

pub(super) fn read_quote(path: &Path) -> io::Result<Vec<u8>> {
    // The host's quoting service makes it, and some drivers pass that service's failure on as an empty file.
    let quote = read(path).and_then(|quote| if quote.is_empty() { Err(fault(path, "it is empty")) } else { Ok(quote) });
    quote.map_err(advise("check the host's quoting service"))
}

/// Writes in one call, since Gramine lets each write replace the last. It closes the file, which is when configfs takes
/// the bytes.
pub(super) fn write(path: &Path, bytes: &[u8]) -> io::Result<()> {
    match OpenOptions::new().write(true).open(path).and_then(|mut file| file.write(bytes)) {
        Ok(written) if written == bytes.len() => Ok(()),
        Ok(written) => Err(fault(path, format_args!("it took {written} of {} bytes", bytes.len()))),
        Err(error) => Err(fault(path, error)),
    }
}

/// Returns an error that names the file.
pub(super) fn fault(path: &Path, reason: impl Display) -> io::Error {
    io::Error::other(format!("{}: {reason}", path.display()))
}

/// Returns a function that adds `advice` to an error.
pub(super) fn advise(advice: &str) -> impl FnOnce(io::Error) -> io::Error {
    move |error| io::Error::other(format!("{error}; {advice}"))
}
