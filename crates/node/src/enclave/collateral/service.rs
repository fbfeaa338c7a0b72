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

/// Returns whether the service has asked for fewer requests.
fn is_overloaded(error: &anyhow::Error) -> bool {
    error.downcast_ref::<StatusError>().is_some_and(|it| it.status == 429 || it.retry_after.is_some())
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

    fn evaluation_number(&self) -> Result<u32> {
        #[derive(Deserialize)]
        struct Document {
            #[serde(rename = "tcbEvaluationDataNumber")]
            number: u32,
        }
        Ok(serde_json::from_str::<Document>(&self.signed()?.0).context("the answer has no evaluation number")?.number)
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

    /// Fetches the TCB's and the quoting enclave's documents, from the earliest evaluation that is `lowest` or later.
    /// A later one would judge the machine more strictly than the genesis asks.
    fn intel_documents(&self, base: &str, fmspc: &str, lowest: u32) -> Result<[Fetched; 2]> {
        let fetch = |choice: &str| {
            let [and, query] =
                ["&", "?"].map(|mark| if choice.is_empty() { String::new() } else { format!("{mark}{choice}") });
            let get = |url: String| {
                let fetched = self.get(&url)?;
                let number = fetched.evaluation_number()?;
                anyhow::ensure!(number >= lowest, "{url} is from evaluation {number}, and the genesis needs {lowest}");
                Ok(fetched)
            };
            Ok([get(format!("{base}/tcb?fmspc={fmspc}{and}"))?, get(format!("{base}/qe/identity{query}"))?])
        };
        // Intel's default runs a year late. Its own service takes a number, and a PCCS knows only `early`.
        let mut outcome = fetch("");
        for choice in [&format!("tcbEvaluationDataNumber={lowest}"), "update=early"] {
            if lowest > 0 && outcome.as_ref().is_err_and(|error| !is_overloaded(error)) {
                outcome = fetch(choice);
            }
        }
        outcome
    }

    /// Fetches the collateral for a quote, and returns it as JSON.
    pub fn intel(&self, platform: Platform, quote: &[u8], lowest_evaluation_number: u32) -> Result<String> {
        let (fmspc, authority) = intel::collateral_keys(quote)?;
        let [common, own] = ["sgx", platform.name()].map(|name| format!("{}/{name}/certification/v4", self.url));
        let pck_list = self.get(&format!("{common}/pckcrl?ca={authority}&encoding=der"))?;
        let [tcb, quoting] = self.intel_documents(&own, &fmspc, lowest_evaluation_number)?;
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

    /// Puts into `fetched` what `lasting` lacks, up to the first failure. `processor` is known if a key at hand fits
    /// the report. A VLEK, or the VCEK of a chip whose id is masked, cannot be fetched.
    pub fn amd(
        &self,
        report: &[u8],
        processor: Option<AmdProcessor>,
        lasting: &AmdCollateral,
        fetched: &mut AmdCollateral,
    ) -> Result<()> {
        let report = Report::parse(report)?;
        let kind = if report.signing_key()? == SigningKey::Vcek { "vcek" } else { "vlek" };
        let base = |processor: AmdProcessor| format!("{}/{kind}/v1/{}", self.url, processor.name());
        let key = |processor| {
            let path = vcek_path(report, processor).filter(|_| kind == "vcek");
            path.map(|path| Ok(self.get(&format!("{}/{path}", base(processor)))?.der())).transpose()
        };
        // Nothing can be checked without the key, so it comes first only then. AMD limits requests for keys the most.
        let processor = match processor {
            Some(processor) => processor,
            None => {
                let (processor, found) = first_served(report.likely_processors(), key)?;
                fetched.signing_key = Some(found.context("put this machine's VCEK or VLEK in its collateral folder")?);
                processor
            }
        };
        if lasting.revocation_list.is_none() {
            fetched.revocation_list = Some(self.get(&format!("{}/crl", base(processor)))?.der());
        }
        if lasting.intermediate.is_none() {
            fetched.intermediate = Some(self.get(&format!("{}/cert_chain", base(processor)))?.der());
        }
        if lasting.signing_key.is_none() && fetched.signing_key.is_none() {
            fetched.signing_key = key(processor)?;
        }
        Ok(())
    }
}

/// Tries each line of processors until the service has an answer for one, or asks to be left alone.
fn first_served<T>(lines: Vec<AmdProcessor>, fetch: impl Fn(AmdProcessor) -> Result<T>) -> Result<(AmdProcessor, T)> {
    let mut failure = anyhow!("the processor is unknown");
    for processor in lines {
        match fetch(processor) {
            Ok(found) => return Ok((processor, found)),
            Err(error) if is_overloaded(&error) => return Err(error),
            Err(error) => failure = error,
        }
    }
    Err(failure)
}

/// Returns where a service keeps the report's VCEK, or `None` if the chip's id is masked.
fn vcek_path(report: Report, processor: AmdProcessor) -> Option<String> {
    let AmdTcb { levels: [fmc, bootloader, tee, snp, microcode], .. } = report.reported_tcb(processor);
    let fmc = if processor == AmdProcessor::Turin { format!("fmcSPL={fmc}&") } else { String::new() };
    let chip = hex::encode(report.chip_id(processor)?);
    Some(format!("{chip}?{fmc}blSPL={bootloader}&teeSPL={tee}&snpSPL={snp}&ucodeSPL={microcode}"))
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
