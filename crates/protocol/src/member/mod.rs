//! A member is its parts, and the order in which they run.
//!
//! Each part keeps its fields private, and is given the other parts that it uses. One that it is given as `&mut` it may
//! change, through that part's methods. It may use only those that [`Member`] declares before it. To reach a later one
//! it returns a value, and the member passes that on.
//!
//! The files beside this one hold only what spans several parts. Begin with `events.rs`, which routes each input to its
//! part, and `steps.rs`, which has the longer steps of [`Member::poll`]. After any step that can certify a key or show
//! a loss of data, they call `react_to_keys`.

mod clients;
mod eras;
mod events;
mod freeze;
mod heartbeat;
mod recovery;
mod report;
mod snapshot;
mod steps;
mod waits;

pub use clients::SubmitError;
pub use recovery::{Recovery, RecoveryError};

use crate::broadcast::Broadcast;
use crate::catch_up::CatchUp;
use crate::context::Context;
use crate::eras::EraEnd;
use crate::finality::Finality;
use crate::freeze::Freeze;
use crate::keys::Keys;
use crate::ordering::Ordering;
use crate::proposing::Proposer;
use crate::sealing::Sealing;
use crate::statuses::Statuses;
use crate::submissions::Submissions;
use crate::{Now, Outflow, Step};

/// One member of one era. [`Recovery`] makes it, from an empty store or a used one.
pub struct Member {
    /// It holds the member's identity, clock and links, and gathers what the parts want done.
    cx: Context,
    /// It holds what each peer last said of its progress.
    statuses: Statuses,
    /// It holds the DAG, and turns that into commits.
    ordering: Ordering,
    /// It gets commits and checkpoints certified.
    finality: Finality,
    /// It knows the term and the certified keys, and whether this member may sign.
    keys: Keys,
    /// It fetches commits when this member is too far behind for vertices.
    catch_up: CatchUp,
    /// It gets vertices from their authors into the DAG.
    broadcast: Broadcast,
    /// It gets the sealing key into the enclave, and opens sealed transactions.
    sealing: Sealing,
    /// It keeps accepted transactions until they are in the log.
    submissions: Submissions,
    /// It makes this member's own vertices.
    proposer: Proposer,
    /// It proves that the era is over.
    era_end: EraEnd,
    /// It ends the era after a broken enclave.
    freeze: Freeze,

    heartbeat_due_us: u64,
    /// How many commits there were, and how many were certified, opened and proved, when the driver was last told.
    announced: Option<[u64; 4]>,
}

impl Member {
    /// Makes the decisions that follow from the inputs and the timers, and returns what the driver must do.
    ///
    /// [`Self::handle`] has already done what needs no decision: it has answered requests, put each vertex whose edges
    /// are satisfied into the DAG, and published what the enclave has signed. Here the member first extends its log,
    /// and only then proposes, so that its vertex rests on the newest state.
    pub fn poll(&mut self, now: Now) -> Step {
        self.cx.begin_poll(now);
        if !self.cx.is_stopped() {
            // A catch-up goes first, since it can replace the DAG's floor and all that ordering builds on.
            self.poll_catch_up();
            // Hosts' votes endorse the vertices that no enclave has signed, which then enter the DAG.
            self.endorse_offers();
            // The strong edges in the DAG commit anchors, and each decided round makes commits.
            self.order();
        }
        // Those steps can find a proof that stops the member, and then it must sign nothing more.
        if !self.cx.is_stopped() {
            // Output decides when a term may end. The term decides which key signs, and which enclave gets the
            // sealing key.
            self.poll_keys();
        }
        // A new key lets in the vertices that have waited for it, which can show a proof too.
        if !self.cx.is_stopped() {
            self.sealing.poll(&mut self.cx, &self.ordering, &self.keys, self.finality.certified_commits());
            // This repairs what is missing above the new floor, and updates the late marks that choose parents.
            self.broadcast.poll(&mut self.cx, &self.ordering, &self.keys, self.catch_up.is_fetching());
            self.propose();
            // A repeat of this member's own offer adds votes, so they leave after the proposal.
            self.broadcast.send_votes(&mut self.cx);
            // The snapshot stands for all that the steps above have stored.
            self.snapshot_if_due();
        }
        if self.cx.is_frozen() && !self.cx.is_halted() {
            self.poll_freeze();
        }
        // Even a halted member sends what it has signed, reports its log, and tells its peers why it has halted.
        self.broadcast.send_overdue_held(&mut self.cx, &self.keys, self.proposer.round_us());
        self.poll_era();
        // This follows the era, which may just have certified the last commit of the one before.
        if !self.cx.is_stopped() {
            self.sealing.poll_proofs(&mut self.cx, self.ordering.ledger(), self.finality.certified_commits());
        }
        // These two come last, so that the driver and the peers are told how this poll has ended.
        self.announce_log();
        self.poll_heartbeat();
        self.cx.take_step()
    }

    /// Returns when to poll again, on the monotonic clock, if no input comes before.
    pub fn deadline_us(&self) -> u64 {
        self.cx.deadline_us()
    }

    /// Says what the links can take. Call it before each poll, unless the links have no rate.
    pub fn set_outflow(&mut self, outflow: Outflow) {
        self.cx.set_outflow(outflow);
    }
}
