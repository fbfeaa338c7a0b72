//! Measures the paper's Table 1: each broadcast in the good case, and under each adversary that attacks its
//! propagation.

use rorqual_types::Broadcast;
use rustix::time::{ClockId, clock_gettime};
use serde::Serialize;

use crate::scenario::{Behaviour, Delays, Design, Scenario};
use crate::world::World;

/// These adversaries send on time, but not to all. The table's bounds are for them: an author that sends late is as
/// late as it likes, under any broadcast.
pub const ADVERSARIES: [Behaviour; 5] =
    [Behaviour::Crash, Behaviour::Withhold, Behaviour::HideVotes, Behaviour::Starve, Behaviour::Equivocate];

/// Every message takes this long, and it is Δ too, as in the paper's bad case.
pub const DELAY_US: u64 = 50_000;

#[derive(Clone, Copy, Debug)]
pub struct Setup {
    pub members: usize,
    pub load_tps: u64,
    pub duration_us: u64,
    pub real_signatures: bool,
}

/// A latency is the longest time of a run, in message delays, in the good case and under the worst adversary.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Latency {
    pub good: f64,
    pub bad: f64,
    /// This names the first behaviour that is that bad. It is `None` if none is worse than the good case.
    pub adversary: Option<&'static str>,
}

#[derive(Clone, Debug, Serialize)]
pub struct Row {
    pub broadcast: &'static str,
    /// This lasts until every correct member knows which vertex is endorsed in a slot. Bracha has no certificate.
    pub certificate: Option<Latency>,
    /// This lasts until every correct member has the vertex in its DAG.
    pub payload: Latency,
    /// This is the paper's measure for Rorqual: from a correct author until f+1 correct members have the vertex in
    /// their DAG.
    pub correct_vertex: Latency,
    /// All members and enclaves together use this much, in the good case.
    pub cpu_us_per_vertex: f64,
    pub wire_bytes_per_vertex: f64,
    pub transaction_bytes_per_vertex: f64,
}

struct Run {
    /// These are the times for the certificate, the payload and a correct vertex, in message delays.
    times: [f64; 3],
    cpu_us_per_vertex: f64,
    wire_bytes_per_vertex: f64,
    transaction_bytes_per_vertex: f64,
}

fn thread_cpu_us() -> f64 {
    let time = clock_gettime(ClockId::ThreadCPUTime);
    time.tv_sec as f64 * 1e6 + time.tv_nsec as f64 / 1e3
}

fn run(setup: Setup, broadcast: Broadcast, behaviour: Option<Behaviour>) -> Result<Run, String> {
    let scenario = Scenario {
        duration_us: setup.duration_us,
        load_tps: setup.load_tps,
        delays: Delays::fixed(DELAY_US),
        delta_us: DELAY_US,
        design: Design { broadcast, ..Design::default() },
        loads_faulty: true,
        measures_costs: true,
        // Only the good case's CPU time is reported, and virtual time is the same either way.
        has_cheap_signatures: behaviour.is_some() || !setup.real_signatures,
        ..Scenario::new(setup.members)
    };
    let faulty = (setup.members as u16 - 1) / 3;
    let mut world = World::new(behaviour.iter().fold(scenario, |it, behaviour| it.with_faulty(faulty, *behaviour)));
    let window_us = setup.duration_us / 5..setup.duration_us;
    let costs = |world: &World| {
        let metrics = &world.metrics;
        [thread_cpu_us(), metrics.wire_bytes as f64, metrics.ordered_bytes as f64, metrics.vertices as f64]
    };
    world.run_until(window_us.start);
    let before = costs(&world);
    world.run_until(window_us.end);
    let after = costs(&world);
    let per_vertex = |nth: usize| ((after[nth] - before[nth]) / (after[3] - before[3])).round();

    world.run_until(window_us.end + 40 * DELAY_US);
    let longest = world.metrics.propagation.as_ref().and_then(|it| it.longest_us(window_us, world.correct));
    let report = world.run(|_| ());
    let name = behaviour.map_or("no adversary", Behaviour::name);
    let (Some((certificate_us, payload_us)), Some(vertex_ms), true) = (longest, report.vertex_ms.max, report.safe)
    else {
        return Err(format!("{} with {name} gave no measurement: {:?}", broadcast.name(), report.violations));
    };
    Ok(Run {
        times: [certificate_us as f64, payload_us as f64, vertex_ms * 1e3].map(|time_us| time_us / DELAY_US as f64),
        cpu_us_per_vertex: per_vertex(0),
        wire_bytes_per_vertex: per_vertex(1),
        transaction_bytes_per_vertex: per_vertex(2),
    })
}

/// Returns one broadcast's row of the table.
pub fn measure(setup: Setup, broadcast: Broadcast) -> Result<Row, String> {
    let good = run(setup, broadcast, None)?;
    let mut latencies = good.times.map(|good| Latency { good, bad: good, adversary: None });
    // Under Rorqual an equivocator has no enclave, and so uses pull.
    for behaviour in ADVERSARIES.into_iter().filter(|it| *it != Behaviour::Equivocate || !broadcast.uses_enclaves()) {
        for (latency, time) in latencies.iter_mut().zip(run(setup, broadcast, Some(behaviour))?.times) {
            if time > latency.bad {
                latency.bad = time;
                latency.adversary = Some(behaviour.name());
            }
        }
    }
    let [certificate, payload, correct_vertex] = latencies;
    Ok(Row {
        broadcast: broadcast.name(),
        certificate: (broadcast != Broadcast::Bracha).then_some(certificate),
        payload,
        correct_vertex,
        cpu_us_per_vertex: good.cpu_us_per_vertex,
        wire_bytes_per_vertex: good.wire_bytes_per_vertex,
        transaction_bytes_per_vertex: good.transaction_bytes_per_vertex,
    })
}
