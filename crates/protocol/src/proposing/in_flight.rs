//! A proposal that is not endorsed yet.

use std::sync::Arc;

use rorqual_types::boundary::Request;
use rorqual_types::codec::Blob;
use rorqual_types::{MemberSet, SignedHeader, Slot, TransactionId};

use crate::Action;
use crate::context::Context;
use crate::record::Proposal;
use crate::submissions::Load;

/// An offer is sent again after this many Δ, doubled for each repeat, since a large vertex can take longer than Δ.
const REPEAT_DELTAS: u64 = 4;
const MAX_DOUBLINGS: u32 = 2;

pub(super) struct InFlight {
    proposal: Arc<Proposal>,
    /// The ids of the transactions in its payload.
    ids: Arc<[TransactionId]>,
    /// Those transactions, unless the mempool has them back.
    load: Load,
    /// Whether the host signs it and asks for votes. Otherwise an enclave signs it.
    is_offer: bool,
    /// When the offer is sent next.
    offer_due_us: u64,
    /// How often the offer has been sent.
    offers: u32,
}

impl InFlight {
    pub fn new(cx: &Context, proposal: Arc<Proposal>, ids: Arc<[TransactionId]>, load: Load) -> Self {
        let is_offer = proposal.key == cx.config().signer.identity().signing;
        Self { proposal, ids, load, is_offer, offer_due_us: 0, offers: 0 }
    }

    pub fn proposal(&self) -> &Arc<Proposal> {
        &self.proposal
    }

    pub fn ids(&self) -> Arc<[TransactionId]> {
        Arc::clone(&self.ids)
    }

    pub fn is_offer(&self) -> bool {
        self.is_offer
    }

    pub fn last_slot(&self) -> Option<Slot> {
        self.proposal.vertices.last().map(|last| last.slot)
    }

    pub fn load_mut(&mut self) -> &mut Load {
        &mut self.load
    }

    pub fn into_load(self) -> Load {
        self.load
    }

    /// Computes the ids of a proposal from the store. That waits until it is known to be still in flight.
    pub fn hash_payload(&mut self) {
        self.ids = self.proposal.payload.ids().into();
    }

    /// Asks the enclave to sign. If that can outlive this process, the request waits until it is stored.
    pub fn ask_enclave(&self, cx: &mut Context) {
        let mut body_lengths = Vec::new();
        let mut bodies = Blob::default();
        for (vertex, payload) in self.proposal.parts() {
            let body = vertex.body(&payload);
            body_lengths.push(body.len() as u32);
            bodies.append(&body);
        }
        let request = Action::Enclave(Request::Disperse { body_lengths, bodies });
        if cx.config().enclave_outlives_host { cx.act_once_stored(request) } else { cx.act(request) }
    }

    /// Tells whether these are the headers of its vertices, from the enclave that was asked.
    pub fn is_answered_by(&self, headers: &[SignedHeader]) -> bool {
        let asked = self.proposal.vertices.iter().map(|vertex| (vertex.slot, self.proposal.key));
        asked.eq(headers.iter().map(|signed| (signed.header.slot, signed.key)))
    }

    /// Returns the peers to send the offer to, if that is due.
    pub fn peers_due_for_offer(&mut self, cx: &mut Context) -> Option<MemberSet> {
        if !self.is_offer || !cx.is_due(self.offer_due_us) {
            return None;
        }
        self.offer_due_us = cx.after_deltas(REPEAT_DELTAS << self.offers.min(MAX_DOUBLINGS));
        cx.wake_at(self.offer_due_us);
        self.offers += 1;
        // A repeat would only queue behind a copy that has not left yet.
        Some(if self.offers == 1 { cx.others() } else { cx.outflow().free_among(cx.others()) })
    }
}
