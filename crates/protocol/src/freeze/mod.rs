//! The freeze: what a member does from the proof of a broken enclave until the next era.
//!
//! A DAG holds one vertex a slot, and edges bind by digest. So even while enclaves equivocate, correct members' logs
//! are prefixes of one another. A frozen member signs no more vertices, commits or checkpoints, and takes four steps:
//!
//! 1. It levels its log with longer ones, on the vertices that decide them (`leveling.rs`, `witnesses.rs`).
//! 2. It signs where its log ends, until n−f members have signed the same (`ends.rs`).
//! 3. Several ends can get that far, so the members agree on one (`agreement.rs`).
//! 4. It signs the resumption from there (`resuming.rs`).
//!
//! No step trusts an enclave. A peer's messages are kept even before this member is frozen, since they can pass the
//! proof on their way.

mod agreement;
mod ends;
mod leveling;
mod resuming;
mod signatures;
#[cfg(test)]
mod tests;
mod witnesses;

use std::collections::BTreeMap;
use std::sync::Arc;

use rorqual_types::limits::MAX_RECOVERY_PROOFS;
use rorqual_types::{MemberId, MemberSet, Position};

use agreement::Agreement;
use ends::Ends;
use leveling::Leveling;
use resuming::Resuming;
use witnesses::Witnesses;

use crate::context::Context;
use crate::equivocation::Equivocation;
use crate::plan::{Ending, Plan};
use crate::record::Fact;
use crate::switch::switched_off;
use crate::{Branch, FreezeStep, FreezeView, Message};

/// A member waits this many Δ for its peers' logs, from when it knows a quorum to be frozen. Before then no end could
/// get a quorum anyway, and the member may be the one that is cut off.
const LEVELING_DELTAS: u64 = 10;

/// The steps share no state, so each takes its own messages.
pub(crate) struct Freeze {
    pub leveling: Leveling,
    pub witnesses: Witnesses,
    pub ends: Ends,
    pub agreement: Agreement,
    pub resuming: Resuming,

    /// The log's length when this member froze. Clients see no later commit unless it is certified.
    frozen_commits: Option<u64>,
    /// The first proof against each member. Each is stored before it is passed on.
    proofs: BTreeMap<MemberId, Arc<Equivocation>>,
    /// The members against which each peer has said that it holds a proof.
    known_to: Vec<MemberSet>,
    /// What this member last told all its peers of its output and its proofs.
    announced: Option<(Position, MemberSet)>,
    /// When the wait for the peers' logs ends. It is set once a quorum is frozen.
    level_until_us: Option<u64>,
}

impl Freeze {
    pub fn new(size: usize) -> Self {
        Self {
            leveling: Leveling::new(size),
            witnesses: Witnesses::default(),
            ends: Ends::new(size),
            agreement: Agreement::new(size),
            resuming: Resuming::new(size),
            frozen_commits: None,
            proofs: BTreeMap::new(),
            known_to: vec![MemberSet::EMPTY; size],
            announced: None,
            level_until_us: None,
        }
    }

    pub fn frozen_commits(&self) -> Option<u64> {
        self.frozen_commits
    }

    fn culprits(&self) -> MemberSet {
        self.proofs.keys().copied().collect()
    }

    pub fn view(&self) -> FreezeView {
        let step = if self.agreement.decision().is_some() {
            FreezeStep::Resume
        } else if self.agreement.has_plan() {
            FreezeStep::Agree
        } else if self.ends.signed_output().is_some() {
            FreezeStep::End
        } else {
            FreezeStep::Level
        };
        FreezeView { step, proofs: self.proofs.values().cloned().collect() }
    }

    /// Takes on a stored fact of this part. A frozen member takes no snapshot, so none repeats them.
    pub fn restore(&mut self, cx: &mut Context, fact: Fact) {
        match fact {
            Fact::Frozen { proof, commits } => {
                self.frozen_commits.get_or_insert(commits);
                self.proofs.insert(proof.slot().author, proof);
                cx.restore_freeze();
            }
            Fact::Witness(part) => self.witnesses.restore(&part),
            Fact::Pledges(pledges) => self.agreement.restore(pledges),
            _ => debug_assert!(false, "a fact of another part"),
        }
    }

