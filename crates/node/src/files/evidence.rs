//! A folder of evidence, or of collateral alone. A root that lies there is never read.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, bail};
use rorqual_api::files::document::{read_bytes, read_text};
use rorqual_api::files::text;
use rorqual_attest::snp::{AmdCollateral, split_table};
use rorqual_attest::{Collateral, Evidence, certificates_in, intel};
use rorqual_types::boundary::Platform;

const INTEL_FILE: &str = "collateral.json";
/// In each of these lists, the first file that exists is read, and the first name is written.
const SIGNING_KEY_FILES: &[&str] = &["vcek.der", "vcek.pem", "vlek.der", "vlek.pem"];
const INTERMEDIATE_FILES: &[&str] = &["ask.der", "ask.pem", "asvk.der", "asvk.pem", "cert_chain.pem"];
const LIST_FILES: &[&str] = &["crl.der", "crl.pem"];

pub fn read_evidence(folder: &Path) -> Result<(Platform, Evidence)> {
    let names = ["quote.bin", "report.bin", "document.cose"];
    let found: Vec<_> = names.into_iter().filter(|name| folder.join(name).exists()).collect();
    let [name] = found[..] else { bail!("{} must hold exactly one of {}", folder.display(), names.join(", ")) };
    let report = read_bytes(&folder.join(name))?;
    let platform = match name {
        "quote.bin" => intel::platform_of(&report)?,
        "report.bin" => Platform::Snp,
        _ => Platform::Nitro,
    };
    let evidence = match read_collateral(folder, platform)? {
        Collateral::Amd(files) => {
            let (report, table) = split_table(&report);
            Evidence { report: report.into(), collateral: Collateral::Amd(files.or(table)) }
        }
        collateral => Evidence { report, collateral },
    };
    Ok((platform, evidence))
}

/// Reads what collateral the folder has. A missing file is no error here: the check that needs it says so.
pub(crate) fn read_collateral(folder: &Path, platform: Platform) -> Result<Collateral> {
    Ok(match platform {
        Platform::Sgx | Platform::Tdx if folder.join(INTEL_FILE).exists() => {
            Collateral::Intel(read_text(&folder.join(INTEL_FILE))?)
        }
        Platform::Snp => Collateral::Amd(AmdCollateral {
            signing_key: read_der(folder, SIGNING_KEY_FILES)?,
            intermediate: read_der(folder, INTERMEDIATE_FILES)?,
            revocation_list: read_der(folder, LIST_FILES)?,
        }),
        _ => Collateral::None,
    })
}

fn read_der(folder: &Path, names: &[&str]) -> Result<Option<Vec<u8>>> {
    const SEQUENCE: u8 = 0x30;
    let Some(path) = names.iter().map(|name| folder.join(name)).find(|path| path.exists()) else { return Ok(None) };
    let bytes = read_bytes(&path)?;
    if bytes.first() == Some(&SEQUENCE) {
        return Ok(Some(bytes));
    }
    let text = text::decode(bytes).with_context(|| format!("cannot read {}", path.display()))?;
    let lines: Vec<_> = text.lines().map(|line| line.trim_matches(text::is_blank)).collect();
    Ok(certificates_in(lines.join("\n").as_bytes()).into_iter().next())
}

/// Writes the collateral's files. Each is replaced whole.
pub(crate) fn write_collateral(folder: &Path, collateral: &Collateral) -> Result<()> {
    let files = match collateral {
        Collateral::None => Vec::new(),
        Collateral::Intel(json) => vec![(INTEL_FILE, Some(json.as_bytes()))],
        Collateral::Amd(amd) => vec![
            (SIGNING_KEY_FILES[0], amd.signing_key.as_deref()),
            (INTERMEDIATE_FILES[0], amd.intermediate.as_deref()),
            (LIST_FILES[0], amd.revocation_list.as_deref()),
        ],
    };
    let draft = folder.join(".draft");
    for (name, bytes) in files.into_iter().filter_map(|(name, bytes)| Some((name, bytes?))) {
        fs::create_dir_all(folder)
            .and_then(|()| fs::write(&draft, bytes))
            .and_then(|()| fs::rename(&draft, folder.join(name)))
            .with_context(|| format!("cannot write {}", folder.join(name).display()))?;
    }
    Ok(())
}
