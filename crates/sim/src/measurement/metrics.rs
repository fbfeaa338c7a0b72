//! Collects the figures for a run's report. Times leave out the first fifth of the run.

use hashbrown::HashMap;
use hdrhistogram::Histogram;
use rorqual_protocol::Member;
use rorqual_types::{Committee, MemberId, MemberSet, Slot};

use super::propagation::Propagation;
use super::report::{Latencies, Report, VertexTimes};
use crate::scenario::Scenario;

struct Times {
    /// The first sample makes the histogram, so that a run which measures nothing does not pay for one.
    histogram: Option<Histogram<u64>>,
    sum_us: u64,
    count: u64,
    max_us: u64,
}

impl Times {
    const EMPTY: Self = Self { histogram: None, sum_us: 0, count: 0, max_us: 0 };

    fn add(&mut self, time_us: u64) {
        let histogram = self.histogram.get_or_insert_with(|| Histogram::new(3).expect("3 digits are allowed"));
        histogram.record(time_us).expect("the histogram grows");
        self.sum_us += time_us;
        self.count += 1;
        self.max_us = self.max_us.max(time_us);
    }

    fn mean_ms(&self) -> Option<f64> {
        ratio(self.sum_us, 1000 * self.count)
    }

    fn quantile_ms(&self, quantile: f64) -> Option<f64> {
        ratio(self.histogram.as_ref()?.value_at_quantile(quantile).min(self.max_us), 1000)
    }
}

/// Divides to three decimals, or returns `None` if `below` is 0.
fn ratio(above: u64, below: u64) -> Option<f64> {
    (below > 0).then(|| (above as f64 / below as f64 * 1000.0).round() / 1000.0)
}

/// This counts one member's vertices, with the times when it sent the first and the last.
#[derive(Clone, Copy)]
struct Rounds {
    first_us: u64,
    last_us: u64,
    count: u64,
}

pub(crate) struct Metrics {
    /// Only what is sent or submitted in this time is timed.
    window_us: std::ops::Range<u64>,
    /// Each machine has an entry, which is `None` until it has sent a vertex in the window.
    rounds: Vec<Option<Rounds>>,
    /// These are correct members' vertices that fewer than f+1 correct members hold: when each was sent, and who holds
    /// it.
    in_flight: HashMap<Slot, (u64, MemberSet)>,
    vertex: Times,
    latency: Times,
    /// This counts all bytes sent between members, over the whole run.
    pub wire_bytes: u64,
    /// This counts the bytes of all transactions in the log.
    pub ordered_bytes: u64,
    /// This counts the vertices that correct members sent in the first era.
    pub vertices: u64,
    /// It is `None` unless the scenario measures costs.
    pub propagation: Option<Propagation>,
    /// For each machine, these are the members that it has ever marked late.
    pub ever_late: Vec<MemberSet>,
    /// This hashes the time and size of all that is sent, and the digest of each commit.
    pub trace: blake3::Hasher,
}

impl Metrics {
    pub fn new(scenario: &Scenario) -> Self {
        Self {
            window_us: scenario.duration_us / 5..scenario.duration_us,
            rounds: vec![None; scenario.machines()],
            in_flight: HashMap::new(),
            vertex: Times::EMPTY,
            latency: Times::EMPTY,
            wire_bytes: 0,
            ordered_bytes: 0,
            vertices: 0,
            propagation: scenario.measures_costs.then(Propagation::default),
            ever_late: vec![MemberSet::EMPTY; scenario.machines()],
            trace: blake3::Hasher::new(),
        }
    }

    /// Notes a correct member's late marks and vertices after a poll.
    pub fn on_poll(&mut self, member: &Member, machine: MemberId, now_us: u64) {
        let ever_late = &mut self.ever_late[machine.index()];
        *ever_late = *ever_late | member.late_members();
        if let Some(propagation) = &mut self.propagation {
            propagation.on_poll(member, machine, now_us);
        }
    }

    /// Notes that a correct member sends its vertex for the first time.
    pub fn on_vertex_sent(&mut self, slot: Slot, now_us: u64) {
        self.vertices += 1;
        if self.window_us.contains(&now_us) {
            let rounds =
                self.rounds[slot.author.index()].get_or_insert(Rounds { first_us: now_us, last_us: 0, count: 0 });
            rounds.last_us = now_us;
            rounds.count += 1;
            self.in_flight.insert(slot, (now_us, MemberSet::EMPTY));
        }
    }

    /// Notes that a vertex is in a correct member's DAG.
    pub fn on_vertex_held(&mut self, committee: &Committee, holder: MemberId, slot: Slot, now_us: u64) {
        let Some((sent_us, holders)) = self.in_flight.get_mut(&slot) else { return };
        holders.insert(holder);
        if committee.has_correct(*holders) {
            self.vertex.add(now_us - *sent_us);
            self.in_flight.remove(&slot);
        }
    }

    /// Notes that a correct member shows a transaction.
    pub fn on_ordered(&mut self, submitted_us: u64, now_us: u64) {
        if self.window_us.contains(&submitted_us) {
            self.latency.add(now_us - submitted_us);
        }
    }

    /// Returns a report with the measured figures. The caller fills in the outcome of the run.
    pub fn report(&self, correct: MemberSet) -> Report {
        let rounds = || self.rounds.iter().flatten();
        let flagged = correct.iter().map(|member| self.ever_late[member.index()]).reduce(|all, one| all & one);
        Report {
            safe: true,
            violations: Vec::new(),
            accepted: 0,
            ordered: 0,
            lost: 0,
            round_ms: ratio(
                rounds().map(|rounds| rounds.last_us - rounds.first_us).sum(),
                rounds().map(|rounds| 1000 * (rounds.count - 1)).sum(),
            ),
            vertex_ms: VertexTimes { mean: self.vertex.mean_ms(), max: self.vertex.quantile_ms(1.0) },
            latency_ms: Latencies {
                mean: self.latency.mean_ms(),
                p50: self.latency.quantile_ms(0.5),
                p99: self.latency.quantile_ms(0.99),
            },
            wire_bytes_per_ordered_byte: ratio(self.wire_bytes, self.ordered_bytes),
            wire_bytes_per_vertex: ratio(self.wire_bytes, self.vertices),
            flagged: flagged.unwrap_or_default().iter().map(|member| member.0).collect(),
            longest_gap_ms: None,
            coverage: Box::default(),
            term: 0,
            era: 0,
            fallback_commits: 0,
            halted: false,
            trace: self.trace.finalize().to_hex().to_string(),
        }
    }
}
