//! Submits the load.

use rand::Rng;
use rorqual_types::envelope::{MAX_PLAINTEXT_BYTES, SealingKey};
use rorqual_types::{Digest, MemberId};

use super::World;
use super::parts::SimEvent;
use crate::scenario::Scenario;

const LIGHT_LOAD_EVERY_DELTAS: u64 = 5;

impl World {
    /// Submits one transaction of the load, and schedules the next one and any repeat.
    pub(super) fn send_load(&mut self, number: u64) {
        let Scenario { load_tps, duration_us, delta_us, loads_faulty, repeats_one_in, .. } = self.scenario;
        let among = if loads_faulty { self.machines() } else { self.correct };
        let nth = |nth: u64| among.iter().nth(nth as usize % among.len()).expect("a member is correct");
        let loaded = &self.scenario.loaded;
        self.submit(loaded.get(number as usize % loaded.len().max(1)).copied().unwrap_or_else(|| nth(number)), number);
        if repeats_one_in.is_some_and(|odds| self.random.random_ratio(1, odds)) {
            let time_us = (self.now_us + self.random.random_range(0..4 * delta_us)).min(self.scenario.load_ends_us());
            self.queue.push(time_us, SimEvent::Submission { member: nth(self.random.random::<u32>().into()), number });
        }
        let next_us = Some((number + 1) * 1_000_000 / load_tps).filter(|next_us| *next_us < duration_us);
        let next_us = next_us.unwrap_or(duration_us.max(self.now_us + LIGHT_LOAD_EVERY_DELTAS * delta_us));
        if next_us < self.scenario.load_ends_us() {
            self.queue.push(next_us, SimEvent::Load(number + 1));
        }
    }

    /// Returns the first sealing key, once any correct member can prove it.
    pub fn sealing_key(&mut self) -> Option<SealingKey> {
        self.load.sealing_key = self.load.sealing_key.or_else(|| {
            self.correct_members()
                .filter_map(|member| member.sealing_checkpoint())
                .find_map(|it| it.checkpoint.sealing_key())
        });
        self.load.sealing_key
    }

    /// Returns the sealing key that a correct member of a later era can prove, if there is one.
    fn latest_sealing_key(&self) -> Option<SealingKey> {
        let members = self.correct.iter().filter(|member| self.era_at(*member) > 0);
        members
            .filter_map(|it| self.hosts[it.index()].member.as_ref()?.sealing_checkpoint()?.checkpoint.sealing_key())
            .last()
    }

    /// Seals a plaintext, if there is a key. The same plaintext gives the same envelope, so that a repeat is a
    /// duplicate.
    pub fn seal(&mut self, plaintext: &[u8]) -> Option<Vec<u8>> {
        let randomness = Digest::of("a client's secret", &(self.scenario.seed, plaintext));
        // Half of the clients never ask for a later era's key.
        let later = self.latest_sealing_key().filter(|_| randomness.0[0] % 2 == 1);
        let key = later.or(self.sealing_key())?;
        let envelope = key.seal(&self.chain.hash(), plaintext, &randomness.0)?;
        self.checks.openings.expect(&envelope, key, plaintext);
        Some(envelope)
    }

    /// Submits the load's transaction with this number, large or sealed if the scenario says so.
    pub fn submit(&mut self, member: MemberId, number: u64) {
        let mut transaction = self.load.plaintext(number);
        if self.scenario.large_one_in.is_some_and(|odds| number % odds == odds - 1) {
            transaction.resize(MAX_PLAINTEXT_BYTES, 0);
        }
        if let Some(odds) = self.scenario.seals_one_in.filter(|odds| number.is_multiple_of(*odds)) {
            match self.seal(&transaction) {
                Some(envelope) => transaction = envelope,
                None if odds > 1 => {}
                None if self.now_us >= self.scenario.duration_us => {
                    return self.checks.fail("no sealing key was certified while the load lasted".into());
                }
                None => {
                    return self
                        .queue
                        .push(self.now_us + self.scenario.delta_us, SimEvent::Submission { member, number });
                }
            }
        }
        self.submit_bytes(member, &transaction);
    }

    /// Submits a transaction to a machine's member, if one runs there.
    pub fn submit_bytes(&mut self, member: MemberId, transaction: &[u8]) {
        let host = &mut self.hosts[member.index()];
        let now = host.now(self.now_us);
        let Some(running) = &mut host.member else { return };
        let batch = self.load.send(transaction, self.now_us);
        let id = batch.ids()[0];
        if let Ok(ticket) = running.submit(now, batch) {
            self.unpolled.insert(member);
            if (self.correct - self.scenario.after_recovery.crashing).contains(member) {
                self.load.await_answer(member, ticket, id);
            }
        }
    }
}
