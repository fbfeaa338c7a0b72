//! SGX and TDX quotes. dcap-qvl checks the chains, lists and signatures and finds the TCB's status, but takes any
//! status short of revoked.

use std::collections::BTreeSet;

pub use dcap_qvl::QuoteCollateralV3 as IntelCollateral;
use dcap_qvl::QuotePolicy;
use dcap_qvl::quote::{Quote, Report};
use dcap_qvl::verify::QuoteVerifier;
use rorqual_types::boundary::Platform;
use rorqual_types::policy::{AcceptedEnclave, IntelTcb};

use crate::{Check, Claims, Refusal, Tcb};

const CLOCK_SLACK_S: u64 = 60;

/// Maps words in the library's errors, in lower case, to the check that failed. The first match counts.
const CAUSES: [(&str, Check); 17] = [
    ("expired", Check::Dates),
    ("in the future", Check::Dates),
    ("notvalidyet", Check::Dates),
    ("certrevoked", Check::Revocation),
    // The root's list is the first thing that is checked under the root, so a wrong root fails here.
    ("root ca crl", Check::Chain),
    ("revocation", Check::Revocation),
    ("crl", Check::Revocation),
    ("certificate chain", Check::Chain),
    ("signature", Check::Signature),
    ("hash mismatch", Check::Signature),
    ("debug", Check::Debug),
    ("profiling", Check::Debug),
    ("migration", Check::Migration),
    ("servtd", Check::Migration),
    ("service td", Check::Migration),
    ("tcb level", Check::Tcb),
    ("tcb status", Check::Tcb),
];

fn parse(quote: &[u8]) -> Result<Quote, Refusal> {
    Quote::parse(quote).map_err(|_| Check::Format.fails("the quote is malformed"))
}

pub fn platform_of(quote: &[u8]) -> Result<Platform, Refusal> {
    Ok(if parse(quote)?.report.is_sgx() { Platform::Sgx } else { Platform::Tdx })
}

/// Returns what a collateral service is asked by: the FMSPC in hex, and which authority issued the PCK certificate.
pub fn collateral_keys(quote: &[u8]) -> Result<(String, &'static str), Refusal> {
    let quote = parse(quote)?;
    let no_chain = |_| Check::Format.fails("the quote holds no PCK certificate; set up the machine's quote provider");
    let fmspc = dcap_qvl::intel::quote_fmspc(&quote).map_err(no_chain)?;
    Ok((hex::encode_upper(fmspc), dcap_qvl::intel::quote_ca(&quote).map_err(no_chain)?.as_id_str()))
}

/// Holds a report's measurement, its other registers and its report data.
type Contents = (Vec<u8>, Vec<Vec<u8>>, Vec<u8>);

fn contents(report: &Report) -> Option<Contents> {
    if let Some(enclave) = report.as_sgx() {
        return Some((enclave.mr_enclave.into(), Vec::new(), enclave.report_data.into()));
    }
    let domain = report.as_td10()?;
    Some((
        domain.mr_td.into(),
        [domain.rt_mr0, domain.rt_mr1, domain.rt_mr2].map(Vec::from).into(),
        domain.report_data.into(),
    ))
}

pub(crate) fn claimed_measurement(quote: &[u8]) -> Option<Vec<u8>> {
    Some(contents(&parse(quote).ok()?.report)?.0)
}

/// Returns the lowest evaluation numbers of the entries for the quote's image, in ascending order. Given `claims`, it
/// leaves out the entries that do not allow their status.
pub fn evaluation_numbers(accepted: &[AcceptedEnclave], quote: &[u8], claims: Option<&Claims>) -> BTreeSet<u32> {
    let image = parse(quote).ok().and_then(|it| contents(&it.report));
    let is_for_image = |entry: &&AcceptedEnclave| {
        image.as_ref().is_some_and(|(measurement, registers, _)| {
            entry.measurement == *measurement && entry.registers == *registers
        })
    };
    let allows = |entry: &&AcceptedEnclave| claims.is_none_or(|it| it.require_status(&entry.allowed_tcb).is_ok());
    accepted.iter().filter(is_for_image).filter(allows).map(|entry| entry.machine.lowest_evaluation_number).collect()
}

pub(crate) fn verify(
    platform: Platform,
    quote: &[u8],
    collateral: &str,
    test_root: Option<&[u8]>,
    unix_s: u64,
) -> Result<Claims, Refusal> {
    Check::Format.require(platform_of(quote)? == platform, format_args!("it is no {} quote", platform.name()))?;
    let collateral: IntelCollateral =
        serde_json::from_str(collateral).map_err(|error| Check::Collateral.fails(error))?;
    let verifier = test_root.map_or_else(QuoteVerifier::new_prod, |root| QuoteVerifier::new(root.to_vec()));
    let claims =
        verifier.verify_with_policy(quote, collateral, unix_s, &QuotePolicy::claims_only(unix_s)).map_err(|error| {
            let text = format!("{error:#}");
            let lower = text.to_ascii_lowercase();
            CAUSES.iter().find(|(word, _)| lower.contains(word)).map_or(Check::Format, |(_, check)| *check).fails(text)
        })?;

    // The library leaves out when a revocation list was issued.
    let is_issued = claims.latest_issue_date <= unix_s.saturating_add(CLOCK_SLACK_S);
    Check::Dates.require(is_issued, "some of the collateral was issued in the future")?;

    let status = claims.tcb.status.to_string();
    let known = IntelTcb::ALL.into_iter().find(|known| known.name() == status);
    let status = known.ok_or_else(|| Check::Tcb.fails(format_args!("the status is {status}")))?;
    let (measurement, registers, report_data) =
        contents(&claims.report).ok_or_else(|| Check::Format.fails("the quote has an unknown kind of report"))?;
    let tcb =
        Tcb::Intel { status, advisories: claims.tcb.advisory_ids, evaluation_number: claims.tcb.eval_data_number };
    Ok(Claims { measurement, registers, report_data, tcb, expires_unix_s: claims.earliest_expiration_date })
}
