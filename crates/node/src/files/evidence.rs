//! A folder of evidence, or of collateral alone. A root that lies there is never read.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, bail};
use rorqual_api::files::document::{read_bytes, read_text};
use rorqual_api::files::text;
use rorqual_attest::snp::{Candidates, split_table};
use rorqual_attest::{Collateral, Evidence, certificates_in, intel};
use rorqual_types::boundary::Platform;

const INTEL_FILE: &str = "collateral.json";
/// In each of these lists, every file that exists is read, and the first name is written.
const SIGNING_KEY_FILES: &[&str] = &["vcek.der", "vcek.pem", "vlek.der", "vlek.pem"];
const INTERMEDIATE_FILES: &[&str] = &["ask.der", "ask.pem", "asvk.der", "asvk.pem", "cert_chain.pem"];
const LIST_FILES: &[&str] = &["crl.der", "crl.pem"];

/// Reads a report, with the best of its collateral as of `unix_s`.
pub fn read_evidence(folder: &Path, unix_s: u64) -> Result<(Platform, Evidence)> {
    let names = ["quote.bin", "report.bin", "document.cose"];
    let found: Vec<_> = names.into_iter().filter(|name| folder.join(name).exists()).collect();
    let [name] = found[..] else { bail!("{} must hold exactly one of {}", folder.display(), names.join(", ")) };
    let report = read_bytes(&folder.join(name))?;
    let platform = match name {
        "quote.bin" => intel::platform_of(&report)?,
        "report.bin" => Platform::Snp,
        _ => Platform::Nitro,
    };
    let evidence = match platform {
        Platform::Snp => {
            let (report, table) = split_table(&report);
            let mut candidates = Candidates::default();
            read_amd_collateral(folder, &mut candidates)?;
            candidates.add(table);
            Evidence { report: report.into(), collateral: Collateral::Amd(candidates.choose(report, None, unix_s)) }
        }
        Platform::Nitro => Evidence { report, collateral: Collateral::None },
        _ => Evidence { report, collateral: read_intel_collateral(folder)? },
    };
    Ok((platform, evidence))
}

/// A missing file is no error here: the check that needs it says so.
pub(crate) fn read_intel_collateral(folder: &Path) -> Result<Collateral> {
    let path = folder.join(INTEL_FILE);
    Ok(if path.exists() { Collateral::Intel(read_text(&path)?) } else { Collateral::None })
}

/// Adds each certificate and list that the folder has.
pub(crate) fn read_amd_collateral(folder: &Path, candidates: &mut Candidates) -> Result<()> {
    let Candidates { signing_keys, intermediates, revocation_lists } = candidates;
    for (found, names) in
        [(signing_keys, SIGNING_KEY_FILES), (intermediates, INTERMEDIATE_FILES), (revocation_lists, LIST_FILES)]
    {
        for path in names.iter().map(|name| folder.join(name)).filter(|path| path.exists()) {
            found.extend(read_der(&path)?);
        }
    }
    Ok(())
}

fn read_der(path: &Path) -> Result<Option<Vec<u8>>> {
    const SEQUENCE: u8 = 0x30;
    let bytes = read_bytes(path)?;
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
