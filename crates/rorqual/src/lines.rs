//! Reads files of transactions, one a line.

use std::io::{self, Read};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use rorqual_api::files::text;
use rorqual_types::limits::MAX_TRANSACTION_BYTES;

/// The input is limited because it is held in memory, so that all is checked before any is sent.
const MAX_INPUT_BYTES: u64 = 4 << 30;

/// Returns the transactions in a file. It reads standard input if there is no path, or if that is `-`.
pub fn read(path: Option<&Path>, is_hex: bool) -> Result<Vec<Vec<u8>>> {
    let path = path.filter(|path| *path != "-");
    let name = path.map_or("standard input".into(), |path| path.display().to_string());
    let source: io::Result<Box<dyn Read>> = match path {
        Some(path) => std::fs::File::open(path).map(|file| Box::new(file) as _),
        None => Ok(Box::new(io::stdin())),
    };
    let mut bytes = Vec::new();
    source
        .and_then(|it| it.take(MAX_INPUT_BYTES + 1).read_to_end(&mut bytes))
        .with_context(|| format!("cannot read {name}"))?;
    ensure!(bytes.len() as u64 <= MAX_INPUT_BYTES, "{name} is over 4 GiB; split it");
    parse(bytes, is_hex).with_context(|| name)
}

/// Returns a transaction for each line that is not blank. Without `is_hex`, that is the line's bytes as they are, less
/// its ending.
fn parse(bytes: Vec<u8>, is_hex: bool) -> Result<Vec<Vec<u8>>> {
    let bytes = if is_hex { text::decode(bytes)?.into_bytes() } else { text::decode_by_bom(bytes)? };
    let mut transactions = Vec::new();
    // Some programs end lines with CR alone. Where there is an LF, a CR within a line is part of it.
    let end = if bytes.contains(&b'\n') { b'\n' } else { b'\r' };
    for (number, line) in (1..).zip(bytes.split(|&byte| byte == end)) {
        let line = line.strip_suffix(b"\r").unwrap_or(line);
        let as_text = str::from_utf8(line).ok();
        if as_text.is_some_and(|text| text.chars().all(text::is_blank)) {
            continue;
        }
        let transaction = match as_text.filter(|_| is_hex) {
            Some(digits) => text::parse_hex(digits).with_context(|| format!("line {number}"))?,
            None => line.to_vec(),
        };
        let length = transaction.len();
        ensure!(
            (1..=MAX_TRANSACTION_BYTES).contains(&length),
            "line {number}: the transaction has {length} bytes, and must have 1 to {MAX_TRANSACTION_BYTES} (1 MiB)"
        );
        transactions.push(transaction);
    }
    Ok(transactions)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hex_reads_alike_however_it_was_saved() {
        let text = "\u{feff} 0xAB01 \r\n\r\n\t\r\nff\r\n0Xc0";
        let utf16 = |unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
        for bytes in [text.into(), text.replace("\r\n", "\r").into(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)]
        {
            assert_eq!(parse(bytes, true).unwrap(), [vec![0xab, 1], vec![0xff], vec![0xc0]]);
        }
    }

    #[test]
    fn text_keeps_its_spaces_and_its_bytes() {
        assert_eq!(parse(b"\xef\xbb\xbf a \r\n\n\xff\x00\n".to_vec(), false).unwrap(), [&b" a "[..], b"\xff\x00"]);
        assert_eq!(parse(b"a\rb\r".to_vec(), false).unwrap(), [b"a", b"b"]);
        assert_eq!(parse(b"a\rb\n".to_vec(), false).unwrap(), [b"a\rb"]);
    }

    #[test]
    fn a_bad_line_is_named_by_its_number() {
        let too_long = "00".repeat(MAX_TRANSACTION_BYTES + 1);
        for (line, cause) in [("abc", "odd number"), ("zz", "'z'"), ("0x", "0 bytes"), (&too_long, "1048577 bytes")] {
            let error = format!("{:#}", parse(format!("00\n\n{line}\n").into(), true).unwrap_err());
            assert!(error.starts_with("line 3") && error.contains(cause), "{error}");
        }
    }
}
