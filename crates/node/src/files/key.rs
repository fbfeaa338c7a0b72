//! A member's secret key.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use zeroize::Zeroizing;

use super::document::{FORMAT_VERSION, Section, hex32};

pub fn read(path: &Path) -> Result<Zeroizing<[u8; 32]>> {
    let name = path.display();
    let metadata = fs::metadata(path).with_context(|| format!("cannot read {name}; restore it from a backup"))?;
    ensure!(metadata.permissions().mode() & 0o077 == 0, "{name} is open to other users; run chmod 600 {name}");
    let mut file = Section::open(path, &["secret_key"])?;
    file.field("secret_key", "restore the file from a backup").required(hex32).map(Zeroizing::new)
}

pub fn render(seed: &[u8; 32]) -> Zeroizing<String> {
    Zeroizing::new(format!(
        r#"# This member's secret key. Whoever reads it can act as the member, and nothing can replace it.
# Keep a backup, and keep the file readable by its owner alone.
version = {FORMAT_VERSION}

secret_key = "{}"
"#,
        *Zeroizing::new(hex::encode(seed))
    ))
}
