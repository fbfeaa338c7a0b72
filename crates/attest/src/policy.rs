//! Whether a genesis accepts an enclave.

use rorqual_types::Digest;
use rorqual_types::boundary::Platform;
use rorqual_types::policy::AcceptedEnclave;

use crate::verify::{claimed_measurement, verify};
use crate::{AmdMachine, Check, Claims, Evidence, Refusal, Tcb};

/// Returns the evidence's claims, if it is valid and any one entry of `accepted` allows it. `binding` is the digest of
/// the enclave's key, member, term and genesis.
pub fn admit(
    accepted: &[AcceptedEnclave],
    platform: Platform,
    evidence: &Evidence,
    binding: &Digest,
    unix_s: u64,
) -> Result<Claims, Refusal> {
    let mut entries: Vec<_> = accepted.iter().filter(|entry| entry.platform == platform).collect();
    let measurement = claimed_measurement(platform, &evidence.report);
    if entries.iter().any(|entry| Some(&entry.measurement) == measurement.as_ref()) {
        entries.retain(|entry| Some(&entry.measurement) == measurement.as_ref());
    } else {
        // It will be refused, and one entry is enough to tell by which check.
        entries.truncate(1);
    }

    let mut refusals = Vec::new();
    for entry in entries {
        let claims = verify(platform, evidence, entry.test_root.as_deref(), unix_s);
        match claims.and_then(|claims| check_claims(entry, &claims, binding).map(|()| claims)) {
            Ok(claims) => return Ok(claims),
            Err(refusal) => refusals.push(refusal),
        }
    }
    let none = || Check::Measurement.fails(format_args!("the genesis accepts no enclave on {}", platform.name()));
    Err(refusals.into_iter().min_by_key(|refusal| refusal.check == Check::Measurement).unwrap_or_else(none))
}

/// Checks verified claims against one entry of the genesis.
fn check_claims(entry: &AcceptedEnclave, claims: &Claims, binding: &Digest) -> Result<(), Refusal> {
    claims.require_measurement(&entry.measurement)?;
    let registers = claims.registers.iter().map(hex::encode).collect::<Vec<_>>().join(", ");
    Check::Measurement.require(claims.registers == entry.registers, format_args!("its registers are {registers}"))?;
    claims.require_report_data(&binding.0, "it is for another key, member, term or genesis")?;
    claims.require_status(&entry.allowed_tcb)?;
    claims.require_evaluation_number(entry.machine.lowest_evaluation_number)?;
    let Tcb::Amd(machine) = &claims.tcb else { return Ok(()) };
    // The list is required, or a member whose chain is revoked would just leave it out.
    Check::Revocation.require(machine.has_revocation_list, "AMD's revocation list did not come with the evidence")?;
    check_levels(entry, machine)?;
    Check::Memory.require(
        machine.has_checked_aliases || !entry.machine.requires_alias_check,
        "the firmware has not ruled out aliased memory",
    )?;
    Check::Memory.require(!(machine.allows_cxl && entry.machine.refuses_cxl), "the guest's policy allows CXL")
}

fn check_levels(entry: &AcceptedEnclave, machine: &AmdMachine) -> Result<(), Refusal> {
    let AmdMachine { levels, cpu, mitigations, .. } = *machine;
    let of_model = entry.machine.cpus.iter().filter(|accepted| Some(accepted.cpu) == cpu);
    let of_line = entry.lowest_tcb.iter().filter(|lowest| lowest.processor == levels.processor);
    let floors: Vec<_> = of_model.map(|it| (&it.lowest_tcb, it.mitigations)).chain(of_line.map(|it| (it, 0))).collect();
    let model = cpu.map_or("a report before version 3".into(), |cpu| cpu.to_string());
    Check::Tcb
        .require(!floors.is_empty(), format_args!("no entry accepts {}, with {model}", levels.processor.name()))?;
    let mut reached = floors.iter().filter(|(lowest, _)| levels.is_at_least(lowest)).peekable();
    Check::Tcb.require(reached.peek().is_some(), format_args!("{levels} is below the lowest that is accepted"))?;
    Check::Tcb.require(
        reached.any(|(_, required)| mitigations & required == *required),
        format_args!("its mitigations are {mitigations:#x}, and lack one that is required"),
    )
}
