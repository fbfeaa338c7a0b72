//! Finds the proof of a broken enclave where the usual requests cannot.
//!
//! A member never asks for a slot that it has filled, so a rival that it holds keeps it from the vertex that the others
//! build on. The culprit can make that look like any missing ancestor, or bury it in answers that are cut short. So a
//! member whose output has stopped while vertices are parked lists what it holds, and a peer sends it any rival.

use rorqual_types::{Edge, Slot};

use super::slots::Slots;
use crate::context::Context;
use crate::message::MAX_LIST;
use crate::switch::switched_off;
use crate::{Branch, Message};

/// The first list goes out after this many Δ without output.
const STALL_DELTAS: u64 = 10;
/// The wait doubles with each list, since a faulty member can leave an idle network a vertex that stays parked.
const MAX_DOUBLINGS: u32 = 2;

#[derive(Default)]
pub(super) struct RivalSearch {
    /// When the last list went out, and how many have since the last output.
    listed: Option<(u64, u32)>,
}

impl RivalSearch {
    /// `output_at_us` is when this member last output a round.
    pub fn poll(&mut self, cx: &mut Context, slots: Slots, output_at_us: u64) {
        let uses_enclaves = cx.chain().genesis().broadcast().uses_enclaves();
        if slots.parking.len() == 0 || !uses_enclaves || switched_off!(cx.switch(), ListHeldInStall) {
            return;
        }
        let (since_us, lists) = self.listed.filter(|(at_us, _)| *at_us > output_at_us).unwrap_or((output_at_us, 0));
        if !cx.is_due(since_us + ((STALL_DELTAS * cx.delta_us()) << lists.min(MAX_DOUBLINGS))) {
            return;
        }
        self.listed = Some((cx.now_us(), lists.saturating_add(1)));
        cx.took(Branch::ListedHeldInStall);
        let held: Vec<_> = slots.dag().undelivered_edges().chain(slots.parking.edges()).collect();
        held.chunks(MAX_LIST).for_each(|held| cx.send(cx.connected(), Message::Held(held.to_vec())));
    }
}

/// Returns the first slot of a peer's list in which this member holds another vertex. One proves an enclave broken.
pub(super) fn first_rival(slots: Slots, held: &[Edge]) -> Option<Slot> {
    let own = |slot| slots.dag().digest(slot).or_else(|| Some(slots.parking.vertex(slot)?.endorsement.digest()));
    held.iter().find(|edge| own(edge.slot).is_some_and(|digest| digest != edge.digest)).map(|edge| edge.slot)
}
