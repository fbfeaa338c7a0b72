use std::fmt::Display;
use std::io::{self, Write};

/// Prints a line to standard error. Unlike `eprintln!`, it does not panic when the host has closed that.
pub fn tell(line: impl Display) {
    let _ = writeln!(io::stderr(), "{line}");
}
