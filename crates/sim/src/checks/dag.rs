//! Checks the paper's five properties of the DAG.
//!
//! Each vertex is checked as it enters a correct member's DAG. What holds of every vertex and its edges holds, by
//! induction, of all that the paper's `read_causal` returns.

use std::collections::BTreeMap;
use std::sync::Arc;

use hashbrown::HashMap;
use rorqual_protocol::{Member, Record};
use rorqual_types::{Chain, Digest, Edge, MemberId, MemberSet, Position, SignedVertex, Slot, Vertex};

use super::Verdict;
use crate::scenario::Scenario;

pub(super) struct DagProperties {
    chain: Arc<Chain>,
    faulty: MemberSet,
    /// Each slot has the digest that every correct member must hold there.
    digests: HashMap<Slot, Digest>,
    /// These are the vertices that each member has written and not synced.
    unsynced: BTreeMap<MemberId, Vec<Edge>>,
    /// For each member, this was the round below its output when that was last checked.
    outputs: BTreeMap<MemberId, Position>,
    /// These are the correct members' vertices, each with the time when it was first sent.
    dispersed: BTreeMap<Slot, u64>,
}

impl DagProperties {
    pub fn new(scenario: &Scenario, chain: &Arc<Chain>) -> Self {
        Self {
            chain: Arc::clone(chain),
            faulty: scenario.faulty,
            digests: HashMap::new(),
            unsynced: BTreeMap::new(),
            outputs: BTreeMap::new(),
            dispersed: BTreeMap::new(),
        }
    }

    /// Notes that a correct member sends its vertex, and returns whether that is the first time.
    pub fn on_dispersed(&mut self, slot: Slot, now_us: u64) -> bool {
        let is_new = !self.dispersed.contains_key(&slot);
        self.dispersed.entry(slot).or_insert(now_us);
        is_new
    }

    /// Checks a member's vertices for consistency once they are synced.
    pub fn on_written(&mut self, id: MemberId, records: &[Record], is_synced: bool) -> Verdict {
        let unsynced = self.unsynced.entry(id).or_default();
        unsynced.extend(records.iter().filter_map(|record| match record {
            Record::Vertex(vertex) => Some(vertex.as_edge()),
            _ => None,
        }));
        let synced = if is_synced { std::mem::take(unsynced) } else { Vec::new() };
        synced.into_iter().try_for_each(|edge| self.check_consistency(edge))
    }

    /// Forgets the vertices of a member that is gone for good, since they may never have left its uplink.
    pub fn on_gone(&mut self, id: MemberId) {
        self.dispersed.retain(|slot, _| slot.author != id);
    }

    pub fn on_start(&mut self, id: MemberId) {
        self.unsynced.remove(&id);
    }

    fn check_consistency(&mut self, Edge { slot, digest }: Edge) -> Verdict {
        let is_same = *self.digests.entry(slot).or_insert(digest) == digest;
        is_same.then_some(()).ok_or_else(|| format!("consistency: correct members hold two versions of {slot}"))
    }

    /// Checks a vertex that has entered a member's DAG for consistency, containment and causality.
    pub fn on_vertex(&mut self, member: &Member, id: MemberId, signed: &SignedVertex) -> Verdict {
        let slot = signed.slot();
        let vertex = &signed.vertex;
        // A member's own signature or vote may be what endorses a vertex. That leaves the member only once it is
        // synced, so until then a crash can undo the vertex.
        let is_others_work = slot.author != id && signed.endorsement.header().is_some();
        if is_others_work || self.digests.contains_key(&slot) {
            self.check_consistency(signed.as_edge())?;
        }

        let is_collected = |edge: Slot| edge.position < member.floor();
        let has_links =
            vertex.weak_edges.iter().all(|it| is_collected(it.slot) || member.digest(it.slot) == Some(it.digest));
        let has_parents = vertex.parent_slots().all(is_collected)
            || Vertex::digest_parents(vertex.parent_slots().filter_map(|it| member.digest(it)))
                == vertex.parents_digest;
        if !has_links || !has_parents {
            return Err(format!("containment: member {id} holds {slot} without its history"));
        }

        if slot.position.round > 1 && !self.chain.committee().is_quorum(vertex.parents) {
            return Err(format!("2/3 causality: {slot} descends from less than n−f of the round before"));
        }
        Ok(())
    }

    /// The round below each output round must have been delivered from n−2f correct members, which are over half of
    /// a quorum. Returns `None` unless there is a new such round.
    pub fn on_output(&mut self, member: &Member, id: MemberId) -> Option<Verdict> {
        let below = member.output().previous();
        if self.outputs.insert(id, below) == Some(below) || below.round == 0 || below < member.floor() {
            return None;
        }
        let is_good = self.chain.committee().can_rebuild(member.delivered(below) - self.faulty);
        Some(
            is_good
                .then_some(())
                .ok_or_else(|| format!("1/2 chain quality: too little of {below} is correct members'")),
        )
    }

    /// Checks that a member holds each vertex above its floor that correct members sent by `sent_by_us`. With
    /// containment, holding a vertex means holding its ancestors.
    pub fn check_integral_ancestry(&self, member: &Member, id: MemberId, sent_by_us: u64) -> Verdict {
        let mut owed =
            self.dispersed.range(member.floor().of(MemberId(0))..).filter(|(_, sent_us)| **sent_us <= sent_by_us);
        match owed.find(|(slot, _)| member.digest(**slot).is_none()) {
            Some((slot, _)) => Err(format!("integral ancestry: member {id} never got {slot}")),
            None => Ok(()),
        }
    }
}
