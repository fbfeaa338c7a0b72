//! Reads text however an editor or a shell saved it.

use anyhow::{Result, bail, ensure};

const UTF8_BOM: &[u8] = b"\xef\xbb\xbf";

/// Drops a BOM, and turns the UTF-16 or UTF-32 that it announces into UTF-8. Other bytes stay as they are.
pub fn decode_by_bom(mut bytes: Vec<u8>) -> Result<Vec<u8>> {
    match &bytes[..] {
        [0xff, 0xfe, 0, 0, rest @ ..] => from_utf32(rest, u32::from_le_bytes),
        [0, 0, 0xfe, 0xff, rest @ ..] => from_utf32(rest, u32::from_be_bytes),
        [0xff, 0xfe, rest @ ..] => from_utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => from_utf16(rest, u16::from_be_bytes),
        _ => {
            if bytes.starts_with(UTF8_BOM) {
                bytes.drain(..UTF8_BOM.len());
            }
            Ok(bytes)
        }
    }
}

/// Decodes a file whose meaning is all in ASCII. Such a file has no zero byte, so UTF-16 needs no BOM to be recognised.
/// Bytes of a legacy code page become U+FFFD, and every line ends in `\n`.
pub fn decode(bytes: Vec<u8>) -> Result<String> {
    let bytes = match bytes[..] {
        [1..0x80, 0, ..] => from_utf16(&bytes, u16::from_le_bytes)?,
        [0, 1..0x80, ..] => from_utf16(&bytes, u16::from_be_bytes)?,
        _ => decode_by_bom(bytes)?,
    };
    let text = String::from_utf8(bytes).unwrap_or_else(|error| String::from_utf8_lossy(error.as_bytes()).into_owned());
    Ok(if text.contains('\r') { text.replace("\r\n", "\n").replace('\r', "\n") } else { text })
}

/// Returns whether a character is white space or as invisible: a BOM left by joining files, a pasted zero-width space,
/// or DOS's end of file.
pub fn is_blank(character: char) -> bool {
    character.is_whitespace() || matches!(character, '\u{feff}' | '\u{200b}' | '\u{1a}')
}

/// Escapes what a terminal or a log would act on: control characters, and those that turn the direction of text.
pub fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for character in text.chars() {
        if is_unprintable(character) {
            shown.extend(character.escape_default());
        } else {
            shown.push(character);
        }
    }
    shown
}

pub fn is_unprintable(character: char) -> bool {
    character.is_control() || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Parses a value that is written as Borsh in hex.
pub fn parse_encoded<T: borsh::BorshDeserialize>(text: &str) -> Result<T> {
    borsh::from_slice(&parse_hex(text)?).map_err(|_| anyhow::anyhow!("its encoding is damaged"))
}

/// Parses hex in either case, with or without `0x`, and with any blanks around it.
pub fn parse_hex(text: &str) -> Result<Vec<u8>> {
    let text = text.trim_matches(is_blank);
    let digits = text.strip_prefix("0x").or_else(|| text.strip_prefix("0X")).unwrap_or(text);
    if let Some(stray) = digits.chars().find(|character| !character.is_ascii_hexdigit()) {
        bail!("{stray:?} is not a hex digit");
    }
    ensure!(digits.len().is_multiple_of(2), "there is an odd number of hex digits ({})", digits.len());
    let mut bytes = vec![0; digits.len() / 2];
    hex::decode_to_slice(digits, &mut bytes).map_err(anyhow::Error::msg)?;
    Ok(bytes)
}

fn from_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<Vec<u8>> {
    let (units, rest) = bytes.as_chunks();
    match char::decode_utf16(units.iter().copied().map(unit)).collect::<Result<String, _>>() {
        Ok(text) if rest.is_empty() => Ok(text.into_bytes()),
        _ => bail!("it starts as UTF-16 but does not go on so; save it as UTF-8"),
    }
}

fn from_utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> Result<Vec<u8>> {
    let (units, rest) = bytes.as_chunks();
    match units.iter().map(|bytes| char::from_u32(unit(*bytes))).collect::<Option<String>>() {
        Some(text) if rest.is_empty() => Ok(text.into_bytes()),
        _ => bail!("it starts as UTF-32 but does not go on so; save it as UTF-8"),
    }
}
