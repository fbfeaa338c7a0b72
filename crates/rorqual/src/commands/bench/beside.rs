//! Reads other systems' measured points from CSV.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

const HEADER: &str = "name,committed_tps,mean_ms";

#[derive(Debug, PartialEq)]
pub struct System {
    pub name: String,
    /// Each is a committed rate and its mean latency in ms, in the file's order.
    pub points: Vec<(f64, f64)>,
}

pub fn read(path: &Path) -> Result<Vec<System>> {
    let bytes = fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
    parse(&bytes).with_context(|| format!("cannot use {}", path.display()))
}

fn parse(bytes: &[u8]) -> Result<Vec<System>> {
    let text = String::from_utf8_lossy(bytes);
    let lines = text.trim_start_matches('\u{feff}').lines().zip(1..);
    let mut lines = lines.filter(|(line, _)| !line.chars().all(|it| it == ',' || it.is_whitespace()));
    let (header, number) = lines.next().with_context(|| format!("it is empty; begin it with the line {HEADER}"))?;
    let is_header = fields(header).is_ok_and(|fields| fields.join(",").eq_ignore_ascii_case(HEADER));
    ensure!(is_header, "line {number}: write the header {HEADER}, in UTF-8");
    let mut systems: Vec<System> = Vec::new();
    for (line, number) in lines {
        let (name, point) = parse_row(line).with_context(|| format!("line {number}"))?;
        match systems.iter_mut().find(|system| system.name == name) {
            Some(system) => system.points.push(point),
            None => systems.push(System { name, points: vec![point] }),
        }
    }
    ensure!(!systems.is_empty(), "it has no point; add a line such as Other,1000,250");
    Ok(systems)
}

fn parse_row(line: &str) -> Result<(String, (f64, f64))> {
    ensure!(!line.contains(char::REPLACEMENT_CHARACTER), "it is not UTF-8; save the file as UTF-8");
    let fields = fields(line)?;
    let [name, committed_tps, mean_ms] = &fields[..] else {
        bail!("write the 3 fields {HEADER}, not {}, and quote a name that has a comma", fields.len())
    };
    ensure!(!name.is_empty() && !name.contains(char::is_control), "write a name, in printable characters");
    let number = |column, text: &str| {
        let value = text.parse().ok().filter(|value| (0.0..=1e12).contains(value));
        value.with_context(|| format!("{column} is {text:?}; write a number from 0 to 1e12, with no unit or comma"))
    };
    Ok((name.clone(), (number("committed_tps", committed_tps)?, number("mean_ms", mean_ms)?)))
}

fn fields(line: &str) -> Result<Vec<String>> {
    let mut is_quoted = false;
    let parts = line.split(|character| {
        is_quoted ^= character == '"';
        character == ',' && !is_quoted
    });
    let unquote = |part: &str| match part.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')) {
        Some(inner) if !inner.replace("\"\"", "").contains('"') => Ok(inner.trim().replace("\"\"", "\"")),
        None if !part.contains('"') => Ok(part.to_owned()),
        _ => bail!("a quote is out of place; quote a whole field on one line, and double any quote inside it"),
    };
    parts.map(str::trim).map(unquote).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_spreadsheets_export_is_read() {
        let text = "\u{feff}\r\n\"name\", committed_tps ,mean_ms\r\n \"A, \"\"b\"\"\" , 10,\"2.5\"\r\n\r\nC,1,2\r\n,,\r\nC,3,4";
        let first = System { name: "A, \"b\"".into(), points: vec![(10.0, 2.5)] };
        let second = System { name: "C".into(), points: vec![(1.0, 2.0), (3.0, 4.0)] };
        assert_eq!(parse(text.as_bytes()).unwrap(), [first, second]);
    }

    #[test]
    fn a_bad_row_is_named_by_its_line() {
        for row in [&b"A,1"[..], b"A,1,2,3", b",1,2", b"A,NaN,2", b"A,1,-2", b"A,1,2ms", b"\"A,1,2", b"\xe9,1,2"] {
            let error = parse(&[HEADER.as_bytes(), b"\n\n", row].concat()).unwrap_err();
            assert_eq!(error.to_string(), "line 3");
        }
    }

    #[test]
    fn a_file_needs_the_header_and_a_point() {
        for (text, cause) in [("", "empty"), ("A,1,2", "line 1: write the header"), (HEADER, "no point")] {
            assert!(parse(text.as_bytes()).unwrap_err().to_string().contains(cause));
        }
    }
}
