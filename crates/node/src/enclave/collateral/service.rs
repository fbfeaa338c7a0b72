//! Fetches collateral from Intel's PCS or a PCCS, or from AMD's KDS or a cache of it. The caller checks all of it.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, anyhow};
use rorqual_attest::certificates_in;
use rorqual_attest::intel::{self, IntelCollateral};
use rorqual_attest::snp::{AmdCollateral, Report, SigningKey};
use rorqual_types::boundary::Platform;
use rorqual_types::limits::MAX_EVIDENCE_BYTES;
use rorqual_types::policy::{AmdProcessor, AmdTcb};
use serde::Deserialize;
use serde_json::value::RawValue;
use ureq::http::HeaderMap;
use ureq::http::header::RETRY_AFTER;
use ureq::tls::TlsConfig;

use crate::files::CollateralService;

const TIMEOUT: Duration = Duration::from_secs(10);
/// A longer `Retry-After` is cut to this, so that one answer cannot keep collateral from being renewed.
const MAX_RETRY_AFTER: Duration = Duration::from_secs(600);
/// Intel's own service, unlike a PCCS, does not serve the root's revocation list.
const INTEL_PCS: &str = "https://api.trustedservices.intel.com";
const INTEL_ROOT_LIST: &str = "https://certificates.trustedservices.intel.com/IntelSGXRootCA.der";

pub(super) struct Service {
    agent: ureq::Agent,
    url: String,
}

struct Fetched {
    headers: HeaderMap,
    body: Vec<u8>,
}

/// An answer with a status of 400 or above.
#[derive(Debug, thiserror::Error)]
#[error("http status: {status}")]
struct StatusError {
    status: u16,
    retry_after: Option<Duration>,
}

/// Returns how long the service asked to be left alone, if its answer caused `error`.
pub(super) fn retry_after(error: &anyhow::Error) -> Option<Duration> {
    error.downcast_ref::<StatusError>()?.retry_after
}

/// Reads `Retry-After`, which is a number of seconds or a date.
fn parse_retry_after(headers: &HeaderMap) -> Option<Duration> {
    let text = headers.get(RETRY_AFTER)?.to_str().ok()?;
    let until_date = || httpdate::parse_http_date(text).ok()?.duration_since(SystemTime::now()).ok();
    Some(text.parse().ok().map(Duration::from_secs).or_else(until_date)?.min(MAX_RETRY_AFTER))
}

/// Keeps a document of Intel's unparsed, since the signature covers its exact bytes.
#[derive(Deserialize)]
struct SignedDocument {
    #[serde(rename = "tcbInfo", alias = "enclaveIdentity")]
    document: Box<RawValue>,
    signature: String,
}

impl Fetched {
    /// Returns the certificate chain in the first of these headers that the answer has.
    fn chain(&self, names: &[&str]) -> Result<String> {
        let header = names.iter().find_map(|name| self.headers.get(*name));
        let header = header.with_context(|| format!("the answer has no {} header", names[0]))?;
        Ok(percent_encoding::percent_decode(header.as_bytes()).decode_utf8()?.into())
    }

    fn signed(&self) -> Result<(String, Vec<u8>)> {
        let SignedDocument { document, signature } =
            serde_json::from_slice(&self.body).context("the answer is not Intel's JSON")?;
        Ok((document.get().into(), hex::decode(signature)?))
    }

    /// Returns the body as DER. Services differ: they send DER, PEM, or DER in hex.
    fn der(self) -> Vec<u8> {
        hex::decode(self.body.trim_ascii()).unwrap_or_else(|_| certificates_in(&self.body).swap_remove(0))
    }
}

impl Service {
    pub fn new(CollateralService { url, verifies_tls }: &CollateralService) -> Self {
        #[allow(deprecated, reason = "it lacks post-quantum key exchange, and collateral is public")]
        let tls = TlsConfig::builder()
            .unversioned_rustls_crypto_provider(Arc::new(rustls::crypto::ring::default_provider()))
            .disable_verification(!verifies_tls);
        let config = ureq::Agent::config_builder()
            .timeout_global(Some(TIMEOUT))
            .max_redirects(0)
            .http_status_as_error(false)
            .tls_config(tls.build());
        // The address in a PCCS's own settings ends like this.
        let url = ["/sgx/certification/v4", "/tdx/certification/v4"]
            .iter()
            .fold(&url[..], |url, end| url.trim_end_matches(end));
        Self { agent: config.build().into(), url: url.into() }
    }

    fn get(&self, url: &str) -> Result<Fetched> {
        let get = || {
            let (head, mut body) = self.agent.get(url).call()?.into_parts();
            if head.status.is_client_error() || head.status.is_server_error() {
                anyhow::bail!(StatusError {
                    status: head.status.as_u16(),
                    retry_after: parse_retry_after(&head.headers)
                });
            }
            anyhow::ensure!(head.status.is_success(), "status {}", head.status);
            Ok(Fetched {
                headers: head.headers,
                body: body.with_config().limit(MAX_EVIDENCE_BYTES as u64).read_to_vec()?,
            })
        };
        get().with_context(|| format!("cannot fetch {url}"))
    }

