//! Describes what can go wrong with a machine or the network.

use rorqual_types::{MemberId, MemberSet};

#[derive(Clone, Copy, Debug)]
pub(crate) enum Fault {
    /// The host dies, and loses some of its unsynced writes. If it is `noticed`, its peers see their links close.
    Crash { member: MemberId, noticed: bool },
    /// The host starts again, if it is down.
    Start(MemberId),
    /// The member gets a new enclave, with new keys.
    ReplaceEnclave(MemberId),
    /// The member's enclave stops for good. Unless that is `noticed`, it hangs with its connection open.
    LoseEnclave { member: MemberId, noticed: bool },
    /// The member's operator gives it an enclave, or takes that away, while it is down.
    SwitchMode(MemberId),
    /// What the disk has synced is copied. This and the next two faults are for a member that counts among the faulty.
    BackUpDisk(MemberId),
    /// The copy replaces the disk. The host must be down.
    RestoreDisk(MemberId),
    /// An empty disk replaces the disk. The host must be down.
    LoseDisk(MemberId),
    /// Messages are dropped in one direction. If that is `noticed`, the senders see their links close.
    Cut { from: MemberSet, to: MemberSet, noticed: bool },
    /// All links lose, delay or reorder messages.
    Degrade(Degradation),
    /// All cuts and any degradation end.
    Heal,
}

/// A degradation is what the network does to messages before GST. The default does nothing.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Degradation {
    /// Each message is lost with these odds.
    pub loss: f64,
    /// Each message is delayed by up to this much more.
    pub most_extra_us: u64,
    /// A message may pass an earlier one on its link.
    pub reorders: bool,
}
