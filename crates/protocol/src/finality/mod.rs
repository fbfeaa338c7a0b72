//! Finality: what a quorum of hosts has signed, which holds even if enclaves are broken.
//!
//! A certificate on the log's tip makes commits final for clients. A certified checkpoint lets old vertices go, and
//! lets a member that is far behind skip them.

mod certificates;
mod checkpoints;
#[cfg(test)]
mod tests;

use rorqual_types::MemberId;

use certificates::Certificates;
use checkpoints::Checkpoints;

use crate::context::Context;
use crate::message::Status;

/// The two halves share no state, so each is used directly.
pub(crate) struct Finality {
    pub certificates: Certificates,
    pub checkpoints: Checkpoints,
}

impl Finality {
    pub fn new(size: usize) -> Self {
        Self { certificates: Certificates::default(), checkpoints: Checkpoints::new(size) }
    }

    pub fn certified_commits(&self) -> u64 {
        self.certificates.certified_commits()
    }

    /// Sends a peer the certificate and the checkpoint that it lacks. A peer that is a little behind catches up by
    /// itself, so they go only to one that has not moved since its `previous` status.
    pub fn help_stuck_peer(&mut self, cx: &mut Context, peer: MemberId, previous: Option<&Status>, status: &Status) {
        if previous.is_none_or(|previous| previous.certified_commits == status.certified_commits) {
            self.certificates.offer(cx, peer, status.certified_commits);
        }
        if previous.is_none_or(|previous| previous.certified_checkpoint == status.certified_checkpoint)
            && status.certified_checkpoint < self.checkpoints.certified_position()
        {
            self.checkpoints.offer(cx, peer);
        }
    }
}
