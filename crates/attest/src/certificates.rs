//! The X.509 chains of AMD and AWS, whose order is known. Intel's are dcap-qvl's to check.

use x509_parser::pem::Pem;
use x509_parser::prelude::{CertificateRevocationList, FromDer, ParsedExtension, X509Certificate};
use x509_parser::time::ASN1Time;

use crate::{Check, Refusal};

/// A certificate that was just made looks not yet valid to a clock that is a little slow.
const CLOCK_SLACK_S: u64 = 60;
const MAX_CHAIN: usize = 8;

/// Returns the DER of each block of a PEM file, or else the bytes as they are.
pub fn certificates_in(file: &[u8]) -> Vec<Vec<u8>> {
    let blocks: Vec<_> = Pem::iter_from_buffer(file).map_while(Result::ok).map(|pem| pem.contents).collect();
    if blocks.is_empty() { vec![file.to_vec()] } else { blocks }
}

pub(crate) fn parse(der: &[u8]) -> Result<X509Certificate<'_>, Refusal> {
    let (_, certificate) =
        X509Certificate::from_der(der).map_err(|_| Check::Format.fails("a certificate is malformed"))?;
    Ok(certificate)
}

fn unix_s(time: ASN1Time) -> u64 {
    time.timestamp().try_into().unwrap_or(0)
}

/// Checks that `now_s` lies between the two dates, and returns the later one in Unix seconds.
fn check_dates(what: &str, from: ASN1Time, until: ASN1Time, now_s: u64) -> Result<u64, Refusal> {
    Check::Dates.require(
        unix_s(from) <= now_s.saturating_add(CLOCK_SLACK_S),
        format_args!("{what} is not valid before {from}"),
    )?;
    Check::Dates.require(now_s <= unix_s(until), format_args!("{what} expired on {until}"))?;
    Ok(unix_s(until))
}

pub(crate) fn common_name<'a>(certificate: &'a X509Certificate) -> &'a str {
    certificate.subject().iter_common_name().next().and_then(|name| name.as_str().ok()).unwrap_or_default()
}

pub(crate) fn is_signed_by(certificate: &X509Certificate, issuer: &X509Certificate) -> bool {
    certificate.issuer().as_raw() == issuer.subject().as_raw()
        && certificate.verify_signature(Some(issuer.public_key())).is_ok()
}

/// Returns whether `issuer` may sign certificates, with this many authorities between it and the leaf.
fn may_issue(issuer: &X509Certificate, authorities_below: usize) -> bool {
    let Ok(Some(constraints)) = issuer.basic_constraints() else { return false };
    constraints.value.ca
        && constraints.value.path_len_constraint.is_none_or(|most| authorities_below <= most as usize)
        && issuer.key_usage().is_ok_and(|usage| usage.is_none_or(|usage| usage.value.key_cert_sign()))
}

/// Checks a chain that runs from a trusted root down to a leaf, and returns when the first of its certificates expires.
pub(crate) fn verify_chain(chain: &[X509Certificate], now_s: u64) -> Result<u64, Refusal> {
    Check::Chain.require((2..=MAX_CHAIN).contains(&chain.len()), "it has too few certificates or too many")?;
    for (nth, (issuer, certificate)) in chain.iter().zip(&chain[1..]).enumerate() {
        let name = common_name(certificate);
        let is_issued = may_issue(issuer, chain.len() - 2 - nth) && is_signed_by(certificate, issuer);
        Check::Chain.require(is_issued, format_args!("{name} is not issued by {}", common_name(issuer)))?;
        let is_understood = certificate.extensions().iter().filter(|extension| extension.critical).all(|extension| {
            matches!(extension.parsed_extension(), ParsedExtension::BasicConstraints(_) | ParsedExtension::KeyUsage(_))
        });
        Check::Chain.require(is_understood, format_args!("{name} has an unknown critical extension"))?;
    }
    chain.iter().try_fold(u64::MAX, |earliest, certificate| {
        let what = format!("the certificate {}", common_name(certificate));
        let validity = certificate.validity();
        Ok(earliest.min(check_dates(&what, validity.not_before, validity.not_after, now_s)?))
    })
}

/// Returns when a certificate expires, if it is valid now.
pub(crate) fn expiry_unix_s(certificate: &X509Certificate, now_s: u64) -> Option<u64> {
    let validity = certificate.validity();
    check_dates("it", validity.not_before, validity.not_after, now_s).ok()
}

/// Returns when a revocation list expires, if `issuer` has signed it and it is valid now, whatever it revokes.
pub(crate) fn list_expiry_unix_s(list: &[u8], issuer: &X509Certificate, now_s: u64) -> Option<u64> {
    let (_, list) = CertificateRevocationList::from_der(list).ok()?;
    list.verify_signature(issuer.public_key()).ok()?;
    check_dates("the revocation list", list.last_update(), list.next_update()?, now_s).ok()
}

/// Checks that `issuer`'s revocation list is valid and does not name `certificate`, and returns when the list expires.
pub(crate) fn verify_not_revoked(
    certificate: &X509Certificate,
    issuer: &X509Certificate,
    list: &[u8],
    now_s: u64,
) -> Result<u64, Refusal> {
    let (_, list) =
        CertificateRevocationList::from_der(list).map_err(|_| Check::Revocation.fails("the list is malformed"))?;
    let is_signed = list.verify_signature(issuer.public_key()).is_ok();
    Check::Revocation.require(is_signed, format_args!("the list is not signed by {}", common_name(issuer)))?;
    let is_listed = list.iter_revoked_certificates().any(|revoked| *revoked.serial() == certificate.serial);
    Check::Revocation.require(!is_listed, format_args!("{} is revoked", common_name(certificate)))?;
    let until = list.next_update().ok_or_else(|| Check::Revocation.fails("the list has no end"))?;
    check_dates("the revocation list", list.last_update(), until, now_s)
}
