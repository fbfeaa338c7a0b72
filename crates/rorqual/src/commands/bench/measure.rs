//! Loads every member, and times each transaction from when it was due until a log shows it.

use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use anyhow::Result;
use hdrhistogram::Histogram;
use rorqual_api::sealer::Sealer;
use rorqual_types::envelope::OVERHEAD_BYTES;
use serde::Serialize;
use tokio::sync::mpsc;
use tokio::time::interval;

use super::logs;
use super::per_member::PerMember;
use crate::cluster::Cluster;
use crate::load::{Load, Transactions};
use crate::terminal::progress_bar;

const WARM_UP: Duration = Duration::from_secs(3);
const MAX_DRAIN: Duration = Duration::from_secs(20);
const MAX_UNREAD_COMMITS: usize = 1024;
const RSS_SAMPLES: u32 = 10;

#[derive(Debug, Serialize)]
pub struct Figures {
    pub offered_tps: u64,
    pub committed_tps: f64,
    /// These were answered with 429.
    pub refused_tps: f64,
    /// These got no answer or another error, or were not sent because too many requests were open.
    pub failed_tps: f64,
    pub latency_ms: Latency,
    /// This is the peak memory of the largest member, with its enclave.
    pub peak_rss_mb: Option<f64>,
    /// This is the largest member's memory at the end of each tenth of the run.
    pub rss_mb: Vec<f64>,
    #[serde(flatten)]
    pub links: Option<LinkFigures>,
}

/// These figures exist only for links with a rate.
#[derive(Debug, Serialize)]
pub struct LinkFigures {
    /// The uplinks could carry this much of the offered load.
    pub limit_tps: u64,
    /// A member that had no transaction to time has no mean.
    pub mean_ms_by_member: Vec<Option<f64>>,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Latency {
    pub mean: f64,
    pub p50: f64,
    pub p99: f64,
}

impl fmt::Display for Figures {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            offered_tps, committed_tps, refused_tps, failed_tps, latency_ms: Latency { mean, p50, p99 }, ..
        } = self;
        write!(
            f,
            "offered {offered_tps}/s, committed {committed_tps:.0}/s, refused {refused_tps:.0}/s, failed {failed_tps:.0}/s; "
        )?;
        write!(f, "latency mean {mean:.1} ms, p50 {p50:.1} ms, p99 {p99:.1} ms")?;
        if let Some(LinkFigures { limit_tps, mean_ms_by_member }) = &self.links {
            let means = mean_ms_by_member.iter().map(|mean| mean.map_or("-".into(), |mean| format!("{mean:.1}")));
            write!(f, "; mean by member {} ms; uplink limit {limit_tps}/s", means.collect::<Vec<_>>().join(", "))?;
        }
        self.peak_rss_mb.map_or(Ok(()), |peak| write!(f, "; peak memory {peak:.0} MB"))
    }
}

fn tenths(value: f64) -> f64 {
    (value * 10.0).round() / 10.0
}

