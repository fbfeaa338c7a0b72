//! Narwhal's broadcast, the paper's Algorithm 1, with votes sent to all: n−f signatures endorse a vertex.

use rorqual_types::commit::Certificate;
use rorqual_types::crypto::Signature;
use rorqual_types::{Ballot, Committee, Endorsement, Offer};

use super::scheme::{HostBroadcast, Support};
use super::tally::Tally;
use crate::message::Backing;

pub(super) struct Pull;

impl HostBroadcast for Pull {
    fn delays(&self) -> u64 {
        2
    }

    fn backing(&self, sign: &dyn Fn() -> Signature) -> Backing {
        Backing::Signed(sign())
    }

    fn support(&self, committee: &Committee, tally: &Tally, ballot: &Ballot) -> Support {
        if committee.is_quorum(tally.voters(ballot)) { Support::Endorsed } else { Support::Undecided }
    }

    fn endorsement(&self, tally: &Tally, offer: Offer) -> Endorsement {
        Endorsement::Votes(Certificate {
            statement: offer.ballot,
            signatures: tally.signatures(&offer.ballot).collect(),
        })
    }
}
