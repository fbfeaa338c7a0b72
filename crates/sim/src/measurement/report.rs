//! A report holds the outcome and the figures of one run. Its times leave out the first fifth of the run.

use serde::Serialize;

use super::Coverage;

/// A time in a report is `None` if nothing happened that it could be measured on.
#[derive(Clone, Debug, Serialize)]
pub struct Report {
    /// Every checked property held.
    pub safe: bool,
    /// These are the first few properties that did not hold.
    pub violations: Vec<String>,
    /// Correct members accepted this many transactions, each of which is either `ordered` or `lost`.
    pub accepted: u64,
    pub ordered: u64,
    pub lost: u64,
    /// This is the mean length of a round at correct members.
    pub round_ms: Option<f64>,
    /// These times run from a correct member sending a vertex until f+1 correct members have it in their DAG.
    pub vertex_ms: VertexTimes,
    /// These times run from a submission until a correct member shows the transaction in its log.
    pub latency_ms: Latencies,
    /// This is the longest time under load in which a correct member that was up certified no commit.
    pub longest_gap_ms: Option<f64>,
    pub wire_bytes_per_ordered_byte: Option<f64>,
    /// This divides all bytes sent between members by the vertices that correct members made.
    pub wire_bytes_per_vertex: Option<f64>,
    /// Every correct member has marked these members late at some time.
    pub flagged: Vec<u16>,
    /// This is the highest term that a correct member entered.
    pub term: u32,
    /// This many changes of members, recoveries and resumptions took effect.
    pub era: u32,
    /// This many of Bullshark's fallback leaders were output, at the correct member that counted most.
    pub fallback_commits: u64,
    /// A correct member stopped on proof of a broken enclave or a fork.
    pub halted: bool,
    /// This is a hash of the whole run. The same scenario gives the same hash.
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
