//! What a run measures. Times leave out its first fifth.

use hashbrown::HashMap;
use hdrhistogram::Histogram;
use rorqual_types::{Committee, MemberId, MemberSet, Slot};
use serde::Serialize;

use crate::spread::Spread;
use crate::{Coverage, Scenario};

/// A time is `None` if nothing happened that it could be measured on.
#[derive(Clone, Debug, Serialize)]
pub struct Report {
    pub safe: bool,
    /// The first few properties that did not hold.
    pub violations: Vec<String>,
    pub accepted: u64,
    pub ordered: u64,
    pub lost: u64,
    pub round_ms: Option<f64>,
    pub vertex_ms: VertexTimes,
    pub latency_ms: Latencies,
    /// The longest time under load in which a correct member that was up certified no commit.
    pub longest_gap_ms: Option<f64>,
    pub wire_bytes_per_ordered_byte: Option<f64>,
    /// All bytes sent between members, over the vertices that correct members made.
    pub wire_bytes_per_vertex: Option<f64>,
    pub flagged: Vec<u16>,
    /// The highest term that a correct member entered.
    pub term: u32,
    /// How many changes of members took effect.
    pub era: u32,
    /// Bullshark's fallback leaders that were output, at the correct member that counted most.
    pub fallback_commits: u64,
    /// Whether a correct member stopped on proof of a broken enclave or a fork.
    pub halted: bool,
    pub trace: String,
    #[serde(skip)]
    pub coverage: Box<Coverage>,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct VertexTimes {
    pub mean: Option<f64>,
    pub max: Option<f64>,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Latencies {
    pub mean: Option<f64>,
    pub p50: Option<f64>,
    pub p99: Option<f64>,
}

struct Times {
    /// Made at the first sample, since the swarm measures nothing.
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
        (self.sum_us, self.count, self.max_us) = (self.sum_us + time_us, self.count + 1, self.max_us.max(time_us));
    }

    fn mean_ms(&self) -> Option<f64> {
        ratio(self.sum_us, 1000 * self.count)
    }

    fn quantile_ms(&self, quantile: f64) -> Option<f64> {
        ratio(self.histogram.as_ref()?.value_at_quantile(quantile).min(self.max_us), 1000)
    }
}

/// To three decimals.
fn ratio(above: u64, below: u64) -> Option<f64> {
    (below > 0).then(|| (above as f64 / below as f64 * 1000.0).round() / 1000.0)
}

#[derive(Clone, Copy)]
struct Rounds {
    first_us: u64,
    last_us: u64,
    count: u64,
}

pub(crate) struct Metrics {
    window_us: std::ops::Range<u64>,
    rounds: Vec<Option<Rounds>>,
    /// Correct members' vertices on their way: when each was sent, and which correct members hold it.
    spreading: HashMap<Slot, (u64, MemberSet)>,
    vertex: Times,
    latency: Times,
    pub wire_bytes: u64,
    pub ordered_bytes: u64,
    pub vertices: u64,
    pub spread: Option<Spread>,
    /// By the member that marked them.
    pub ever_late: Vec<MemberSet>,
    pub trace: blake3::Hasher,
}

impl Metrics {
    pub fn new(scenario: &Scenario) -> Self {
        Self {
            window_us: scenario.duration_us / 5..scenario.duration_us,
            rounds: vec![None; scenario.machines()],
            spreading: HashMap::new(),
            vertex: Times::EMPTY,
            latency: Times::EMPTY,
            wire_bytes: 0,
            ordered_bytes: 0,
            vertices: 0,
            spread: scenario.measures_costs.then(Spread::default),
            ever_late: vec![MemberSet::EMPTY; scenario.machines()],
            trace: blake3::Hasher::new(),
        }
    }

    /// For the first time that a correct member sends its vertex.
    pub fn on_vertex_sent(&mut self, slot: Slot, now_us: u64) {
        self.vertices += 1;
        if self.window_us.contains(&now_us) {
            let rounds =
                self.rounds[slot.author.index()].get_or_insert(Rounds { first_us: now_us, last_us: 0, count: 0 });
            (rounds.last_us, rounds.count) = (now_us, rounds.count + 1);
            self.spreading.insert(slot, (now_us, MemberSet::EMPTY));
        }
    }

    pub fn on_vertex_held(&mut self, committee: &Committee, holder: MemberId, slot: Slot, now_us: u64) {
        let Some((sent_us, holders)) = self.spreading.get_mut(&slot) else { return };
        holders.insert(holder);
        if committee.has_correct(*holders) {
            self.vertex.add(now_us - *sent_us);
            self.spreading.remove(&slot);
        }
    }

    pub fn on_ordered(&mut self, submitted_us: u64, now_us: u64) {
        if self.window_us.contains(&submitted_us) {
            self.latency.add(now_us - submitted_us);
        }
    }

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