/// Offers `rate` for a warm-up and then for `duration`, and waits until all that was accepted is in the log.
pub async fn measure(
    cluster: &Cluster,
    per_member: &PerMember,
    templates: Vec<Vec<u8>>,
    sealer: Option<Sealer>,
    rate: u64,
    duration: Duration,
) -> Result<Figures> {
    let largest_mb =
        |key| Some(tenths(cluster.members.iter().filter_map(|it| it.memory_kib(key)).max()? as f64 * 1024e-6));
    let window = WARM_UP..WARM_UP + duration;
    let mean_bytes = templates.iter().map(Vec::len).sum::<usize>() as f64 / templates.len() as f64;
    let limit_tps = per_member.limit_tps(rate, mean_bytes + sealer.as_ref().map_or(0.0, |_| OVERHEAD_BYTES as f64));
    let mut transactions = Transactions::split(templates, rate, &per_member.weights);
    if let Some(sealer) = sealer {
        transactions = tokio::task::spawn_blocking(move || transactions.sealed(&sealer, WARM_UP + duration)).await??;
    }
    // On links with a rate the members' logs lag by different times, and a client sees only its own member's.
    let has_rates = per_member.uplinks_mbit.is_some();
    let mut followed = Vec::new();
    for (index, member) in cluster.members.iter().enumerate() {
        let is_followed = if has_rates { per_member.weights[index] > 0.0 } else { index == 0 };
        if is_followed {
            followed.push((index, member.ask(|node| async move { node.commits("follow=true").await }).await?));
        }
    }
    let nodes = cluster.members.iter().map(|member| (member.node.clone(), member.runtime.clone()));
    let load = Load::start_on(nodes.collect(), transactions, window.end);
    let (reporter, mut reports) = mpsc::channel(MAX_UNREAD_COMMITS);
    for (index, commits) in followed {
        let only = has_rates.then_some(index);
        cluster.members[index].runtime.spawn(logs::follow(commits, load.clone(), only, reporter.clone()));
    }
    let count = |counter: &AtomicU64| counter.load(Ordering::Relaxed);

    let bar = progress_bar(window.end.as_secs(), "seconds");
    let mut ticks = interval(Duration::from_millis(100));
    let mut latencies_us = Histogram::<u64>::new(3)?;
    let mut seen = 0;
    let mut seen_in_window = 0;
    let mut rss_mb = Vec::new();
    let mut totals_by_member = vec![(Duration::ZERO, 0); cluster.members.len()];
    let mut drain_from = window.end;
    loop {
        tokio::select! {
            Some(timed_commit) = reports.recv() => {
                let logs::TimedCommit { at, transactions } = timed_commit?;
                for (member, due) in transactions.iter().filter(|(_, due)| window.contains(due)) {
                    let latency = at.saturating_sub(*due);
                    latencies_us.record(latency.as_micros() as u64)?;
                    let (total, timed) = &mut totals_by_member[*member];
                    *total += latency;
                    *timed += 1u64;
                }
                seen += transactions.len() as u64;
                seen_in_window += if window.contains(&at) { transactions.len() } else { 0 };
                // A slow uplink may need long for its backlog, so only a stall counts against it.
                if has_rates && !transactions.is_empty() {
                    drain_from = drain_from.max(at);
                }
            }
            _ = ticks.tick() => {
                let now = load.began.elapsed();
                bar.set_position(now.min(window.end).as_secs());
                if (rss_mb.len() as u32) < RSS_SAMPLES && now >= WARM_UP + duration * (rss_mb.len() as u32 + 1) / RSS_SAMPLES {
                    rss_mb.extend(largest_mb("VmRSS"));
                }
                let is_drained = load.has_ended() && seen >= count(&load.tally.accepted);
                if now > window.end && (is_drained || now > drain_from + MAX_DRAIN) {
                    break;
                }
            }
        }
    }
    bar.finish_and_clear();
    let missing = count(&load.tally.accepted).saturating_sub(seen);
    let waited = load.began.elapsed().saturating_sub(window.end).as_secs();
    anyhow::ensure!(missing == 0, "{missing} accepted transactions were not in the log {waited}s after the load ended");

    let quantile = |quantile| tenths(latencies_us.value_at_quantile(quantile) as f64 / 1e3);
    let mean_ms =
        |(total, timed): (Duration, u64)| (timed > 0).then(|| tenths(total.as_secs_f64() * 1e3 / timed as f64));
    let mean_ms_by_member = totals_by_member.into_iter().map(mean_ms).collect();
    Ok(Figures {
        offered_tps: rate,
        committed_tps: tenths(seen_in_window as f64 / duration.as_secs_f64()),
        refused_tps: tenths(count(&load.tally.refused) as f64 / window.end.as_secs_f64()),
        failed_tps: tenths(count(&load.tally.failed) as f64 / window.end.as_secs_f64()),
        latency_ms: Latency { mean: tenths(latencies_us.mean() / 1e3), p50: quantile(0.5), p99: quantile(0.99) },
        peak_rss_mb: largest_mb("VmHWM"),
        rss_mb,
        links: limit_tps.map(|limit_tps| LinkFigures { limit_tps, mean_ms_by_member }),
    })
}
