//! How far the server is with stopping.

use tokio::sync::watch;

#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
pub(super) enum Phase {
    #[default]
    Serving,
    /// Requests under way may finish, and new ones are refused.
    Draining,
    /// Those still under way are refused too.
    Overdue,
}

#[derive(Clone, Default)]
pub(super) struct Phases(watch::Sender<Phase>);

impl Phases {
    pub fn enter(&self, phase: Phase) {
        self.0.send_replace(phase);
    }

    pub fn has_reached(&self, phase: Phase) -> bool {
        *self.0.borrow() >= phase
    }

    pub async fn reach(&self, phase: Phase) {
        // It cannot fail while `self` holds a sender.
        let _ = self.0.subscribe().wait_for(|now| *now >= phase).await;
    }
}
