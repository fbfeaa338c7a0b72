//! Finds the best collateral for a report, in the member's folder or from its service, and watches it age.

use std::path::PathBuf;
use std::time::{Duration, Instant, UNIX_EPOCH};

use anyhow::Result;
use rorqual_api::model::CollateralStatus;
use rorqual_attest::intel::evaluation_numbers;
use rorqual_attest::snp::{AmdCollateral, Candidates, split_table};
use rorqual_attest::{AmdMachine, Collateral, Evidence, Tcb};
use rorqual_types::Genesis;
use rorqual_types::boundary::Platform;
use rorqual_types::policy::AcceptedEnclave;

use super::service::{Service, retry_after};
use crate::files::evidence::{read_amd_collateral, read_intel_collateral, write_collateral};
use crate::files::{COLLATERAL_FOLDER, MemberFolder};
use crate::util::backoff::Backoff;

/// Collateral with less time left than this is renewed, or else the operator is warned.
const RENEW_WITHIN_S: u64 = 7 * 86_400;
/// Vendors limit how often they may be asked. With jitter, this leaves at least 30 s between two fetches.
const FETCH_EVERY: Duration = Duration::from_secs(45);

pub(crate) struct CollateralCache {
    folder: PathBuf,
    /// Renewed collateral goes here if the member's folder is read-only.
    fallback_folder: PathBuf,
    service: Option<Service>,
    accepted: Vec<AcceptedEnclave>,
    backoff: Backoff,
    /// The service is not asked before this.
    next_fetch_at: Instant,
    /// Says why the last fetch failed, or why its result could not be stored.
    fetch_error: Option<String>,
}

/// Pairs evidence with its expiry in Unix seconds, or with why it does not verify.
type Appraised = (Evidence, Result<u64, String>);

impl CollateralCache {
    pub fn new(member: &MemberFolder, parameters: &Genesis) -> Self {
        Self {
            folder: member.path.join(COLLATERAL_FOLDER),
            fallback_folder: member.data.join(COLLATERAL_FOLDER),
            service: member.collateral_service.as_ref().map(Service::new),
            accepted: parameters.accepted_enclaves().into(),
            backoff: Backoff::constant(FETCH_EVERY),
            next_fetch_at: Instant::now(),
            fetch_error: None,
        }
    }

    fn test_root(&self, platform: Platform) -> Option<&[u8]> {
        self.accepted.iter().find(|entry| entry.platform == platform)?.test_root.as_deref()
    }

    fn appraise(&self, platform: Platform, report: &[u8], collateral: Collateral, unix_s: u64) -> Appraised {
        let evidence = Evidence { report: report.into(), collateral };
        let claims = rorqual_attest::verify(platform, &evidence, self.test_root(platform), unix_s).and_then(|claims| {
            let numbers = evaluation_numbers(&self.accepted, report, Some(&claims));
            let lowest =
                numbers.into_iter().next().or_else(|| evaluation_numbers(&self.accepted, report, None).pop_first());
            claims.require_evaluation_number(lowest.unwrap_or(0)).map(|()| claims)
        });
        let expiry = claims.map_err(|refusal| refusal.to_string()).and_then(|claims| match claims.tcb {
            Tcb::Amd(AmdMachine { has_revocation_list: false, .. }) => Err("revocation: there is no crl.der".into()),
            _ => Ok(claims.expires_unix_s),
        });
        (evidence, expiry)
    }

    /// Returns all that is at hand for an SEV-SNP report, and the first error in reading it.
    fn candidates(&self, raw: &[u8]) -> (Candidates, Result<()>) {
        let mut candidates = Candidates::default();
        let [own, fallback] = [&self.folder, &self.fallback_folder].map(|it| read_amd_collateral(it, &mut candidates));
        candidates.add(split_table(raw).1);
        (candidates, own.and(fallback))
    }

    /// Returns the report with the best collateral that is on disk, in the hypervisor's table, or `fetched`.
    fn best(&self, platform: Platform, raw: &[u8], fetched: Option<&Collateral>, unix_s: u64) -> Appraised {
        let explained = |(evidence, expiry): Appraised, read: Result<()>| {
            (evidence, expiry.map_err(|why| read.err().map_or(why, |error| format!("{error:#}"))))
        };
        if platform == Platform::Snp {
            let (mut candidates, read) = self.candidates(raw);
            if let Some(Collateral::Amd(fetched)) = fetched {
                candidates.add(fetched.clone());
            }
            let report = split_table(raw).0;
            let chosen = candidates.choose(report, self.test_root(platform), unix_s);
            return explained(self.appraise(platform, report, Collateral::Amd(chosen), unix_s), read);
        }
        let with = |read: Result<Collateral>| {
            let collateral = read.as_ref().cloned().unwrap_or_default();
            explained(self.appraise(platform, raw, collateral, unix_s), read.map(drop))
        };
        let own = with(read_intel_collateral(&self.folder));
        let stored = better(with(read_intel_collateral(&self.fallback_folder)), own);
        fetched.into_iter().fold(stored, |stored, fetched| better(stored, with(Ok(fetched.clone()))))
    }

