//! Does what operators do in a change of members. They sign and submit it, and leave a removed member running until it
//! has handed over.

use std::sync::Arc;

use rand::Rng;
use rand::seq::IteratorRandom;
use rorqual_protocol::Member;
use rorqual_types::change::{Change, check_key_holders};
use rorqual_types::{Chain, Committee, Genesis, MemberId, MemberSet, Rules, Seat, Setting, transaction_id};

use super::World;
use super::parts::SimEvent;
use crate::scenario::PlannedChange;

impl World {
    pub(super) fn tick_operators(&mut self) {
        self.queue.push(self.now_us + self.scenario.delta_us, SimEvent::OperatorsTick);
        self.announce_eras();
        let is_retry = self.operators.tick();
        if let Some(planned) = self.planned_change().filter(|planned| planned.at_us <= self.now_us).cloned() {
            self.submit_change(&planned, is_retry);
        }
        self.correct.iter().filter(|_| is_retry).for_each(|machine| self.hand_over(machine));
    }

    /// Returns the parameters of the era after this chain's, with these seats, the newest rules and a new coin if one
    /// is used.
    pub(super) fn parameters_for(&mut self, chain: &Chain, seats: &[(MemberId, u16)]) -> Genesis {
        let seat = |&(machine, weight): &(MemberId, u16)| Seat {
            identity: self.hosts[machine.index()].config.signer.identity(),
            weight,
            address: String::new(),
        };
        let committee = Committee::new(seats.iter().map(seat).collect()).expect("the planned committee is valid");
        let mut parameters = Genesis { committee, ..chain.next_parameters() };
        parameters.set(Setting::Rules(Rules::NEWEST));
        let convicted = if self.scenario.breaking.is_pardoned { MemberSet::EMPTY } else { parameters.convicted() };
        parameters.set_convicted(convicted);
        if parameters.coin_key().is_some() {
            parameters.deal_coin(chain.scheme(), &self.random.random()).expect("a seed deals a coin");
        }
        if let Some((&dealer, parts)) = parameters.coin_parts().filter(|_| self.scenario.deals_false_coins) {
            let mut parts = parts.to_vec();
            let odds = if self.random.random() { 1.0 } else { 0.5 };
            parts.iter_mut().for_each(|part| part[0] ^= u8::from(self.random.random_bool(odds)));
            parameters.set(Setting::CoinParts { dealer, parts });
        }
        parameters
    }

    /// Signs the planned change and submits it. Once it is signed, only a retry submits it again.
    fn submit_change(&mut self, planned: &PlannedChange, is_retry: bool) {
        let chain = Arc::clone(&self.eras.latest().chain);
        let Some(member) = self.some_member(&chain) else { return };
        if self.operators.signed_change(chain.era()).is_none() {
            let parameters = self.parameters_for(&chain, &planned.seats);
            let has_key = self.hosts[member.index()].member.as_ref().and_then(Member::sealing_checkpoint).is_some();
            if check_key_holders(&chain, &parameters, has_key).is_err() {
                self.operators.has_given_up = self.now_us > self.scenario.duration_us;
                return;
            }
            let machines = &self.eras.latest().machines;
            let sign = |machine: &MemberId| self.hosts[machine.index()].config.signer.sign(&chain.message(&parameters));
            let signatures = chain.committee().members().zip(machines.iter().map(sign)).collect();
            self.operators.keep_change(chain.era(), Change { statement: parameters, signatures }.transaction());
        } else if !is_retry {
            return;
        }
        let transaction = self.operators.signed_change(chain.era()).expect("it is signed by now").to_vec();
        self.submit_bytes(member, &transaction);
    }

    /// Draws a correct member that runs in the era of this chain.
    fn some_member(&mut self, chain: &Chain) -> Option<MemberId> {
        let runs = |it: MemberId| self.hosts[it.index()].member.is_some() && self.era_at(it) == chain.era() as usize;
        self.correct.filter(runs).iter().choose(&mut self.random)
    }

    /// If a machine has lost its seat, submits what it had promised and is not ordered to a member of the later era.
    fn hand_over(&mut self, machine: MemberId) {
        let host = &self.hosts[machine.index()];
        let known = self.known_era(machine);
        if !host.is_up || host.member.is_some() {
            return;
        }
        let mut eras = self.eras[..=known.era() as usize].iter().rev();
        let Some(config) = eras.find_map(|era| self.config_in(machine, &era.chain)) else { return };
        let ended = known.successions_since(config.chain.era())[0];
        let owed = host.disk.recover(config, host.now(self.now_us)).into_unordered(&host.disk, ended);
        let Some(successor) = self.some_member(&known) else { return };
        for transaction in owed.iter().flat_map(|payload| payload.iter()) {
            if self.load.sent.get(&transaction_id(transaction)).is_some_and(|sent| !sent.is_ordered) {
                self.submit_bytes(successor, transaction);
            }
        }
    }
}
