//! Bracha's reliable broadcast, on digests. Echo and Ready are not signed, so there is no certificate to pass on: a
//! member that gets a vertex second-hand asks all the others how far they have come with it.

use rorqual_types::crypto::Signature;
use rorqual_types::{Ballot, Committee, Endorsement, Offer};

use super::scheme::{HostBroadcast, Support};
use super::tally::Tally;
use crate::message::Backing;

pub(super) struct Bracha;

impl HostBroadcast for Bracha {
    fn delays(&self) -> u64 {
        3
    }

    fn signs_votes(&self) -> bool {
        false
    }

    fn backing(&self, _: &dyn Fn() -> Signature) -> Backing {
        Backing::Echo
    }

    fn support(&self, committee: &Committee, tally: &Tally, ballot: &Ballot) -> Support {
        let [echoed, ready, delivered] =
            [Backing::Echo, Backing::Ready, Backing::Delivered].map(|step| tally.backers(ballot, step));
        // If all have echoed, then every correct member will get n−f Echoes, so the Readies need not be waited for.
        if echoed == committee.everyone() || committee.is_quorum(ready) || committee.has_correct(delivered) {
            Support::Endorsed
        } else if committee.is_quorum(echoed) || committee.has_correct(ready) {
            Support::Unique
        } else {
            Support::Undecided
        }
    }

    fn endorsement(&self, _: &Tally, offer: Offer) -> Endorsement {
        Endorsement::Host(offer)
    }
}
