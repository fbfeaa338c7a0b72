//! Models one host's uplink: a drop-tail queue, then a rate, then a delay. Times count from any fixed start.

use std::collections::VecDeque;
use std::time::Duration;

/// A packet that would wait longer than this for its turn is dropped.
const MAX_QUEUEING: Duration = Duration::from_millis(50);

pub struct Uplink {
    ns_per_byte: f64,
    delay: Duration,
    /// The last accepted packet has left the host by then.
    idle_at: Duration,
    /// Packets are kept with when they arrive, earliest first. The rate and the two waits bound their size.
    packets: VecDeque<(Duration, Vec<u8>)>,
}

impl Uplink {
    pub fn new(mbit: f64, delay: Duration) -> Self {
        Self { ns_per_byte: 8e3 / mbit, delay, idle_at: Duration::ZERO, packets: VecDeque::new() }
    }

    pub fn send(&mut self, now: Duration, packet: &[u8]) {
        let turn = self.idle_at.max(now);
        if turn - now <= MAX_QUEUEING {
            self.idle_at = turn + Duration::from_nanos((packet.len() as f64 * self.ns_per_byte).round() as u64);
            debug_assert!(self.packets.back().is_none_or(|(arrival, _)| *arrival <= self.idle_at + self.delay));
            self.packets.push_back((self.idle_at + self.delay, packet.to_vec()));
        }
    }

    pub fn next_arrival(&self) -> Option<Duration> {
        self.packets.front().map(|(arrival, _)| *arrival)
    }

    pub fn take_arrived(&mut self, now: Duration) -> Option<Vec<u8>> {
        self.packets.pop_front_if(|(arrival, _)| *arrival <= now).map(|(_, packet)| packet)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// At 8 Mbit/s this takes a millisecond.
    const PACKET: [u8; 1000] = [0; 1000];

    fn ms(count: u64) -> Duration {
        Duration::from_millis(count)
    }

    #[test]
    fn a_packet_takes_its_turn_and_its_size_and_the_delay() {
        let mut uplink = Uplink::new(8.0, ms(20));
        uplink.send(ms(0), &PACKET);
        uplink.send(ms(0), &PACKET);
        assert!(uplink.take_arrived(ms(20)).is_none());
        assert!(uplink.take_arrived(ms(21)).is_some());
        assert_eq!(uplink.next_arrival(), Some(ms(22)));
    }

    #[test]
    fn an_idle_uplink_saves_up_no_credit() {
        let mut uplink = Uplink::new(0.5, ms(0));
        uplink.send(ms(1000), &PACKET);
        assert_eq!(uplink.next_arrival(), Some(ms(1016)));
    }

    #[test]
    fn a_full_queue_drops_new_packets_until_it_drains() {
        let mut uplink = Uplink::new(8.0, ms(20));
        (0..100).for_each(|_| uplink.send(ms(0), &PACKET));
        assert_eq!(uplink.packets.len(), 51);
        (0..100).for_each(|_| uplink.send(ms(10), &PACKET));
        assert_eq!(uplink.packets.len(), 61);
    }
}
