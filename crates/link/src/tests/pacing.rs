//! In these tests a member has an endless backlog, one queue that never drops, and 50 ms to each peer.

use std::collections::BTreeMap;

use rorqual_protocol::{Action, Message};
use rorqual_types::{MemberId, MemberSet};

use super::{PEERS, transaction, uplink};
use crate::frame::PROBE;
use crate::{Echo, Frame, Uplink};

const STEP_US: u64 = 500;
const Z: MemberId = PEERS[2];

/// Gets when a probe reached Z. Returns when Z answers it, and with what clock.
type Answer = fn(u64) -> Option<(u64, u64)>;

struct Path {
    uplink: Uplink,
    now_us: u64,
    bytes_per_s: u64,
    delay_us: u64,
    z_answers: Answer,
    /// Z's socket takes bytes at this rate.
    z_bytes_per_s: u64,
    z_busy_until_us: u64,
    z_wants_repair: bool,
    busy_until_us: u64,
    streamed: u64,
    echoes: BTreeMap<(u64, MemberId, u64), u64>,
}

#[derive(Debug)]
struct Figures {
    /// A stream to three peers would take this part of the path's rate.
    used: f64,
    longest_queue_ms: u64,
}

impl Path {
    fn new(bytes_per_s: u64) -> Self {
        Self {
            uplink: uplink(),
            now_us: 0,
            bytes_per_s,
            delay_us: 50_000,
            z_answers: |arrived_us| Some((arrived_us, arrived_us)),
            z_bytes_per_s: u64::MAX,
            z_busy_until_us: 0,
            z_wants_repair: false,
            busy_until_us: 0,
            streamed: 0,
            echoes: BTreeMap::new(),
        }
    }

    fn run_s(&mut self, seconds: u64) -> Figures {
        let streamed_before = self.streamed;
        let payload = transaction((self.bytes_per_s / 4000) as usize);
        let repair = Message::Commits { from: 0, ids: Vec::new(), payload: transaction(500_000) };
        let mut longest_queue_us = 0;
        for _ in 0..seconds * 1_000_000 / STEP_US {
            self.now_us += STEP_US;
            while let Some(echo) = self.echoes.first_entry().filter(|echo| echo.key().0 <= self.now_us) {
                let ((_, peer, _), clock_us) = echo.remove_entry();
                self.uplink.on_echo(self.now_us, peer, Echo { clock_us, tcp_queue_us: None });
            }
            while self.streamed < self.uplink.outflow().wanted_until {
                self.uplink.perform(self.now_us, &Action::Stream(payload.clone()));
                self.streamed += payload.byte_len() as u64;
            }
            if self.z_wants_repair && !self.uplink.is_congested(Z) {
                self.uplink.send(self.now_us, MemberSet::only(Z), &repair);
            }
            self.uplink.poll(self.now_us);
            PEERS.into_iter().for_each(|peer| self.write(peer));
            longest_queue_us = longest_queue_us.max(self.busy_until_us.saturating_sub(self.now_us));
        }
        let used = 3.0 * (self.streamed - streamed_before) as f64 / (seconds * self.bytes_per_s) as f64;
        Figures { used, longest_queue_ms: longest_queue_us / 1000 }
    }

    fn write(&mut self, peer: MemberId) {
        let frames = self.uplink.take(self.now_us, peer, peer != Z || self.z_busy_until_us <= self.now_us + STEP_US);
        self.busy_until_us = self.busy_until_us.max(self.now_us);
        if frames.first().is_some_and(|frame| frame.chunks().next().unwrap()[4] == PROBE) {
            let arrived_us = self.busy_until_us + self.delay_us;
            let answer = if peer == Z { (self.z_answers)(arrived_us) } else { Some((arrived_us, arrived_us)) };
            self.echoes.extend(answer.map(|(at_us, clock_us)| ((at_us + self.delay_us, peer, self.now_us), clock_us)));
        }
        let bytes = frames.iter().map(Frame::byte_len).sum::<usize>() as u64;
        self.busy_until_us += bytes * 1_000_000 / self.bytes_per_s;
        if peer == Z {
            self.z_busy_until_us = self.z_busy_until_us.max(self.now_us) + bytes * 1_000_000 / self.z_bytes_per_s;
        }
    }

    /// Returns the figures once the rate has settled.
    fn settled(&mut self) -> Figures {
        self.run_s(8);
        self.run_s(12)
    }
}

#[track_caller]
fn assert_full_with_a_short_queue(figures: Figures) {
    assert!(figures.used > 0.85 && figures.longest_queue_ms < 40, "{figures:?}");
}

#[test]
fn a_path_of_any_rate_is_kept_full_with_a_short_queue() {
    for bytes_per_s in [600_000, 6_000_000, 120_000_000] {
        assert_full_with_a_short_queue(Path::new(bytes_per_s).settled());
    }
}

#[test]
fn a_rate_that_drops_and_returns_is_used_again_within_three_seconds() {
    let mut path = Path::new(6_000_000);
    path.run_s(5);
    path.bytes_per_s = 600_000;
    assert_full_with_a_short_queue(path.settled());
    path.bytes_per_s = 6_000_000;
    path.run_s(3);
    assert!(path.run_s(2).used > 0.85);
}

#[test]
fn a_longer_route_is_not_taken_for_a_queue() {
    let mut path = Path::new(6_000_000);
    path.run_s(5);
    path.delay_us = 80_000;
    path.run_s(3);
    assert!(path.run_s(3).used > 0.85);
}

#[test]
fn a_peer_that_lies_about_its_clock_or_never_answers_changes_nothing() {
    let lies: [Answer; 4] = [
        |_| None,
        |arrived_us| Some((arrived_us, arrived_us.wrapping_mul(1 << 20))),
        |arrived_us| Some((arrived_us + 1_000_000, 0)),
        |arrived_us| Some((arrived_us, u64::MAX - arrived_us)),
    ];
    for z_answers in lies {
        let figures = Path { z_answers, ..Path::new(60_000_000) }.settled();
        assert_full_with_a_short_queue(figures);
    }
}

#[test]
fn the_stream_waits_for_a_peer_that_is_somewhat_slower() {
    let mut path = Path::new(6_000_000);
    path.run_s(5);
    path.z_bytes_per_s = 1_600_000;
    path.run_s(1);
    assert!(path.uplink.view(path.now_us, Z).unwrap().backlog_bytes < 50_000);
}

#[test]
fn a_peer_that_reads_slowly_on_purpose_costs_at_most_a_quarter() {
    for z_bytes_per_s in [1000, 700_000, 1_000_000, 1_300_000, 1_600_000] {
        let figures = Path { z_bytes_per_s, ..Path::new(6_000_000) }.settled();
        assert!(figures.used > 0.75, "{z_bytes_per_s}: {figures:?}");
    }
}

#[test]
fn endless_repair_takes_a_quarter_of_the_rate_and_builds_no_queue() {
    let figures = Path { z_wants_repair: true, ..Path::new(6_000_000) }.settled();
    assert!((0.65..0.78).contains(&figures.used) && figures.longest_queue_ms < 40, "{figures:?}");
}
