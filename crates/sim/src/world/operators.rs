//! What operators do: sign and submit changes, resume a halted chain, and leave a removed member running until it
//! has handed over.

use std::sync::Arc;

use rand::Rng;
use rand::seq::IteratorRandom;
use rorqual_protocol::{Archive, Member};
use rorqual_types::change::{Change, check_key_holders};
use rorqual_types::era::Succession;
use rorqual_types::{Chain, Committee, Genesis, MemberId, MemberSet, Rules, Seat, Setting, transaction_id};

use super::{Happening, World};
use crate::scenario::PlannedChange;

const RETRY_TICKS: u64 = 8;

#[derive(Default)]
pub(super) struct Operators {
    ticks: u64,
    /// With the era that it ends.
    signed: Option<(u32, Vec<u8>)>,
    /// The members refuse the next change, since it would strand the sealing key.
    has_given_up: bool,
}

impl World {
    pub fn planned_change(&self) -> Option<&PlannedChange> {
        self.scenario.changes.get(self.eras.len() - 1).filter(|_| !self.operators.has_given_up)
    }

    pub(super) fn operate(&mut self) {
        self.queue.push(self.now_us + self.scenario.delta_us, Happening::OperatorsTick);
        self.spread_news();
        self.operators.ticks += 1;
        let is_retry = self.operators.ticks.is_multiple_of(RETRY_TICKS);
        if let Some(planned) = self.planned_change().filter(|planned| planned.at_us <= self.now_us).cloned() {
            self.submit_change(&planned, is_retry);
        }
        self.correct.iter().filter(|_| is_retry).for_each(|machine| self.hand_over(machine));
    }

    fn terms(&mut self, chain: &Chain, seats: &[(MemberId, u16)]) -> Genesis {
        let seat = |&(machine, weight): &(MemberId, u16)| Seat {
            identity: self.hosts[machine.index()].config.signer.identity(),
            weight,
            address: String::new(),
        };
        let committee = Committee::new(seats.iter().map(seat).collect()).expect("the planned committee is valid");
        let mut terms = Genesis { committee, ..chain.next_terms() };
        terms.set(Setting::Rules(Rules::NEWEST));
        if terms.coin_key().is_some() {
            terms.deal_coin(chain.scheme(), &self.random.random()).expect("a seed deals a coin");
        }
        if let Some((&dealer, parts)) = terms.coin_parts().filter(|_| self.scenario.deals_false_coins) {
            let mut parts = parts.to_vec();
            let odds = if self.random.random() { 1.0 } else { 0.5 };
            parts.iter_mut().for_each(|part| part[0] ^= u8::from(self.random.random_bool(odds)));
            terms.set(Setting::CoinParts { dealer, parts });
        }
        terms
    }

    fn submit_change(&mut self, planned: &PlannedChange, is_retry: bool) {
        let chain = Arc::clone(&self.latest_era().chain);
        let Some(member) = self.some_member(&chain) else { return };
        if self.operators.signed.as_ref().is_none_or(|(era, _)| *era < chain.era()) {
            let terms = self.terms(&chain, &planned.seats);
            let has_key = self.hosts[member.index()].member.as_ref().and_then(Member::sealing_checkpoint).is_some();
            if check_key_holders(&chain, &terms, has_key).is_err() {
                self.operators.has_given_up = self.now_us > self.scenario.duration_us;
                return;
            }
            let machines = &self.latest_era().machines;
            let sign = |machine: &MemberId| self.hosts[machine.index()].config.signer.sign(&chain.message(&terms));
            let signatures = chain.committee().members().zip(machines.iter().map(sign)).collect();
            self.operators.signed = Some((chain.era(), Change { statement: terms, signatures }.transaction()));
        } else if !is_retry {
            return;
        }
        let (_, transaction) = self.operators.signed.clone().unwrap_or_default();
        self.submit_bytes(member, &transaction);
    }

    /// A correct one that runs in that era.
    fn some_member(&mut self, chain: &Chain) -> Option<MemberId> {
        let runs = |it: MemberId| self.hosts[it.index()].member.is_some() && self.era_at(it) == chain.era() as usize;
        self.correct.filter(runs).iter().choose(&mut self.random)
    }

    fn hand_over(&mut self, machine: MemberId) {
        let (host, known) = (&self.hosts[machine.index()], self.known_era(machine));
        if !host.is_up || host.member.is_some() {
            return;
        }
        let mut eras = self.eras[..=known.era() as usize].iter().rev();
        let Some(config) = eras.find_map(|era| self.config_in(machine, &era.chain)) else { return };
        let ended = known.successions_since(config.chain.era())[0];
        let owed = host.disk.recover(config, host.now(self.now_us)).into_unordered(&host.disk, ended);
        let Some(heir) = self.some_member(&known) else { return };
        for transaction in owed.iter().flat_map(|payload| payload.iter()) {
            if self.load.sent.get(&transaction_id(transaction)).is_some_and(|sent| !sent.is_ordered) {
                self.submit_bytes(heir, transaction);
            }
        }
    }

    /// One of them is given the result, and the rest hear of it from that one.
    pub fn resume(&mut self, drops_key: bool) {
        self.resume_with(self.correct, drops_key);
    }

    /// Only the correct members sign, whoever keeps a seat.
    pub fn resume_with(&mut self, seated: MemberSet, drops_key: bool) {
        self.correct.iter().for_each(|machine| self.stop(machine));
        let seats: Vec<_> = seated.iter().map(|it| (it, self.scenario.weights[it.index()])).collect();
        let terms = self.terms(&Arc::clone(&self.chain), &seats);
        if self.correct.iter().all(|it| self.hosts[it.index()].disk.next_certificate(0).is_none()) {
            return;
        }
        let Some(succession) =
            self.correct.iter().find_map(|proposer| self.agree_on_resumption(proposer, &terms, drops_key))
        else {
            return self.checks.fail("no member's resumption was signed by all".into());
        };
        self.correct.iter().for_each(|machine| self.start(machine));
        let first = self.correct.iter().choose(&mut self.random).expect("a member is correct");
        self.on_succession(first, &succession);
        while self.correct.iter().any(|machine| self.era_at(machine) == 0) && self.checks.violations.is_empty() {
            self.run_until(self.now_us + self.scenario.delta_us);
        }
        self.checks.has_halted = false;
    }

    fn agree_on_resumption(&mut self, proposer: MemberId, terms: &Genesis, drops_key: bool) -> Option<Succession> {
        let host = &self.hosts[proposer.index()];
        let member = host.disk.recover(host.config.clone(), host.now(self.now_us));
        let mut succession = member.propose_resumption(&host.disk, terms.clone(), drops_key).ok()?;
        let mut signers = MemberSet::EMPTY;
        for signer in self.correct.iter().chain(self.correct.iter()) {
            let host = &mut self.hosts[signer.index()];
            let member = host.disk.recover(host.config.clone(), host.now(self.now_us));
            if let Ok((write, signature)) = member.sign_resumption(&host.disk, &succession, signers)
                && signers.insert(signer)
            {
                host.disk.write(write.records().to_vec(), true);
                succession.resumed_by.push((signer, signature));
            }
        }
        (signers == self.correct).then_some(succession)
    }
}
