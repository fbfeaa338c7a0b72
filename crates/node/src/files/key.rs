//! A member's secret key, and its part of Bullshark's coin.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use rorqual_api::files::document::{FORMAT_VERSION, Section, hex_bytes, list};
use rorqual_types::coin::CoinSecret;
use rorqual_types::crypto::Curve25519;
use rorqual_types::{Genesis, MemberId};
use zeroize::Zeroizing;

const RESTORE: &str = "restore the file from a backup";

pub struct Secrets {
    pub seed: Zeroizing<[u8; 32]>,
    pub coin: Vec<CoinSecret>,
}

pub fn read(path: &Path) -> Result<Secrets> {
    let name = path.display();
    let metadata = fs::metadata(path).with_context(|| format!("cannot read {name}; restore it from a backup"))?;
    ensure!(metadata.permissions().mode() & 0o077 == 0, "{name} is open to other users; run chmod 600 {name}");
    let mut file = Section::open(path, &["secret_key", "coin_secrets"])?;
    let secret = |value: &toml::Value| hex_bytes(value).map(Zeroizing::new);
    Ok(Secrets {
        seed: file.field("secret_key", RESTORE).required(secret)?,
        coin: file.field("coin_secrets", RESTORE).optional(|value| list(value, secret))?.unwrap_or_default(),
    })
}

impl Secrets {
    /// Returns whether the member's shares of the coin are valid. With invalid ones it would seem well, and count among
    /// the faulty.
    pub fn has_valid_coin_part(&self, genesis: &Genesis, member: MemberId) -> bool {
        genesis.coin_parts().is_some() || genesis.is_coin_part(&Curve25519, member, &self.coin)
    }

    pub fn render(&self) -> Zeroizing<String> {
        let hex = |secret: &[u8; 32]| Zeroizing::new(hex::encode(secret));
        // The string has room for all of it, so that growing leaves no copy behind.
        let mut text = Zeroizing::new(String::with_capacity(512 + 80 * self.coin.len()));
        text.push_str(&format!(
            "# This member's secret key. Whoever reads it can act as the member, until a change replaces it.\n\
             # Keep a backup, and keep the file readable by its owner alone.\n\
             version = {FORMAT_VERSION}\n\n"
        ));
        text.extend(["secret_key = \"", &hex(&self.seed), "\"\n"]);
        if !self.coin.is_empty() {
            text.push_str("\n# Its part of Bullshark's coin: one for each unit of its weight.\ncoin_secrets = [\n");
            self.coin.iter().for_each(|secret| text.extend(["    \"", &hex(secret), "\",\n"]));
            text.push_str("]\n");
        }
        text
    }
}
