//! Reads and writes the `[[enclave]]` tables of a genesis.

use std::path::Path;

use anyhow::{Result, ensure};
use rorqual_types::boundary::Platform;
use rorqual_types::policy::{AcceptedCpu, AcceptedEnclave, AmdCpu, AmdProcessor, AmdTcb, IntelTcb, MachinePolicy};
use toml::Value;

use super::document::{Section, boolean, choice, integer, list, string};
use super::text::parse_hex;

const KEYS: &[&str] = &[
    "platform",
    "measurement",
    "rtmrs",
    "pcrs",
    "allow_tcb",
    "lowest_evaluation_number",
    "lowest_tcb",
    "require_alias_check",
    "allow_cxl",
    "insecure_test_root",
];
const TCB_KEYS: &[&str] =
    &["processor", "family", "model", "stepping", "fmc", "bootloader", "tee", "snp", "microcode", "mitigations"];
/// TOML has no larger integer.
pub const MAX_MITIGATIONS: u64 = i64::MAX as u64;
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
        machine: MachinePolicy::default(),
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
        let lowest = table.field("lowest_evaluation_number", COPY).optional(|value| integer(value, 0..=u32::MAX))?;
        enclave.machine.lowest_evaluation_number = lowest.unwrap_or(0);
    } else if platform == Platform::Snp {
        read_amd_policy(table, &mut enclave)?;
    }
    // A key that means nothing on this platform is refused, or it would seem to set a limit.
    match table.unread_key() {
        Some(key) => Err(table.error(key, format!("means nothing on {}", platform.name()), "remove it")),
        None => Ok(enclave),
    }
}

fn read_amd_policy(table: &mut Section, enclave: &mut AcceptedEnclave) -> Result<()> {
    let AcceptedEnclave { lowest_tcb: lines, machine, .. } = enclave;
    for entry in &mut table.optional_tables("lowest_tcb", TCB_KEYS)? {
        let lowest_tcb = read_tcb(entry)?;
        let cpu = read_cpu(entry)?;
        let mitigations = entry.field("mitigations", COPY).optional(|value| integer(value, 0..=MAX_MITIGATIONS))?;
        match (cpu, mitigations) {
            (Some(cpu), _) => machine.cpus.push(AcceptedCpu { cpu, lowest_tcb, mitigations: mitigations.unwrap_or(0) }),
            (None, None) => lines.push(lowest_tcb),
            (None, Some(_)) => return Err(entry.error("family", "is missing, and `mitigations` needs it", COPY)),
        }
    }
    if lines.is_empty() && machine.cpus.is_empty() {
        return Err(table.error("lowest_tcb", "is missing", COPY));
    }
    // The entry for the whole line would let in the very machines that the one for their model refuses.
    if let Some(line) =
        lines.iter().find(|line| machine.cpus.iter().any(|it| it.lowest_tcb.processor == line.processor))
    {
        let problem = format!("has entries for {} with and without a model", line.processor.name());
        return Err(table.error("lowest_tcb", problem, "give each its `family`, `model` and `stepping`"));
    }
    let mut flag = |key| table.field(key, "write true or false, without quotes").optional(boolean);
    machine.requires_alias_check = flag("require_alias_check")? == Some(true);
    machine.refuses_cxl = flag("allow_cxl")? == Some(false);
    Ok(())
}

fn read_cpu(entry: &mut Section) -> Result<Option<AmdCpu>> {
    const ALL_THREE: &str = "write `family`, `model` and `stepping`, each from 0 to 255";
    let mut part = |key| entry.field(key, ALL_THREE).optional(|value| integer(value, 0..=u8::MAX));
    match [part("family")?, part("model")?, part("stepping")?] {
        [Some(family), Some(model), Some(stepping)] => Ok(Some(AmdCpu { family, model, stepping })),
        [None, None, None] => Ok(None),
        [None, ..] => Err(entry.error("family", "is missing", ALL_THREE)),
        [_, None, _] => Err(entry.error("model", "is missing", ALL_THREE)),
        [.., None] => Err(entry.error("stepping", "is missing", ALL_THREE)),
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
    let MachinePolicy { lowest_evaluation_number, cpus, requires_alias_check, refuses_cxl } = &enclave.machine;
    let line_if = |is_set: bool, line: &str| if is_set { format!("{line}\n") } else { String::new() };
    let lines = enclave.lowest_tcb.iter().map(|lowest| format!("{{ {lowest} }}"));
    let cpus =
        cpus.iter().map(|it| format!("{{ {}, {}, mitigations = {:#x} }}", it.lowest_tcb, it.cpu, it.mitigations));
    [
        format!(
            "[[enclave]]\nplatform = \"{}\"\nmeasurement = {}\n",
            enclave.platform.name(),
            quoted(&enclave.measurement)
        ),
        list(registers_key(enclave.platform), enclave.registers.iter().map(quoted).collect()),
        list("allow_tcb", enclave.allowed_tcb.iter().map(|status| format!("\"{}\"", status.name())).collect()),
        line_if(*lowest_evaluation_number > 0, &format!("lowest_evaluation_number = {lowest_evaluation_number}")),
        list("lowest_tcb", lines.chain(cpus).collect()),
        line_if(*requires_alias_check, "require_alias_check = true"),
        line_if(*refuses_cxl, "allow_cxl = false"),
        enclave.test_root.as_ref().map(|root| format!("insecure_test_root = {}\n", quoted(root))).unwrap_or_default(),
    ]
    .concat()
}