    /// Fetches the collateral for a quote, and returns it as JSON.
    pub fn intel(&self, platform: Platform, quote: &[u8]) -> Result<String> {
        let (fmspc, authority) = intel::collateral_keys(quote)?;
        let [common, own] = ["sgx", platform.name()].map(|name| format!("{}/{name}/certification/v4", self.url));
        let pck_list = self.get(&format!("{common}/pckcrl?ca={authority}&encoding=der"))?;
        let tcb = self.get(&format!("{own}/tcb?fmspc={fmspc}"))?;
        let quoting = self.get(&format!("{own}/qe/identity"))?;
        let root_list = if self.url == INTEL_PCS { INTEL_ROOT_LIST.into() } else { format!("{common}/rootcacrl") };
        let (tcb_info, tcb_info_signature) = tcb.signed()?;
        let (qe_identity, qe_identity_signature) = quoting.signed()?;
        Ok(serde_json::to_string(&IntelCollateral {
            pck_crl_issuer_chain: pck_list.chain(&["SGX-PCK-CRL-Issuer-Chain"])?,
            root_ca_crl: self.get(&root_list)?.der(),
            pck_crl: pck_list.der(),
            tcb_info_issuer_chain: tcb.chain(&["TCB-Info-Issuer-Chain", "SGX-TCB-Info-Issuer-Chain"])?,
            tcb_info,
            tcb_info_signature,
            qe_identity_issuer_chain: quoting.chain(&["SGX-Enclave-Identity-Issuer-Chain"])?,
            qe_identity,
            qe_identity_signature,
            pck_certificate_chain: None,
        })?)
    }

    /// Fetches the collateral for a report. A VLEK, or the VCEK of a chip whose id is masked, cannot be fetched, and
    /// must be among what is `known`.
    pub fn amd(&self, report: &[u8], known: &AmdCollateral) -> Result<AmdCollateral> {
        let report = Report::parse(report)?;
        let processors = known.claimed_processor().map_or_else(|| report.likely_processors(), |known| vec![known]);
        let mut failure = anyhow!("the processor is unknown");
        for processor in processors {
            match self.amd_for(report, processor) {
                Ok(fetched) => return Ok(fetched.or(known.clone())),
                Err(error) if retry_after(&error).is_some() => return Err(error),
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }

    fn amd_for(&self, report: Report, processor: AmdProcessor) -> Result<AmdCollateral> {
        let is_vcek = report.signing_key()? == SigningKey::Vcek;
        let base = format!("{}/{}/v1/{}", self.url, if is_vcek { "vcek" } else { "vlek" }, processor.name());
        let AmdTcb { levels: [fmc, bootloader, tee, snp, microcode], .. } = report.reported_tcb(processor);
        let fmc = if processor == AmdProcessor::Turin { format!("fmcSPL={fmc}&") } else { String::new() };
        let levels = format!("{fmc}blSPL={bootloader}&teeSPL={tee}&snpSPL={snp}&ucodeSPL={microcode}");
        let chip = report.chip_id(processor).filter(|_| is_vcek).map(hex::encode);
        Ok(AmdCollateral {
            signing_key: chip.map(|chip| self.get(&format!("{base}/{chip}?{levels}"))).transpose()?.map(Fetched::der),
            intermediate: Some(self.get(&format!("{base}/cert_chain"))?.der()),
            revocation_list: Some(self.get(&format!("{base}/crl"))?.der()),
        })
    }
}

#[cfg(test)]
mod tests {
    use std::io::{BufRead, BufReader, Write};
    use std::net::TcpListener;

    use super::*;

    /// Returns the error of a fetch from a service that answers 429 with this `Retry-After`.
    fn refused_with(value: &str) -> anyhow::Error {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let answer = format!("HTTP/1.1 429 Too Many Requests\r\nretry-after: {value}\r\ncontent-length: 0\r\n\r\n");
        std::thread::spawn(move || {
            let (mut stream, _) = listener.accept().unwrap();
            BufReader::new(&stream).lines().map_while(Result::ok).find(String::is_empty);
            stream.write_all(answer.as_bytes()).unwrap();
        });
        Service::new(&CollateralService { url: url.clone(), verifies_tls: true }).get(&url).err().unwrap()
    }

    #[test]
    fn a_refusal_names_its_status_and_its_delay() {
        let error = refused_with("90");
        assert!(format!("{error:#}").ends_with(&ureq::Error::StatusCode(429).to_string()), "{error:#}");
        assert_eq!(retry_after(&error), Some(Duration::from_secs(90)));
    }

    #[test]
    fn a_long_delay_is_cut_short() {
        for value in ["18446744073709551615", "Fri, 31 Dec 9999 23:59:59 GMT"] {
            assert_eq!(retry_after(&refused_with(value)), Some(MAX_RETRY_AFTER), "{value}");
        }
    }

    #[test]
    fn an_invalid_or_past_delay_is_ignored() {
        for value in ["soon", "-1", "Sun, 06 Nov 1994 08:49:37 GMT"] {
            assert_eq!(retry_after(&refused_with(value)), None, "{value}");
        }
    }
}
