//! Combines the probes of all links into figures for the uplink that they share.

use rorqual_types::Committee;

use crate::links::Links;
use crate::pacer::Feedback;
use crate::probe::Probes;

/// Each figure is one that f+1 links reach, and is 0 until they have been measured.
#[derive(Default)]
pub(crate) struct Estimates {
    /// This is the round trip without any queue.
    round_trip_us: u64,
    /// This is the round trip at the last probe, with whatever queue that found.
    latest_round_trip_us: u64,
    /// This is a moving average of the part of that queue which TCP does not see.
    busy_us: u64,
}

impl Estimates {
    /// Reads the links' probes, and returns what the pacer needs. Only probes from `cut_at_us` on show a queue.
    pub fn update(&mut self, now_us: u64, committee: &Committee, links: &Links, cut_at_us: u64) -> Feedback {
        self.round_trip_us = combine(committee, links, Probes::round_trip_us).unwrap_or(0);
        self.latest_round_trip_us = combine(committee, links, Probes::latest_round_trip_us).unwrap_or(0);
        let busy_us = combine(committee, links, |probes| Some(probes.busy_us())).unwrap_or(0);
        self.busy_us = (7 * self.busy_us + busy_us) / 8;

        let answering = links.iter().filter(|link| !link.probes.is_overdue(now_us));
        Feedback {
            round_trip_us: self.round_trip_us,
            queue_us: combine(committee, links, |probes| probes.queue_us(cut_at_us)),
            sent_bytes_per_s: answering.filter_map(|link| link.probes.sent_bytes_per_s()).max().unwrap_or(0),
            delivered_bytes_per_s: combine(committee, links, Probes::delivered_bytes_per_s).unwrap_or(0),
        }
    }

    /// Returns the round trip without any queue.
    pub fn round_trip_us(&self) -> u64 {
        self.round_trip_us
    }

    /// Returns what queues added to the latest round trip.
    pub fn congestion_us(&self) -> u64 {
        self.latest_round_trip_us.saturating_sub(self.round_trip_us)
    }

    /// Returns how long probes have lately waited for busy processors.
    pub fn busy_us(&self) -> u64 {
        self.busy_us
    }
}

/// Returns the highest figure that f+1 links reach. The uplink causes that, and not one route or a faulty peer.
fn combine(committee: &Committee, links: &Links, read: impl Fn(&Probes) -> Option<u64>) -> Option<u64> {
    let figure = |peer| links.get(peer).and_then(|link| read(&link.probes));
    // A member that is a quorum by itself has no such links.
    if committee.has_correct(links.open()) {
        committee.reached_by_correct(figure)
    } else {
        links.open().iter().filter_map(figure).min()
    }
}
