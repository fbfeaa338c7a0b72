//! Reads and writes the `[[enclave]]` tables of a genesis.

use std::path::Path;

use anyhow::{Result, ensure};
use rorqual_types::boundary::Platform;
use rorqual_types::policy::{AcceptedEnclave, AmdProcessor, AmdTcb, IntelTcb};
use toml::Value;

use super::document::{Section, choice, integer, list, string};
use super::text::parse_hex;

const KEYS: &[&str] = &["platform", "measurement", "rtmrs", "pcrs", "allow_tcb", "lowest_tcb", "insecure_test_root"];
const TCB_KEYS: &[&str] = &["processor", "fmc", "bootloader", "tee", "snp", "microcode"];
const COPY: &str = "`rorqual attest verify` prints the whole table for an enclave's evidence";

pub fn read(file: &mut Section) -> Result<Vec<AcceptedEnclave>> {
    file.optional_tables("enclave", KEYS)?.iter_mut().map(read_one).collect()
}

/// Reads a file that has nothing but `[[enclave]]` tables.
pub fn read_enclaves(path: &Path) -> Result<Vec<AcceptedEnclave>> {
    let file = Section::open_unversioned(path)?;
    file.refuse_other_kind(&["enclave"])?;
    let enclaves = read(&mut file.refuse_unknown(&["enclave"])?)?;
    ensure!(!enclaves.is_empty(), "{} has no [[enclave]] table; {COPY}", path.display());
    Ok(enclaves)
}

fn registers_key(platform: Platform) -> &'static str {
    if platform == Platform::Tdx { "rtmrs" } else { "pcrs" }
}

fn hex_of(bytes: usize) -> impl Fn(&Value) -> Result<Vec<u8>> {
    move |value| {
        let digest = parse_hex(string(value)?)?;
        ensure!(digest.len() == bytes, "it has {} hex digits, not {}", 2 * digest.len(), 2 * bytes);
        Ok(digest)
    }
}

fn read_one(table: &mut Section) -> Result<AcceptedEnclave> {
    let platform = table
        .field("platform", r#"write "sgx", "tdx", "snp" or "nitro""#)
        .required(|value| choice(value, &Platform::ALL[1..], Platform::name))?;
    let mut enclave = AcceptedEnclave {
        platform,
        measurement: table.field("measurement", COPY).required(hex_of(AcceptedEnclave::measurement_bytes(platform)))?,
        registers: Vec::new(),
        allowed_tcb: Vec::new(),
        lowest_tcb: Vec::new(),
        test_root: table.field("insecure_test_root", "remove it").optional(|value| parse_hex(string(value)?))?,
    };
    if let count @ 1.. = AcceptedEnclave::register_count(platform) {
        enclave.registers = table.field(registers_key(platform), COPY).required(|value| {
            let registers = list(value, hex_of(48))?;
            ensure!(registers.len() == count, "it has {} values, not {count}", registers.len());
            Ok(registers)
        })?;
    }
    if matches!(platform, Platform::Sgx | Platform::Tdx) {
        let statuses = |value: &Value| list(value, |status| choice(status, &IntelTcb::ALL, IntelTcb::name));
        let fix = format!("list some of {}", IntelTcb::ALL.map(IntelTcb::name).join(", "));
        enclave.allowed_tcb = table.field("allow_tcb", &fix).optional(statuses)?.unwrap_or_default();
    } else if platform == Platform::Snp {
        enclave.lowest_tcb =
            table.optional_tables("lowest_tcb", TCB_KEYS)?.iter_mut().map(read_tcb).collect::<Result<_>>()?;
        if enclave.lowest_tcb.is_empty() {
            return Err(table.error("lowest_tcb", "is missing", COPY));
        }
    }
    // A key that means nothing on this platform is refused, or it would seem to set a limit.
    match table.unread_key() {
        Some(key) => Err(table.error(key, format!("means nothing on {}", platform.name()), "remove it")),
        None => Ok(enclave),
    }
}

fn read_tcb(table: &mut Section) -> Result<AmdTcb> {
    let processor = table
        .field("processor", r#"write "Milan", "Genoa" or "Turin""#)
        .required(|value| choice(value, &AmdProcessor::ALL, AmdProcessor::name))?;
    let mut levels = [0; 5];
    for (level, name) in levels.iter_mut().zip(AmdTcb::NAMES) {
        *level = if name == "fmc" && processor != AmdProcessor::Turin {
            table.field(name, "only Turin has it, so write 0").optional(|value| integer(value, 0..=0))?.unwrap_or(0)
        } else {
            table.field(name, "write 0 to 255").required(|value| integer(value, 0..=u8::MAX))?
        };
    }
    Ok(AmdTcb { processor, levels })
}

pub fn render_enclave(enclave: &AcceptedEnclave) -> String {
    let quoted = |bytes: &Vec<u8>| format!("\"{}\"", hex::encode(bytes));
    let list = |key: &str, items: Vec<String>| {
        let lines: String = items.iter().map(|item| format!("    {item},\n")).collect();
        if items.is_empty() { String::new() } else { format!("{key} = [\n{lines}]\n") }
    };
    [
        format!(
            "[[enclave]]\nplatform = \"{}\"\nmeasurement = {}\n",
            enclave.platform.name(),
            quoted(&enclave.measurement)
        ),
        list(registers_key(enclave.platform), enclave.registers.iter().map(quoted).collect()),
        list("allow_tcb", enclave.allowed_tcb.iter().map(|status| format!("\"{}\"", status.name())).collect()),
        list("lowest_tcb", enclave.lowest_tcb.iter().map(AmdTcb::to_string).collect()),
        enclave.test_root.as_ref().map(|root| format!("insecure_test_root = {}\n", quoted(root))).unwrap_or_default(),
    ]
    .concat()
}