    /// Asks the service for what is missing or near its end. What came before any failure is returned too.
    fn fetch(
        &self,
        service: &Service,
        platform: Platform,
        raw: &[u8],
        unix_s: u64,
    ) -> (Option<Collateral>, Result<()>) {
        if platform != Platform::Snp {
            return match self.fetch_intel(service, platform, raw, unix_s) {
                Ok(collateral) => (Some(collateral), Ok(())),
                Err(error) => (None, Err(error)),
            };
        }
        let report = split_table(raw).0;
        let (candidates, _) = self.candidates(raw);
        let test_root = self.test_root(platform);
        let lasting = candidates.lasting(report, test_root, unix_s, unix_s + RENEW_WITHIN_S);
        let mut fetched = AmdCollateral::default();
        let outcome = service.amd(report, candidates.processor(report, test_root, unix_s), &lasting, &mut fetched);
        (Some(Collateral::Amd(fetched)), outcome)
    }

    /// Tries each evaluation that the genesis names for this image, from the earliest, until one will do.
    fn fetch_intel(&self, service: &Service, platform: Platform, quote: &[u8], unix_s: u64) -> Result<Collateral> {
        let mut numbers = evaluation_numbers(&self.accepted, quote, None);
        loop {
            let collateral = Collateral::Intel(service.intel(platform, quote, numbers.pop_first().unwrap_or(0))?);
            if numbers.is_empty() || self.appraise(platform, quote, collateral.clone(), unix_s).1.is_ok() {
                return Ok(collateral);
            }
        }
    }

    /// Stores what is known to be right, so that neither a restart nor the next try needs to fetch it again.
    fn store(&self, (evidence, expiry): &Appraised, unix_s: u64) -> Result<()> {
        let right = match &evidence.collateral {
            Collateral::Amd(chosen) => {
                let mut candidates = Candidates::default();
                candidates.add(chosen.clone());
                Collateral::Amd(candidates.lasting(&evidence.report, self.test_root(Platform::Snp), unix_s, unix_s))
            }
            collateral if expiry.is_ok() => collateral.clone(),
            _ => Collateral::None,
        };
        write_collateral(&self.folder, &right).or_else(|_| write_collateral(&self.fallback_folder, &right))
    }

    /// Returns the best collateral after a fetch, or `None` if there is no service.
    fn renewed(&mut self, platform: Platform, raw: &[u8], unix_s: u64) -> Option<Appraised> {
        let (fetched, outcome) = self.fetch(self.service.as_ref()?, platform, raw, unix_s);
        let best = self.best(platform, raw, fetched.as_ref(), unix_s);
        let stored = fetched.map_or(Ok(()), |_| self.store(&best, unix_s));
        let asked_delay = outcome.as_ref().err().and_then(retry_after).unwrap_or_default();
        self.next_fetch_at = Instant::now() + self.backoff.next_delay().max(asked_delay);
        self.fetch_error = outcome.and(stored).err().map(|error| format!("{error:#}"));
        Some(best)
    }

    /// Joins `raw`, the report that the enclave gave, to the best collateral. Also returns what the operator should
    /// know of that.
    pub fn complete(&mut self, platform: Platform, raw: &[u8], unix_s: u64) -> (Evidence, CollateralStatus) {
        let lasts = |appraised: &Appraised| appraised.1.as_ref().is_ok_and(|end_s| *end_s > unix_s + RENEW_WITHIN_S);
        let mut best = self.best(platform, raw, None, unix_s);
        if !lasts(&best) && Instant::now() >= self.next_fetch_at {
            best = self.renewed(platform, raw, unix_s).unwrap_or(best);
        }

        let fix = match (&self.service, self.fetch_error.clone()) {
            (None, _) => {
                Some(format!("put fresh files in {}, or name a service in config.toml", self.folder.display()))
            }
            (Some(_), failure) => failure,
        };
        let warning = match &best.1 {
            Ok(_) if lasts(&best) => None,
            Ok(end_s) => fix.map(|fix| {
                let end = humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(*end_s));
                format!("the collateral expires at {end}, and the next term needs it; {fix}")
            }),
            Err(why) => Some(
                [Some(format!("the enclave's evidence does not verify: {why}")), fix]
                    .into_iter()
                    .flatten()
                    .collect::<Vec<_>>()
                    .join("; "),
            ),
        };
        let warning = warning.map(|text| text.replace(char::is_control, " "));
        (best.0, CollateralStatus { expires_ms: best.1.ok().map(|end_s| end_s.saturating_mul(1000)), warning })
    }
}

/// Returns the evidence that lasts longer, or else the second.
fn better(first: Appraised, second: Appraised) -> Appraised {
    if first.1.as_ref().ok() > second.1.as_ref().ok() { first } else { second }
}
