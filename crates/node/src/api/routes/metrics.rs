//! `GET /metrics`.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use prometheus::core::Collector;
use prometheus::{Gauge, GaugeVec, IntCounter, Opts, Registry, TEXT_FORMAT, TextEncoder};
use rorqual_api::model::{Link, MemberStatus, Status};
use tokio::time::timeout;

use crate::api::{Api, recoveries, status};
use crate::http::ApiError;
use crate::shared::{Code, Metrics};

/// The store gets only this long, since the metrics are needed most when the disk hangs.
const STORE_TIMEOUT: Duration = Duration::from_millis(500);

/// Prometheus metrics
#[utoipa::path(get, path = "/metrics", responses((status = 200, description = "Prometheus text", body = String)))]
pub(crate) async fn metrics(State(api): State<Arc<Api>>) -> Result<Response, ApiError> {
    let status = status::of_node(&api).await;
    if let Ok(Ok(headers)) = timeout(STORE_TIMEOUT, api.reads.last_headers(status.commits, 1)).await {
        api.ordered_transactions.store(headers.last().map_or(0, |it| it.transactions_through()), Ordering::Relaxed);
    }
    page(&status, api.ordered_transactions.load(Ordering::Relaxed), &api.shared.metrics)
}

pub(crate) fn page(status: &Status, ordered: u64, metrics: &Metrics) -> Result<Response, ApiError> {
    let text = render(status, ordered, metrics);
    let text = text.map_err(|error| ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))?;
    Ok(([(header::CONTENT_TYPE, TEXT_FORMAT)], text).into_response())
}

struct Page(Registry);

impl Page {
    fn add(&self, metric: impl Collector + 'static) -> prometheus::Result<()> {
        self.0.register(Box::new(metric))
    }

    fn counter(&self, name: &str, help: &str, value: u64) -> prometheus::Result<()> {
        let counter = IntCounter::new(name, help)?;
        counter.inc_by(value);
        self.add(counter)
    }

    fn gauge(&self, name: &str, help: &str, value: u64) -> prometheus::Result<()> {
        let gauge = Gauge::new(name, help)?;
        gauge.set(value as f64);
        self.add(gauge)
    }

    fn by_member(
        &self,
        name: &str,
        help: &str,
        status: &Status,
        holds: fn(&MemberStatus) -> bool,
    ) -> prometheus::Result<()> {
        let gauges = GaugeVec::new(Opts::new(name, help), &["member"])?;
        status.members.iter().for_each(|it| gauges.with_label_values(&[it.member.to_string()]).set(holds(it).into()));
        self.add(gauges)
    }

    fn by_link(
        &self,
        name: &str,
        help: &str,
        status: &Status,
        read: fn(Link) -> Option<f64>,
    ) -> prometheus::Result<()> {
        let gauges = GaugeVec::new(Opts::new(name, help), &["member"])?;
        for (member, value) in status.members.iter().filter_map(|it| Some((it.member, read(it.link?)?))) {
            gauges.with_label_values(&[member.to_string()]).set(value);
        }
        self.add(gauges)
    }
}

fn add_recoveries(page: &Page, status: &Status) -> prometheus::Result<()> {
    let gauges = |name: &str, help: &str, labels: &[&str]| {
        let gauges = GaugeVec::new(Opts::new(name, help), labels)?;
        page.add(gauges.clone()).map(|()| gauges)
    };
    let steps = gauges("rorqual_recovery_step", "1 while it is frozen, and at this step of a recovery.", &["step"])?;
    for step in recoveries::STEPS {
        steps.with_label_values(&[step]).set(status.frozen.as_ref().is_some_and(|it| it.step == step).into());
    }
    page.counter("rorqual_recoveries_total", "Eras that a recovery has ended.", status.recoveries.len() as u64)?;
    let ends = gauges("rorqual_recovery_commits", "The log's length when a recovery ended this era.", &["era"])?;
    status.recoveries.iter().for_each(|it| ends.with_label_values(&[it.era.to_string()]).set(it.commits as f64));

    let help = "1 if its enclave signed twice in that era. /v1/evidence has the proof.";
    let broken = gauges("rorqual_broken_enclave", help, &["era", "member"])?;
    let past = status.recoveries.iter().map(|it| (it.era, &it.culprits));
    for (era, culprits) in past.chain(status.frozen.iter().map(|it| (status.era, &it.culprits))) {
        culprits.iter().for_each(|it| broken.with_label_values(&[era.to_string(), it.member.to_string()]).set(1.0));
    }
    let convicted = gauges("rorqual_member_convicted", "1 while it may use no enclave.", &["member"])?;
    // A follower lists no members, but knows the convicted ones.
    for member in status.members.iter().map(|it| &it.member).chain(&status.convicted) {
        convicted.with_label_values(&[member.to_string()]).set(status.convicted.contains(member).into());
    }
    let taken_back = status.taken_back.map_or(0, |it| it.last - it.first + 1);
    page.gauge("rorqual_taken_back_commits", "Ordered commits that it took back when this era began.", taken_back)
}

