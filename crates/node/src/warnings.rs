//! What an operator should be told of a set-up that works, and may not be what was meant.

use std::time::Duration;

use humantime::format_duration;
use rorqual_api::files::units::format_size;
use rorqual_store::Retention;
use rorqual_types::{Committee, MemberSet};

pub(crate) const TEST_ROOTS_WARNING: &str =
    "this genesis trusts a test root in place of a vendor's, and whoever has its key can pose as TEE hardware";

/// A shorter age is more likely a wrong unit than a choice.
const LEAST_USUAL_AGE: Duration = Duration::from_secs(3600);
const LEAST_USUAL_BYTES: u64 = 64 << 20;

/// Returns a warning if the failure of one member stops the chain.
pub fn fault_tolerance_warning(committee: &Committee) -> Option<String> {
    let needed =
        committee.everyone().filter(|member| !committee.is_quorum(committee.everyone() - MemberSet::only(member)));
    let first = needed.iter().next()?;
    Some(if needed == committee.everyone() {
        "this committee tolerates no fault: the chain stops if any one member does. Four of equal weight tolerate one"
            .into()
    } else {
        format!("this committee tolerates no fault of member {first}, which has a third of the weight or more")
    })
}

/// Logs what is kept of the log, and warns of a limit that is likely a mistake.
pub(crate) fn log_retention(Retention { max_bytes, max_age }: Retention) {
    let size = max_bytes.map(|bytes| format!("once the log passes {}", format_size(bytes)));
    let age = max_age.map(|age| format!("once they are {} old", format_duration(age)));
    match size.into_iter().chain(age).collect::<Vec<_>>().join(", or ") {
        limits if limits.is_empty() => tracing::info!("retention: the whole log is kept"),
        limits => tracing::info!("retention: commits are deleted {limits}"),
    }
    if let Some(age) = max_age.filter(|age| *age < LEAST_USUAL_AGE) {
        let seconds = age.as_secs();
        tracing::warn!("`retention.age` is only {seconds} seconds. An m means minutes; for months, write \"6months\"");
    }
    if let Some(bytes) = max_bytes.filter(|bytes| *bytes < LEAST_USUAL_BYTES) {
        tracing::warn!(
            "`retention.size` is only {}, so a reader that falls behind soon loses commits",
            format_size(bytes)
        );
    }
}
