//! Loads every member, and times each transaction from when it was due until member 0's log shows it.

use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use anyhow::{Context, Result};
use hdrhistogram::Histogram;
use rorqual_api::sealer::Sealer;
use serde::Serialize;
use tokio::time::interval;

use crate::cluster::Cluster;
use crate::load::{Load, Transactions, due_at};
use crate::terminal::progress_bar;

const WARM_UP: Duration = Duration::from_secs(3);
const MAX_DRAIN: Duration = Duration::from_secs(20);
const RSS_SAMPLES: u32 = 10;

#[derive(Debug, Serialize)]
pub struct Figures {
    pub offered_tps: u64,
    pub committed_tps: f64,
    /// Answered with 429.
    pub refused_tps: f64,
    /// Answered with nothing or with another error, or not sent because too many requests were open.
    pub failed_tps: f64,
    pub latency_ms: Latency,
    /// Of the largest member, with its enclave.
    pub peak_rss_mb: Option<f64>,
    /// The same at the end of each tenth of the run.
    pub rss_mb: Vec<f64>,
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
        self.peak_rss_mb.map_or(Ok(()), |peak| write!(f, "; peak memory {peak:.0} MB"))
    }
}

fn tenths(value: f64) -> f64 {
    (value * 10.0).round() / 10.0
}

pub async fn measure(
    cluster: &Cluster,
    templates: Vec<Vec<u8>>,
    sealer: Option<Sealer>,
    rate: u64,
    duration: Duration,
) -> Result<Figures> {
    let largest_mb =
        |key| Some(tenths(cluster.members.iter().filter_map(|it| it.memory_kib(key)).max()? as f64 * 1024e-6));
    let window = WARM_UP..WARM_UP + duration;
    let mut transactions = Transactions::new(templates, rate);
    if let Some(sealer) = sealer {
        transactions = tokio::task::spawn_blocking(move || transactions.sealed(&sealer, WARM_UP + duration)).await??;
    }
    let mut commits = cluster.members[0].node.commits("follow=true").await?;
    let load =
        Load::start(cluster.members.iter().map(|member| member.node.clone()).collect(), transactions, window.end);
    let count = |counter: &AtomicU64| counter.load(Ordering::Relaxed);

    let (bar, mut ticks) = (progress_bar(window.end.as_secs(), "seconds"), interval(Duration::from_millis(100)));
    let mut latencies_us = Histogram::<u64>::new(3)?;
    let (mut seen, mut seen_in_window, mut rss_mb) = (0, 0, Vec::new());
    loop {
        tokio::select! {
            commit = commits.next() => {
                let (commit, now) = (commit?.context("the log ended")?, load.began.elapsed());
                for due in commit.transactions.iter().filter_map(due_at).filter(|due| window.contains(due)) {
                    latencies_us.record(now.saturating_sub(due).as_micros() as u64)?;
                }
                seen += commit.transactions.count() as u64;
                seen_in_window += if window.contains(&now) { commit.transactions.count() } else { 0 };
            }
            _ = ticks.tick() => {
                let now = load.began.elapsed();
                bar.set_position(now.min(window.end).as_secs());
                if (rss_mb.len() as u32) < RSS_SAMPLES && now >= WARM_UP + duration * (rss_mb.len() as u32 + 1) / RSS_SAMPLES {
                    rss_mb.extend(largest_mb("VmRSS"));
                }
                let answered = count(&load.tally.accepted) + count(&load.tally.refused) + count(&load.tally.failed);
                let is_drained = answered >= rate * window.end.as_secs() && seen >= count(&load.tally.accepted);
                if now > window.end && (is_drained || now > window.end + MAX_DRAIN) {
                    break;
                }
            }
        }
    }
    bar.finish_and_clear();
    let missing = count(&load.tally.accepted).saturating_sub(seen);
    anyhow::ensure!(
        missing == 0,
        "{missing} accepted transactions were not in the log {MAX_DRAIN:?} after the load ended"
    );

    let quantile = |quantile| tenths(latencies_us.value_at_quantile(quantile) as f64 / 1e3);
    Ok(Figures {
        offered_tps: rate,
        committed_tps: tenths(seen_in_window as f64 / duration.as_secs_f64()),
        refused_tps: tenths(count(&load.tally.refused) as f64 / window.end.as_secs_f64()),
        failed_tps: tenths(count(&load.tally.failed) as f64 / window.end.as_secs_f64()),
        latency_ms: Latency { mean: tenths(latencies_us.mean() / 1e3), p50: quantile(0.5), p99: quantile(0.99) },
        peak_rss_mb: largest_mb("VmHWM"),
        rss_mb,
    })
}