fn render(status: &Status, ordered: u64, metrics: &Metrics) -> prometheus::Result<String> {
    let page = Page(Registry::new());
    page.add(metrics.accepted.clone())?;
    page.add(metrics.refused.clone())?;
    page.add(metrics.limited.clone())?;
    page.add(metrics.latency.clone())?;
    page.counter("rorqual_ordered_transactions_total", "In the log, since the genesis.", ordered)?;
    page.counter("rorqual_commits_total", "In the log, since the genesis.", status.commits)?;
    page.counter("rorqual_certified_commits_total", "Of those, signed by a quorum.", status.certified_commits)?;
    page.gauge("rorqual_first_commit", "Earlier commits are pruned.", status.first_commit)?;
    page.gauge("rorqual_era", "Changes of members and recoveries that have taken effect.", status.era.into())?;
    page.gauge("rorqual_term", "The term that this member is in.", status.term.into())?;
    page.gauge("rorqual_round", "Its round in that term.", status.round)?;
    page.gauge("rorqual_mempool_transactions", "Accepted and not yet ordered.", status.mempool.transactions as u64)?;
    page.gauge("rorqual_mempool_bytes", "The memory that those take.", status.mempool.bytes as u64)?;
    page.gauge(
        "rorqual_mempool_unsent_bytes",
        "Accepted and not yet sent to a peer.",
        status.mempool.unsent_bytes as u64,
    )?;
    page.gauge("rorqual_ready", "1 while it has no problem.", status.problems.is_empty().into())?;
    let problems = GaugeVec::new(Opts::new("rorqual_problem", "1 while this keeps it from being ready."), &["code"])?;
    for code in Code::ALL.iter().map(|code| code.name()) {
        problems.with_label_values(&[code]).set(status.problems.iter().any(|problem| problem.code == code).into());
    }
    page.add(problems)?;
    if let Some(lag) = status.lag_commits {
        page.gauge("rorqual_lag_commits", "Certified commits that this follower lacks.", lag)?;
    }
    page.gauge(
        "rorqual_reload_failed",
        "1 if the API's changed files are not in force.",
        status.reload_error.is_some().into(),
    )?;
    page.gauge("rorqual_halted", "1 if it has stopped for good.", status.halted.is_some().into())?;
    page.gauge("rorqual_store_damaged", "1 if a read has met damage.", status.damage.is_some().into())?;
    let needs_collateral = status.collateral.as_ref().is_some_and(|it| it.warning.is_some());
    page.gauge(
        "rorqual_collateral_warning",
        "1 if its enclave's collateral needs attention.",
        needs_collateral.into(),
    )?;
    page.by_member("rorqual_member_connected", "1 if this member has a link to it.", status, |it| it.connected)?;
    page.by_member("rorqual_member_late", "1 while it is marked late.", status, |it| it.late.is_some())?;
    page.by_member("rorqual_member_key_refused", "1 if its evidence was refused.", status, |it| {
        it.key_refusal.is_some()
    })?;
    page.by_member("rorqual_member_equivocated", "1 if its host signed twice.", status, |it| it.equivocated.is_some())?;
    page.by_member("rorqual_member_duplicated", "1 while two processes use its key.", status, |it| it.duplicated)?;
    page.by_link("rorqual_link_bytes_per_second", "What is sent to it.", status, |it| {
        Some(it.bytes_per_second as f64)
    })?;
    page.by_link("rorqual_link_round_trip_seconds", "The latest, with any queue.", status, |it| {
        Some(it.round_trip_us? as f64 * 1e-6)
    })?;
    page.by_link("rorqual_link_backlog_bytes", "What waits to be sent to it.", status, |it| {
        Some(it.backlog_bytes as f64)
    })?;
    add_recoveries(&page, status)?;

    let labels = [
        ("genesis", status.genesis.to_string()),
        ("enclave", status.enclave.clone()),
        ("version", env!("CARGO_PKG_VERSION").into()),
    ];
    let options =
        Opts::new("rorqual_info", "Always 1.").const_labels(labels.map(|(name, value)| (name.into(), value)).into());
    let info = Gauge::with_opts(options)?;
    info.set(1.0);
    page.add(info)?;
    TextEncoder::new().encode_to_string(&page.0.gather())
}
