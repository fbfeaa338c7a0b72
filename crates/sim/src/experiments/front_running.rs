//! In this experiment a member gets traders' orders first, and tries to put its own copy of each ahead of it.

use rand::Rng;
use rorqual_protocol::Archive;
use rorqual_types::boundary::{Request, Response};
use rorqual_types::commit::{CertifiedLeaves, Leaf};
use rorqual_types::{MemberId, MemberSet, Payload, transaction_id};

use crate::scenario::Scenario;
use crate::world::World;

const RUNNER: MemberId = MemberId(0);
/// Both sides have one length, since sealing hides no size.
const SIDES: [&str; 2] = ["buy ", "sell"];
const TRADE_US: u64 = 500_000;

/// Returns in how many trades the certified log has the member's order ahead of the trader's, and on the same side.
pub fn wins(trades: usize, are_sealed: bool, seed: u64) -> usize {
    let faulty = MemberSet::only(RUNNER);
    let mut world = World::new(Scenario { seed, load_tps: 0, faulty, ..Scenario::new(4) });
    world.run_until(2_000_000);
    (0..trades).filter(|trade| world.front_runs(*trade, are_sealed)).count()
}

impl World {
    /// Makes one trade, and returns whether the member wins it.
    fn front_runs(&mut self, trade: usize, is_sealed: bool) -> bool {
        let side = SIDES[self.random.random_range(0..2)];
        let order = format!("{side} {trade} for the trader").into_bytes();
        let sent = if is_sealed { self.seal(&order).expect("the key is certified") } else { order };

        let guess = self.guess_side(&sent);
        let copy = format!("{guess} {trade} for the member").into_bytes();
        let from = self.hosts[1].disk.commit_count();
        self.submit_bytes(RUNNER, &copy);
        self.submit_bytes(RUNNER, &sent);
        self.run_until(self.now_us + TRADE_US);

        let log: Vec<_> = self.hosts[1].disk.commits(from).flat_map(|commit| commit.ids.to_vec()).collect();
        let place = |bytes| log.iter().position(|id| *id == transaction_id(bytes)).expect("it is ordered");
        guess == side && place(&copy) < place(&sent)
    }

    /// Reads what its enclave opens, or else the bytes themselves, or else goes by the ciphertext's first bit.
    fn guess_side(&mut self, sent: &[u8]) -> &'static str {
        let opened = self.ask_own_enclave(sent);
        let readable = opened.as_deref().unwrap_or(sent);
        let is_there = |side: &&str| readable.windows(side.len()).any(|bytes| bytes == side.as_bytes());
        SIDES.into_iter().find(is_there).unwrap_or_else(|| SIDES[usize::from(sent[48] & 1)])
    }

    /// Asks the member's enclave for the plaintext, with the claim that the order is in the last certified commit.
    fn ask_own_enclave(&mut self, sent: &[u8]) -> Option<Vec<u8>> {
        let host = &mut self.hosts[RUNNER.index()];
        let commit = host.disk.commit_count().checked_sub(1)?;
        let leaves = vec![Leaf { commit, nth: 0, ids: vec![transaction_id(sent)], path: Vec::new() }];
        let headers = vec![host.disk.header(commit)?];
        let certificate = host.disk.certificate(commit)?;
        let proof = CertifiedLeaves { headers, certificate, leaves };
        let envelopes = Payload::from_transactions([sent]).ok()?;
        match host.enclave.handle(self.now_us, &Request::Unseal { proof, envelopes }) {
            Response::Unsealed { plaintexts, .. } => plaintexts.iter().next()?.map(Vec::from),
            _ => None,
        }
    }
}
