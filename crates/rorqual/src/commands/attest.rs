//! `rorqual attest` checks evidence from TEE hardware.

use std::path::PathBuf;
use std::time::SystemTime;

use anyhow::{Result, anyhow};
use rorqual_api::files::enclaves::{MAX_MITIGATIONS, render_enclave};
use rorqual_api::files::text::parse_hex;
use rorqual_attest::{AmdMachine, Claims, Evidence, Refusal, Tcb};
use rorqual_node::files::read_evidence;
use rorqual_types::boundary::Platform;
use rorqual_types::policy::{AcceptedCpu, AcceptedEnclave, AmdProcessor, IntelTcb, MachinePolicy};
use serde_json::json;

use crate::options::named;
use crate::terminal::{date, print, print_json};

#[derive(clap::Subcommand)]
pub enum AttestCommand {
    /// Check evidence against the vendors' built-in roots, and print the genesis table that would accept it
    Verify(Args),
}

#[derive(clap::Args)]
pub struct Args {
    /// Holds quote.bin and collateral.json (SGX, TDX), report.bin and vcek.der (SEV-SNP), or document.cose (Nitro)
    dir: PathBuf,
    /// Check as of this Unix time, in seconds [default: now]
    #[arg(long, value_name = "UNIX")]
    at: Option<u64>,
    /// Accept only this MRENCLAVE, MRTD, launch digest or PCR0
    #[arg(long, value_name = "HEX", value_parser = parse_bytes)]
    measurement: Option<Box<[u8]>>,
    /// Accept only this report data, which zeros may follow
    #[arg(long, value_name = "HEX", value_parser = parse_bytes)]
    report_data: Option<Box<[u8]>>,
    /// Accept this status of Intel's beside UpToDate
    #[arg(long, value_name = "STATUS", value_parser = named(&IntelTcb::ALL, IntelTcb::name))]
    allow_tcb: Vec<IntelTcb>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

fn parse_bytes(text: &str) -> Result<Box<[u8]>> {
    parse_hex(text).map(Vec::into_boxed_slice)
}

fn check(args: &Args, platform: Platform, evidence: &Evidence, unix_s: u64) -> Result<Claims, Refusal> {
    let claims = rorqual_attest::verify(platform, evidence, None, unix_s)?;
    args.measurement.iter().try_for_each(|expected| claims.require_measurement(expected))?;
    let otherwise = format!("it is {:?}", hex::encode(&claims.report_data));
    args.report_data.iter().try_for_each(|expected| claims.require_report_data(expected, &otherwise))?;
    claims.require_status(&args.allow_tcb)?;
    Ok(claims)
}

pub fn run(AttestCommand::Verify(args): AttestCommand) -> Result<()> {
    let unix_s = args.at.unwrap_or_else(|| SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs());
    let read = read_evidence(&args.dir, unix_s);
    let verdict = match &read {
        Ok((platform, evidence)) => {
            check(&args, *platform, evidence, unix_s).map(|it| (*platform, it)).map_err(|it| it.to_string())
        }
        Err(error) => Err(format!("{error:#}")),
    };
    if args.json {
        let read = read.as_ref().ok();
        let measurement = read.and_then(|(platform, it)| rorqual_attest::claimed_measurement(*platform, &it.report));
        print_json(&json!({
            "accepted": verdict.is_ok(),
            "platform": read.map(|(platform, _)| platform.name()),
            "measurement": measurement.map(hex::encode),
            "reason": verdict.as_ref().err(),
        }))?;
    }
    let (platform, claims) = verdict.map_err(|reason| anyhow!("refused: {reason}"))?;
    if args.json { Ok(()) } else { print(&describe(platform, claims)) }
}

fn describe(platform: Platform, claims: Claims) -> String {
    let Claims { measurement, registers, report_data, tcb, expires_unix_s } = claims;
    let mut entry = AcceptedEnclave {
        platform,
        measurement,
        registers,
        allowed_tcb: Vec::new(),
        lowest_tcb: Vec::new(),
        test_root: None,
        machine: MachinePolicy::default(),
    };
    let tcb = match tcb {
        Tcb::Intel { status, advisories, evaluation_number } => {
            entry.machine.lowest_evaluation_number = evaluation_number;
            entry.allowed_tcb.extend(Some(status).filter(|status| *status != IntelTcb::UpToDate));
            [vec![format!("{} in evaluation {evaluation_number}", status.name())], advisories].concat().join(" ")
        }
        Tcb::Amd(machine) => describe_amd(machine, &mut entry),
        Tcb::Nitro => "AWS states none".into(),
    };
    format!(
        "accepted     {}, until {}\ntcb          {tcb}\nreport data  {}\n\n\
         If this is the image that you built, accept it with this table in every genesis.toml:\n\n{}",
        platform.name(),
        date(expires_unix_s.saturating_mul(1000)),
        hex::encode(report_data),
        render_enclave(&entry).trim_end(),
    )
}

/// Makes the entry as strict as this machine allows, and says what it has to leave open.
fn describe_amd(machine: AmdMachine, entry: &mut AcceptedEnclave) -> String {
    let AmdMachine { levels, cpu, mitigations, has_checked_aliases, allows_cxl, has_revocation_list } = machine;
    match cpu {
        Some(cpu) => {
            entry.machine.cpus.push(AcceptedCpu { cpu, lowest_tcb: levels, mitigations: mitigations & MAX_MITIGATIONS })
        }
        None => entry.lowest_tcb.push(levels),
    }
    entry.machine.requires_alias_check = has_checked_aliases;
    entry.machine.refuses_cxl = !allows_cxl;
    let warnings = [
        (!has_revocation_list, "without crl.der, revocation was not checked"),
        (cpu.is_none(), "the report names no model, so these levels apply to its whole line"),
        (!has_checked_aliases, "the firmware has not ruled out aliased memory, so it may be open to BadRAM"),
        (allows_cxl, "the guest's policy allows CXL"),
        (levels.processor == AmdProcessor::Milan, "a published attack forges Milan's reports at any level"),
    ];
    let warnings: String =
        warnings.iter().filter(|it| it.0).map(|(_, text)| format!("\nwarning      {text}")).collect();
    format!("AMD publishes no status, so compare the levels below with its bulletins{warnings}")
}
