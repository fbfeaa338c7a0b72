//! What the design promises in message delays. Time here is virtual, so these do not depend on the machine.

use rorqual_types::{Broadcast, MemberId};

use crate::{Behaviour, Delays, Design, Report, Scenario};

fn ten(adjust: impl FnOnce(Scenario) -> Scenario) -> Report {
    let scenario = Scenario { load_tps: 500, has_cheap_signatures: true, ..Scenario::new(10) };
    let report = crate::run(adjust(scenario), |_| ());
    assert!(report.safe && report.lost == 0, "{report:?}");
    report
}

#[test]
fn a_vertex_takes_one_delay_and_a_commit_two() {
    let report = ten(|scenario| scenario);
    assert_eq!((report.vertex_ms.max, report.round_ms), (Some(50.0), Some(50.0)));
    assert!((120.0..=126.0).contains(&report.latency_ms.mean.unwrap()), "{report:?}");
}

#[test]
fn pull_takes_two_delays_for_a_vertex() {
    let report = ten(|it| Scenario { design: Design { broadcast: Broadcast::Pull, ..it.design }, ..it });
    assert_eq!((report.vertex_ms.max, report.round_ms), (Some(100.0), Some(100.0)));
}

#[test]
fn up_to_f_members_without_an_enclave_leave_rounds_at_one_delay() {
    for (count, round_ms) in [(3, 49.0..=51.0), (4, 100.0..=100.0)] {
        let without_tee = (10 - count..10).map(MemberId).collect();
        let report = ten(|it| Scenario { design: Design { without_tee, ..it.design }, ..it });
        assert!(round_ms.contains(&report.round_ms.unwrap()), "{report:?}");
    }
}

#[test]
fn jitter_costs_no_extra_round() {
    let report =
        ten(|scenario| Scenario { delays: Delays::Between { least_us: 50_000, most_us: 100_000 }, ..scenario });
    assert!(report.latency_ms.mean.unwrap() <= 255.0, "{report:?}");
}

#[test]
fn large_vertices_cross_each_link_about_once() {
    let report = ten(|scenario| Scenario { transaction_bytes: 10_000, duration_us: 3_000_000, ..scenario });
    assert!((9.0..=9.0 * 1.2).contains(&report.wire_bytes_per_ordered_byte.unwrap()), "{report:?}");
}

#[test]
fn three_faulty_of_ten_leave_rounds_near_one_delay() {
    use Behaviour::*;
    for behaviour in [Crash, Withhold, Starve, JustInTime, SilentAnchor] {
        // With load of their own, their vertices are too large for shares to go at once.
        for loads_faulty in [false, true] {
            let report = ten(|it| Scenario { delta_us: 100_000, loads_faulty, ..it }.with_faulty(3, behaviour));
            assert!(report.round_ms.unwrap() <= 62.5, "{behaviour:?}: {report:?}");
            assert!(behaviour != Withhold || report.vertex_ms.mean.unwrap() <= 62.5, "{report:?}");
            assert!(!matches!(behaviour, Crash | Starve) || report.flagged == [0, 1, 2], "{behaviour:?}: {report:?}");
        }
    }
}
