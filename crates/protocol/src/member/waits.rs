//! Explains to an operator what a member is waiting for.

use super::Member;
use crate::FreezeStep;

impl Member {
    /// Returns phrases that each complete "it waits for". There is none while the member has nothing to do.
    pub fn waits(&self) -> Vec<String> {
        let commits = self.ordering.ledger().tip().commits;
        let certified = self.finality.certified_commits();
        let opened = self.opened_commits();
        let mut waits = Vec::from_iter(self.wait_before_next_vertex());
        if self.cx.is_frozen() {
            return waits;
        }
        if certified < commits {
            waits.push(format!("a quorum's signatures on commit {certified}"));
        }
        if opened < certified {
            let can_unseal = self.sealing.can_unseal(&self.cx, &self.ordering, &self.keys);
            let opener = if can_unseal { "its enclave" } else { "the sealing key, or f+1 peers," };
            waits.push(format!("{opener} to open commit {opened}"));
        }
        if self.proved_commits() < opened.min(certified) {
            waits.push(format!("f+1 members to vouch for the openings from commit {}", self.proved_commits()));
        }
        waits
    }

    fn wait_before_next_vertex(&self) -> Option<String> {
        let Self { cx, ordering, keys, .. } = self;
        let term = keys.term();
        let last = keys.record().last_position();
        Some(if cx.is_halted() {
            "the operators to resume the chain".into()
        } else if !cx.is_connected_to_quorum() {
            format!("links to a quorum; it has none to members {}", cx.others() - cx.connected())
        } else if self.catch_up.is_fetching() {
            format!("the commits from {} on, which it fetches from its peers", ordering.ledger().tip().commits)
        } else if cx.is_frozen() {
            match self.freeze.view().step {
                FreezeStep::Level => "its peers to freeze, and to show it any longer log",
                FreezeStep::End => "a quorum to sign the end of its log",
                FreezeStep::Agree => "the members to agree on where the era ends",
                FreezeStep::Resume => "a quorum to sign the resumption",
            }
            .into()
        } else if keys.record().has_lost_data() {
            format!("a term after {term} to have a certified checkpoint, since it has lost data")
        } else if cx.has_enclave() && keys.enclave().is_none() {
            "its enclave to answer".into()
        } else if keys.is_key_taken(cx, term) {
            format!("term {}, since an earlier enclave has its one key of this term", term + 1)
        } else if !self.can_sign() {
            format!("a quorum to echo its key for term {term}")
        } else if self.proposer.has_proposal() {
            let signer = if cx.has_enclave() { "its enclave to sign" } else { "a quorum to vote for" };
            format!("{signer} its vertex of {last}")
        } else if ordering.ledger().is_closed() {
            "the era's last commit to be certified".into()
        } else if last.term == term && ordering.dag().quorum_round(cx.committee(), term) < last.round {
            let absent = cx.committee().everyone() - ordering.dag().held(last);
            format!("more vertices of {last}; it lacks those of members {absent}")
        } else if self.submissions.mempool().transactions() > 0 {
            format!("its transactions to be ordered; it has signed {last} and output {}", ordering.output())
        } else {
            return None;
        })
    }
}
