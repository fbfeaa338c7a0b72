//! Decides when a message arrives, if it does. Each link keeps its order, as TCP does, unless a fault says otherwise.

use rand::Rng;
use rorqual_protocol::Message;
use rorqual_types::{MemberId, MemberSet};

use crate::random::Random;
use crate::scenario::{Degradation, Delays};

/// This is what becomes of one message on its way to one receiver.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Delivery {
    Pass,
    Drop,
    /// The message waits until a test releases it.
    #[cfg(test)]
    Hold,
}

/// A filter is given each message after its sender and its receiver.
type Filter = Box<dyn FnMut(MemberId, MemberId, &Message) -> Delivery>;

pub(crate) struct Network {
    delays: Delays,
    /// This is the longest of `delays`.
    longest_delay_us: u64,
    /// For each sender, these are the machines that its messages do not reach.
    pub cut: Vec<MemberSet>,
    /// For each sender, these are the machines that it believes it has a link to. It sends to no others. A cut or a
    /// crash that it has not noticed leaves the link here.
    pub connected: Vec<MemberSet>,
    pub degradation: Degradation,
    /// It sees only the messages that no cut or loss has dropped.
    pub filter: Option<Filter>,
    /// The filter has held these messages, each after its receiver.
    #[cfg(test)]
    pub held: Vec<(MemberId, std::rc::Rc<rorqual_protocol::Checked>)>,
    /// For each sender and receiver, no message that keeps its order may arrive before this time.
    last_arrival_us: Vec<Vec<u64>>,
}

impl Network {
    pub fn new(size: usize, delays: Delays) -> Self {
        Self {
            longest_delay_us: delays.most_us(),
            delays,
            cut: vec![MemberSet::EMPTY; size],
            connected: vec![MemberSet::EMPTY; size],
            degradation: Degradation::default(),
            filter: None,
            #[cfg(test)]
            held: Vec::new(),
            last_arrival_us: vec![vec![0; size]; size],
        }
    }

    /// Returns the longest round trip while the network is not degraded.
    pub fn longest_round_trip_us(&self) -> u64 {
        2 * self.longest_delay_us
    }

    pub fn is_degraded(&self) -> bool {
        self.degradation.loss > 0.0 || self.degradation.most_extra_us > 0 || self.degradation.reorders
    }

    /// Decides whether a message reaches a receiver.
    pub fn delivery(&mut self, random: &mut Random, from: MemberId, to: MemberId, message: &Message) -> Delivery {
        if self.cut[from.index()].contains(to)
            || (self.degradation.loss > 0.0 && random.random_bool(self.degradation.loss))
        {
            return Delivery::Drop;
        }
        self.filter.as_mut().map_or(Delivery::Pass, |filter| filter(from, to, message))
    }

    /// Draws when a message that leaves at `now_us` arrives.
    pub fn arrival_us(&mut self, random: &mut Random, now_us: u64, from: MemberId, to: MemberId) -> u64 {
        let delay_us = match &self.delays {
            Delays::Between { least_us, most_us } => random.random_range(*least_us..=*most_us),
            Delays::Matrix(rows) => rows[from.index()][to.index()],
        };
        let Degradation { most_extra_us, reorders, .. } = self.degradation;
        let extra_us = if most_extra_us > 0 { random.random_range(0..=most_extra_us) } else { 0 };
        let arrival_us = now_us + delay_us + extra_us;
        if reorders {
            return arrival_us;
        }
        let last_us = &mut self.last_arrival_us[from.index()][to.index()];
        *last_us = arrival_us.max(*last_us);
        *last_us
    }
}
