//! When a message arrives, if it does. Each link keeps its order, as TCP does, unless a fault says otherwise.

use rand::Rng;
use rorqual_protocol::Message;
use rorqual_types::{MemberId, MemberSet};

use crate::{Delays, Random};

/// What the network does to messages before GST.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Weather {
    pub loss: f64,
    pub most_extra_us: u64,
    pub reorders: bool,
}

/// A script's verdict on one message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fate {
    Pass,
    Drop,
    /// Until the script releases it.
    #[cfg_attr(not(test), expect(dead_code))]
    Hold,
}

pub(crate) type Filter = Box<dyn FnMut(MemberId, MemberId, &Message) -> Fate>;

pub(crate) struct Network {
    delays: Delays,
    /// By sender: those that its messages do not reach.
    pub cut: Vec<MemberSet>,
    pub weather: Weather,
    pub filter: Option<Filter>,
    last_arrival_us: Vec<Vec<u64>>,
}

impl Network {
    pub fn new(size: usize, delays: Delays) -> Self {
        let (cut, last_arrival_us) = (vec![MemberSet::EMPTY; size], vec![vec![0; size]; size]);
        Self { delays, cut, weather: Weather::default(), filter: None, last_arrival_us }
    }

    pub fn fate(&mut self, random: &mut Random, from: MemberId, to: MemberId, message: &Message) -> Fate {
        if self.cut[from.index()].contains(to) || (self.weather.loss > 0.0 && random.random_bool(self.weather.loss)) {
            return Fate::Drop;
        }
        self.filter.as_mut().map_or(Fate::Pass, |filter| filter(from, to, message))
    }

    pub fn arrival_us(&mut self, random: &mut Random, now_us: u64, from: MemberId, to: MemberId) -> u64 {
        let delay_us = match &self.delays {
            Delays::Between { least_us, most_us } => random.random_range(*least_us..=*most_us),
            Delays::Matrix(rows) => rows[from.index()][to.index()],
        };
        let Weather { most_extra_us, reorders, .. } = self.weather;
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
