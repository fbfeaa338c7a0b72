//! How large a member lets its vertices be.
//!
//! Under overload, vertices of the full size would stretch rounds past Δ. Peers would then pull and share what is
//! merely on its way, and throughput would fall. So vertices shrink while rounds take much longer than their best.

use rorqual_types::Broadcast;
use rorqual_types::limits::MAX_PAYLOAD_BYTES;

/// A vertex grows by this much at a time, and shrinking stops at four of these steps.
const STEP_BYTES: usize = 128 << 10;
/// Under Semi-AVID-PR a byte takes far longer.
const AVID_STEP_BYTES: usize = 16 << 10;
/// The best round is forgotten after one or two of these, in case the network has changed.
const EPOCH_ROUNDS: u32 = 512;

pub(super) struct Pace {
    step_bytes: usize,
    /// The most that the next vertex may carry. It lies between four steps and the limit on a payload.
    vertex_bytes: usize,
    proposed_at_us: Option<u64>,
    /// Whether the last vertex left transactions waiting.
    was_backlogged: bool,
    /// The time between the last two proposals.
    last_round_us: u64,
    /// The shortest round of the last epoch and of this one.
    best_us: [u64; 2],
    /// How many rounds this epoch has had.
    rounds: u32,
}

impl Pace {
    pub fn new(broadcast: Broadcast) -> Self {
        let step_bytes = if broadcast == Broadcast::Avid { AVID_STEP_BYTES } else { STEP_BYTES };
        Self {
            step_bytes,
            vertex_bytes: 4 * step_bytes,
            proposed_at_us: None,
            was_backlogged: false,
            last_round_us: u64::MAX,
            best_us: [u64::MAX; 2],
            rounds: 0,
        }
    }

    pub fn vertex_bytes(&self) -> usize {
        self.vertex_bytes
    }

    /// Times the round, and sizes the next vertex. `is_backlogged` says that the vertex left transactions waiting.
    pub fn on_proposal(&mut self, now_us: u64, delta_us: u64, is_backlogged: bool) {
        let was_backlogged = std::mem::replace(&mut self.was_backlogged, is_backlogged);
        let Some(before_us) = self.proposed_at_us.replace(now_us) else { return };
        let last_us = now_us - before_us;
        let earlier_us = std::mem::replace(&mut self.last_round_us, last_us);
        self.rounds += 1;
        if self.rounds.is_multiple_of(EPOCH_ROUNDS) {
            self.best_us = [self.best_us[1], u64::MAX];
            self.rounds = 0;
        }
        // Two rounds in a row must agree, since one can be short or long by chance.
        self.best_us[1] = self.best_us[1].min(last_us.max(earlier_us));
        let limit_us = self.best_us[0].min(self.best_us[1]).saturating_add(delta_us / 4);

        // Growing by a step and shrinking by a part brings all backlogged members to the same size.
        if was_backlogged {
            let is_stretched = last_us.min(earlier_us) > limit_us;
            let bytes = if is_stretched { self.vertex_bytes / 4 * 3 } else { self.vertex_bytes } + self.step_bytes;
            self.vertex_bytes = bytes.min(MAX_PAYLOAD_BYTES);
        }
    }
}
