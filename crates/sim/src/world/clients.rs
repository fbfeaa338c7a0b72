//! Submits the load.

use rand::Rng;
use rorqual_types::MemberId;

use super::{Happening, World};
use crate::Scenario;

impl World {
    pub(super) fn send_load(&mut self, number: u64) {
        let Scenario { load_tps, duration_us, delta_us, loads_faulty, repeats_one_in, .. } = self.scenario;
        let among = if loads_faulty { self.chain.committee().everyone() } else { self.correct };
        let nth = |nth: u64| among.iter().nth(nth as usize % among.len()).expect("a member is correct");
        self.submit(nth(number), number);
        if repeats_one_in.is_some_and(|odds| self.random.random_ratio(1, odds)) {
            let time_us = (self.now_us + self.random.random_range(0..4 * delta_us)).min(duration_us);
            self.queue.push(time_us, Happening::Submission { member: nth(self.random.random::<u32>().into()), number });
        }
        let next_us = (number + 1) * 1_000_000 / load_tps;
        if next_us < duration_us {
            self.queue.push(next_us, Happening::Load(number + 1));
        }
    }

    pub fn submit(&mut self, member: MemberId, number: u64) {
        let host = &mut self.hosts[member.index()];
        let now = host.now(self.now_us);
        let Some(running) = &mut host.member else { return };
        let batch = self.load.transaction(number, self.now_us);
        let id = batch.ids()[0];
        if let Ok(ticket) = running.submit(now, batch) {
            self.unpolled.insert(member);
            if self.correct.contains(member) {
                self.load.await_answer(member, ticket, id);
            }
        }
    }
}
