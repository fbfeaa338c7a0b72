//! Finds the best collateral for a report, in the member's folder or from its service, and watches it age.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, UNIX_EPOCH};

use anyhow::Result;
use rorqual_api::model::CollateralStatus;
use rorqual_attest::snp::{AmdCollateral, split_table};
use rorqual_attest::{Collateral, Evidence, Tcb};
use rorqual_types::Genesis;
use rorqual_types::boundary::Platform;
use rorqual_types::policy::AcceptedEnclave;

use super::service::{Service, retry_after};
use crate::files::evidence::{read_collateral, write_collateral};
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

    fn appraise(&self, platform: Platform, evidence: Evidence, unix_s: u64) -> Appraised {
        let test_root = self.accepted.iter().find(|it| it.platform == platform).and_then(|it| it.test_root.as_deref());
        let claims = rorqual_attest::verify(platform, &evidence, test_root, unix_s).map_err(|it| it.to_string());
        let expiry = claims.and_then(|claims| match claims.tcb {
            Tcb::Amd { has_revocation_list: false, .. } => Err("revocation: there is no crl.der".into()),
            _ => Ok(claims.expires_unix_s),
        });
        (evidence, expiry)
    }

    /// Returns the report with the best collateral that is on disk.
    fn stored(&self, platform: Platform, raw: &[u8], unix_s: u64) -> Appraised {
        let fallback =
            self.fallback_folder.exists().then(|| self.stored_in(&self.fallback_folder, platform, raw, unix_s));
        fallback
            .into_iter()
            .fold(self.stored_in(&self.folder, platform, raw, unix_s), |own, fallback| better(fallback, own))
    }

    fn store(&self, collateral: &Collateral) -> Result<()> {
        write_collateral(&self.folder, collateral).or_else(|_| write_collateral(&self.fallback_folder, collateral))
    }

    fn stored_in(&self, folder: &Path, platform: Platform, raw: &[u8], unix_s: u64) -> Appraised {
        let (report, table) =
            if platform == Platform::Snp { split_table(raw) } else { (raw, AmdCollateral::default()) };
        let with = |collateral| self.appraise(platform, Evidence { report: report.into(), collateral }, unix_s);
        match read_collateral(folder, platform) {
            // Either the files or the hypervisor's table may be the stale one.
            Ok(Collateral::Amd(files)) => {
                better(with(Collateral::Amd(table.clone().or(files.clone()))), with(Collateral::Amd(files.or(table))))
            }
            Ok(collateral) => with(collateral),
            Err(error) => (with(Collateral::None).0, Err(format!("{error:#}"))),
        }
    }

    /// Fetches collateral if the service may be asked now, and returns the better of that and `stored`.
    fn renewed(&mut self, platform: Platform, stored: Appraised, unix_s: u64) -> Appraised {
        let is_due = Instant::now() >= self.next_fetch_at;
        let Some(service) = self.service.as_ref().filter(|_| is_due) else { return stored };
        let Evidence { report, collateral } = &stored.0;
        let fetched = match collateral {
            Collateral::Amd(known) => service.amd(report, known).map(Collateral::Amd),
            _ => service.intel(platform, report).map(Collateral::Intel),
        };
        let (best, outcome) = match fetched {
            Ok(collateral) => {
                let fetched = self.appraise(platform, Evidence { report: report.clone(), collateral }, unix_s);
                let best = better(stored, fetched);
                // It is stored so that a restart does not need the service.
                let outcome = if best.1.is_ok() { self.store(&best.0.collateral) } else { Ok(()) };
                (best, outcome)
            }
            Err(error) => (stored, Err(error)),
        };
        let asked_delay = outcome.as_ref().err().and_then(retry_after).unwrap_or_default();
        self.next_fetch_at = Instant::now() + self.backoff.next_delay().max(asked_delay);
        self.fetch_error = outcome.err().map(|error| format!("{error:#}"));
        best
    }

    /// Joins `raw`, the report that the enclave gave, to the best collateral. Also returns what the operator should
    /// know of that.
    pub fn complete(&mut self, platform: Platform, raw: &[u8], unix_s: u64) -> (Evidence, CollateralStatus) {
        let lasts = |appraised: &Appraised| appraised.1.as_ref().is_ok_and(|end_s| *end_s > unix_s + RENEW_WITHIN_S);
        let stored = self.stored(platform, raw, unix_s);
        let best = if lasts(&stored) { stored } else { self.renewed(platform, stored, unix_s) };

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