    /// Stores a proof and passes it on, unless its culprit is known. `commits` is the log's length.
    pub fn on_proof(&mut self, cx: &mut Context, proof: Arc<Equivocation>, commits: u64) {
        let slot = proof.slot();
        if self.proofs.contains_key(&slot.author) {
            return;
        }
        let commits = *self.frozen_commits.get_or_insert(commits);
        cx.remember(Fact::Frozen { proof: Arc::clone(&proof), commits });
        cx.send(self.lacking_proof(cx.others(), slot.author), Message::Equivocation(Arc::clone(&proof)));
        cx.took(Branch::Froze);
        cx.notice(format!(
            "member {}'s enclave is broken: it signed two vertices in {}. The members now recover from that",
            slot.author, slot.position
        ));
        self.proofs.insert(slot.author, proof);
    }

    fn lacking_proof(&self, peers: MemberSet, culprit: MemberId) -> MemberSet {
        peers.filter(|peer| !self.known_to[peer.index()].contains(culprit))
    }

    /// Takes a peer's word that it is frozen, has output this round, and holds proofs against these members.
    pub fn on_frozen(&mut self, from: MemberId, output: Position, culprits: MemberSet) {
        self.known_to[from.index()] = culprits;
        self.leveling.on_claim(from, output);
    }

    /// A peer on a new link may have lost its disk, and its proofs with it.
    pub fn on_connected(&mut self, peer: MemberId) {
        self.known_to[peer.index()] = MemberSet::EMPTY;
    }

    /// Takes each step as far as it goes. `ending` gives the end of this member's log, unless it is still fetching
    /// commits. A member that has lost data cannot know what it has signed, and only follows.
    pub fn poll(
        &mut self,
        cx: &mut Context,
        output: Position,
        has_lost_data: bool,
        ending: impl FnOnce(&Context) -> Option<Ending>,
    ) {
        let culprits = self.culprits();
        if self.announced.replace((output, culprits)) != Some((output, culprits)) {
            cx.send_once_stored(cx.others(), Message::Frozen { output, culprits });
        }
        if self.agreement.decision().is_none() && !has_lost_data {
            if self.ends.signed_output() < Some(output)
                && self.is_level(cx, output)
                && let Some(ending) = ending(cx)
            {
                self.ends.sign(cx, ending);
            }
            self.make_plan(cx).into_iter().for_each(|plan| self.agreement.set_plan(cx, plan));
            let present = (self.leveling.frozen_peers() & cx.connected()).with(cx.me());
            self.agreement.poll(cx, present, culprits | cx.chain().genesis().convicted());
        }
        if let Some(decision) = self.agreement.decision() {
            self.resuming.poll(cx, decision);
        }
    }

    /// Tells whether this member has waited long enough for longer logs. Once it has signed an end, it always has.
    fn is_level(&mut self, cx: &mut Context, output: Position) -> bool {
        if self.ends.signed_output().is_some() || switched_off!(cx.switch(), AwaitLongerLogs) {
            return true;
        }
        if !cx.committee().is_quorum(self.leveling.frozen_peers().with(cx.me())) {
            return false;
        }
        let until_us = *self.level_until_us.get_or_insert(cx.after_deltas(LEVELING_DELTAS));
        let awaited = cx.others() - self.culprits() - cx.chain().genesis().convicted();
        self.leveling.peers_within(output).includes(awaited) || cx.is_due(until_us)
    }

    fn make_plan(&mut self, cx: &Context) -> Option<Plan> {
        let (ending, ends) = self.ends.take_certified(cx)?;
        let proofs = self.proofs.values().take(MAX_RECOVERY_PROOFS).map(|proof| (**proof).clone()).collect();
        Some(Plan { ending, ends, proofs })
    }

    /// Sends these peers again all that they may have lost.
    pub fn repeat(&mut self, cx: &mut Context, to: MemberSet) {
        for (culprit, proof) in &self.proofs {
            cx.send(self.lacking_proof(to, *culprit), Message::Equivocation(Arc::clone(proof)));
        }
        if let Some((output, culprits)) = self.announced {
            cx.send_once_stored(to, Message::Frozen { output, culprits });
        }
        match self.agreement.decision() {
            Some(decision) => self.resuming.repeat(cx, decision, to),
            None => {
                self.ends.repeat(cx, to);
                self.agreement.repeat(cx, to);
            }
        }
    }
}
