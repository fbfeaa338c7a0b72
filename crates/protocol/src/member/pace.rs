//! How large a member lets its vertices be.
//!
//! Under overload, vertices of the full size would stretch rounds past Δ. Peers would then pull and share what is
//! merely on its way, and throughput would fall. So vertices shrink while rounds take much longer than their best.

use rorqual_types::limits::MAX_PAYLOAD_BYTES;

const LEAST_VERTEX_BYTES: usize = MAX_PAYLOAD_BYTES / 8;
/// The best round is forgotten after one or two of these, in case the network has changed.
const EPOCH_ROUNDS: u32 = 512;

pub(super) struct Pace {
    vertex_bytes: usize,
    proposed_at_us: Option<u64>,
    was_backlogged: bool,
    /// A moving average, since one round can be short by chance.
    round_us: Option<u64>,
    /// Its lowest value in the last epoch and in this one.
    best_us: [u64; 2],
    rounds: u32,
}

impl Default for Pace {
    fn default() -> Self {
        let (proposed_at_us, was_backlogged, round_us, rounds) = Default::default();
        Self {
            vertex_bytes: MAX_PAYLOAD_BYTES / 4,
            proposed_at_us,
            was_backlogged,
            round_us,
            best_us: [u64::MAX; 2],
            rounds,
        }
    }
}

impl Pace {
    pub fn vertex_bytes(&self) -> usize {
        self.vertex_bytes
    }

    /// `is_backlogged` says that the vertex left transactions waiting.
    pub fn on_proposal(&mut self, now_us: u64, delta_us: u64, is_backlogged: bool) {
        let was_backlogged = std::mem::replace(&mut self.was_backlogged, is_backlogged);
        let Some(before_us) = self.proposed_at_us.replace(now_us) else { return };
        let last_us = (now_us - before_us).min(2 * delta_us);
        let round_us = *self.round_us.insert(self.round_us.map_or(last_us, |average| (3 * average + last_us) / 4));
        self.rounds += 1;
        if self.rounds.is_multiple_of(EPOCH_ROUNDS) {
            (self.best_us, self.rounds) = ([self.best_us[1], u64::MAX], 0);
        }
        self.best_us[1] = self.best_us[1].min(round_us);

        if was_backlogged {
            let is_stretched = round_us > self.best_us[0].min(self.best_us[1]) + delta_us / 4;
            let bytes = if is_stretched { self.vertex_bytes / 8 * 7 } else { self.vertex_bytes / 8 * 9 };
            self.vertex_bytes = bytes.clamp(LEAST_VERTEX_BYTES, MAX_PAYLOAD_BYTES);
        }
    }
}
