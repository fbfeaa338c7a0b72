//! Explains to an operator what a member is waiting for.

use rorqual_types::{MemberSet, Position};

use super::Member;

impl Member {
    /// Each completes "it waits for". There is none while the member has nothing to do.
    pub fn waits(&self) -> Vec<String> {
        let commits = self.ledger.tip().commits;
        let certified = self.finality.certified_commits();
        let opened = self.opened_commits();
        let mut waits = Vec::from_iter(self.wait_before_next_vertex());
        if certified < commits {
            waits.push(format!("a quorum's signatures on commit {certified}"));
        }
        if opened < certified {
            let opener = if self.can_unseal() { "its enclave" } else { "the sealing key, or f+1 peers," };
            waits.push(format!("{opener} to open commit {opened}"));
        }
        if self.proved_commits() < opened.min(certified) {
            waits.push(format!("f+1 members to vouch for the openings from commit {}", self.proved_commits()));
        }
        waits
    }

    fn wait_before_next_vertex(&self) -> Option<String> {
        let term = self.terms.entered;
        let last = self.proposer.last_position;
        let committee = self.config.committee();
        Some(if self.halt.is_some() {
            "the operators to resume the chain".into()
        } else if !committee.is_quorum(self.connected.with(self.config.me)) {
            format!("links to a quorum; it has none to members {}", list(self.config.others() - self.connected))
        } else if self.catch_up.is_fetching() {
            format!("the commits from {} on, which it fetches from its peers", self.ledger.tip().commits)
        } else if self.amnesia.is_active {
            format!("a term after {term} to have a certified checkpoint, since it has lost data")
        } else if self.config.has_enclave && self.setup.enclave.is_none() {
            "its enclave to answer".into()
        } else if self.is_key_taken(term) {
            format!("term {}, since an earlier enclave has its one key of this term", term + 1)
        } else if !self.can_sign() {
            format!("a quorum to echo its key for term {term}")
        } else if self.proposer.in_flight.is_some() {
            let signer = if self.config.has_enclave { "its enclave to sign" } else { "a quorum to vote for" };
            format!("{signer} its vertex of {last}")
        } else if self.ledger.is_closed() {
            "the era's last commit to be certified".into()
        } else if last.term == term && self.dag.quorum_round(committee, term) < last.round {
            format!("more vertices of {last}; it lacks those of members {}", self.absent_from(last))
        } else if self.mempool.transactions() > 0 {
            format!("its transactions to be ordered; it has signed {last} and output {}", self.orderer.output())
        } else {
            return None;
        })
    }

    fn absent_from(&self, round: Position) -> String {
        list(self.config.committee().everyone() - self.dag.held(round))
    }
}

fn list(members: MemberSet) -> String {
    members.iter().map(|member| member.to_string()).collect::<Vec<_>>().join(", ")
}
