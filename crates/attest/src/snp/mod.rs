//! AMD SEV-SNP: the root of a line of processors signs an intermediate key, that signs the VCEK or VLEK of one TCB, and
//! that signs the report.

mod candidates;
mod collateral;
pub(crate) mod keys;
pub(crate) mod report;
mod table;

use rorqual_types::policy::AmdTcb;

use crate::certificates::{parse, verify_chain, verify_not_revoked};
use crate::{AmdMachine, Check, Claims, Refusal, Tcb};
pub use candidates::Candidates;
pub use collateral::AmdCollateral;
use collateral::claimed_processor;
use keys::{built_in, check_key_is_the_reports};
pub use report::{REPORT_BYTES, Report, SigningKey};
pub use table::split_table;

pub(crate) fn verify(
    bytes: &[u8],
    collateral: &AmdCollateral,
    test_root: Option<&[u8]>,
    unix_s: u64,
) -> Result<Claims, Refusal> {
    let report = Report::parse(bytes)?;
    let key =
        parse(collateral.signing_key.as_ref().ok_or_else(|| Check::Collateral.fails("there is no VCEK or VLEK"))?)?;
    let processor =
        claimed_processor(&key).ok_or_else(|| Check::Chain.fails("it is for no known line of processors"))?;
    let [root, ask] = built_in(processor);
    let root = parse(test_root.unwrap_or(&root))?;
    let chain = [root, parse(collateral.intermediate.as_ref().unwrap_or(&ask))?, key];
    let [root, intermediate, key] = &chain;
    let mut expires_unix_s = verify_chain(&chain, unix_s)?;
    // Every VCEK has serial number 0, so AMD revokes only intermediate keys. A broken TCB is for the policy to refuse.
    if let Some(list) = &collateral.revocation_list {
        expires_unix_s = expires_unix_s.min(verify_not_revoked(intermediate, root, list, unix_s)?);
    }

    check_key_is_the_reports(key, report, processor)?;

    Check::Debug.require(!report.policy().debug_allowed(), "the guest's policy allows debugging")?;
    let may_migrate = report.policy().migrate_ma_allowed() || report.has_migration_agent();
    Check::Migration.require(!may_migrate, "the guest may have a migration agent")?;
    Check::Vmpl.require(report.vmpl() == 0, format_args!("it was asked for at VMPL {}, not 0", report.vmpl()))?;

    // A guest that was launched under older firmware has been exposed to it.
    let reported = report.reported_tcb(processor);
    let launched = report.launch_tcb(processor);
    let levels =
        AmdTcb { processor, levels: std::array::from_fn(|nth| reported.levels[nth].min(launched.levels[nth])) };
    Ok(Claims {
        measurement: report.measurement().into(),
        registers: Vec::new(),
        report_data: report.report_data().into(),
        tcb: Tcb::Amd(AmdMachine {
            levels,
            cpu: report.cpu(),
            mitigations: report.mitigations(),
            has_checked_aliases: report.platform_info().alias_check_complete(),
            allows_cxl: report.policy().cxl_allowed(),
            has_revocation_list: collateral.revocation_list.is_some(),
        }),
        expires_unix_s,
    })
}
