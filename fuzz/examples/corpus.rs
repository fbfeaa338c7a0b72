//! Writes each target's samples to `fuzz/corpus`, for libFuzzer to start from.

use std::path::Path;
use std::{fs, io};

fn main() -> io::Result<()> {
    for target in rorqual_fuzz::TARGETS {
        let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus").join(target.name);
        fs::create_dir_all(&folder)?;
        for (nth, sample) in (target.samples)().iter().enumerate() {
            fs::write(folder.join(format!("sample-{nth}")), sample)?;
        }
    }
    Ok(())
}
