//! Resumes a halted chain, as its operators would by hand.

use std::sync::Arc;

use rand::seq::IteratorRandom;
use rorqual_protocol::Archive;
use rorqual_types::era::Succession;
use rorqual_types::{Genesis, MemberId, MemberSet};

use super::World;

impl World {
    /// Resumes the chain with only the correct members. With `drops_key`, the sealing key is given up.
    pub fn resume(&mut self, drops_key: bool) {
        self.resume_with(self.correct, drops_key);
    }

    /// Resumes the chain with these members. Only the correct members sign, whoever keeps a seat. One of them is given
    /// the result, and the rest learn of it from that one.
    pub fn resume_with(&mut self, seated: MemberSet, drops_key: bool) {
        self.correct.iter().for_each(|machine| self.stop(machine));
        let seats: Vec<_> = seated.iter().map(|it| (it, self.scenario.weights[it.index()])).collect();
        let parameters = self.parameters_for(&Arc::clone(&self.chain), &seats);
        if self.correct.iter().all(|it| self.hosts[it.index()].disk.next_certificate(0).is_none()) {
            return;
        }
        let Some(succession) =
            self.correct.iter().find_map(|proposer| self.agree_on_resumption(proposer, &parameters, drops_key))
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

    /// Returns this proposer's resumption, if every correct member signs it. Each is asked twice, since one that is
    /// behind signs only after others.
    fn agree_on_resumption(&mut self, proposer: MemberId, parameters: &Genesis, drops_key: bool) -> Option<Succession> {
        let host = &self.hosts[proposer.index()];
        let member = host.disk.recover(host.config.clone(), host.now(self.now_us));
        let mut succession = member.propose_resumption(&host.disk, parameters.clone(), drops_key).ok()?;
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
