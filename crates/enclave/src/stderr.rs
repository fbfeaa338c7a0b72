use std::fmt::Display;
use std::io::{self, Write};

/// Unlike `eprintln!`, it does not panic when the host has closed standard error.
pub fn tell(line: impl Display) {
    let _ = writeln!(io::stderr(), "{line}");
}
