//! The thread that checks peers' signatures on commits. They arrive with the vertices, and no round waits for them.
//! So it runs at a low priority, and checks only as many as a certificate needs.

use std::collections::BTreeMap;
use std::sync::{Arc, mpsc};

use rorqual_protocol::{Checked, Event, Invalid, Message};
use rorqual_types::commit::Tip;
use rorqual_types::crypto::Signature;
use rorqual_types::{Chain, Committee, Digest, MemberId, MemberSet};
use tokio::sync::{OwnedSemaphorePermit, SetOnce};

use crate::driver::Inputs;

/// Signers are remembered for this many tips, the highest. A signature on another is simply checked.
const REMEMBERED_TIPS: usize = 256;

pub(super) struct Unchecked {
    pub from: MemberId,
    pub tip: Tip,
    pub signature: Signature,
    /// Bounds what one peer has waiting here.
    pub permit: Option<OwnedSemaphorePermit>,
    /// Setting this drops the link that the signature came on.
    pub rejection: Arc<SetOnce<Invalid>>,
}

/// Checks signatures and passes the valid ones to the protocol. Returns when every sender is gone.
pub(super) fn run(chain: &Chain, me: MemberId, signatures: &mpsc::Receiver<Unchecked>, inputs: &Inputs) {
    // Elsewhere a priority is the whole process's.
    #[cfg(target_os = "linux")]
    let _ = rustix::process::nice(5);
    let mut signers = Signers::default();
    while let Ok(first) = signatures.recv() {
        let mut checked = Vec::new();
        for Unchecked { from, tip, signature, permit, rejection } in
            [first].into_iter().chain(signatures.try_iter().take(64))
        {
            if !signers.needs(chain.committee(), me, tip, from) {
                continue;
            }
            match Checked::new(chain, from, Message::TipSignature(tip, signature)) {
                Ok(message) => checked.push((message, permit)),
                Err(invalid) => {
                    signers.discount(tip, from);
                    let _ = rejection.set(invalid);
                }
            }
        }
        checked
            .into_iter()
            .for_each(|(message, permit)| inputs.send_event_with_permit(Event::Message(message), permit));
    }
}

/// Maps a tip's length to the first tip of that length that each peer has signed. The protocol counts no other.
#[derive(Default)]
struct Signers(BTreeMap<u64, BTreeMap<MemberId, Digest>>);

impl Signers {
    /// Notes a signature, and returns whether the protocol may need it. A peer's repeat is always needed, so a mistake
    /// here delays a certificate only until that peer's next status.
    fn needs(&mut self, committee: &Committee, me: MemberId, tip: Tip, from: MemberId) -> bool {
        let signed = self.0.entry(tip.commits).or_default();
        let agreeing: MemberSet =
            signed.iter().filter(|(_, it)| **it == tip.digest).map(|(signer, _)| *signer).collect();
        let is_needed = signed.contains_key(&from) || !committee.is_quorum(agreeing.with(me));
        signed.entry(from).or_insert(tip.digest);
        if self.0.len() > REMEMBERED_TIPS {
            self.0.pop_first();
        }
        is_needed
    }

    /// Notes that a signature has turned out to be invalid. Its signer then counts for no tip of that length.
    fn discount(&mut self, tip: Tip, from: MemberId) {
        if let Some(signed) = self.0.get_mut(&tip.commits) {
            signed.insert(from, Digest::default());
        }
    }
}

#[cfg(test)]
mod tests {
    use rorqual_types::Seat;
    use rorqual_types::crypto::{Curve25519, Scheme};

    use super::*;

    const REAL: Tip = Tip { commits: 7, digest: Digest([1; 32]) };
    const JUNK: Tip = Tip { commits: 7, digest: Digest([2; 32]) };

    /// Which of these signatures member 0 of four checks.
    fn needed<const N: usize>(signers: &mut Signers, signatures: [(u16, Tip); N]) -> [bool; N] {
        let seat =
            |seed| Seat { identity: Curve25519.signer(&[seed; 32]).identity(), weight: 1, address: String::new() };
        let committee = Committee::new((0..4).map(seat).collect()).unwrap();
        signatures.map(|(from, tip)| signers.needs(&committee, MemberId(0), tip, MemberId(from)))
    }

    #[test]
    fn a_signature_beyond_a_quorum_is_checked_only_when_it_is_repeated() {
        assert_eq!(
            needed(&mut Signers::default(), [(1, REAL), (2, REAL), (3, REAL), (3, REAL)]),
            [true, true, false, true]
        );
    }

    #[test]
    fn a_peer_that_signed_another_tip_first_does_not_count_towards_the_quorum() {
        assert_eq!(needed(&mut Signers::default(), [(3, JUNK), (3, REAL), (1, REAL), (2, REAL)]), [true; 4]);
    }

    #[test]
    fn an_invalid_signature_does_not_count_towards_the_quorum() {
        let mut signers = Signers::default();
        needed(&mut signers, [(3, REAL)]);
        signers.discount(REAL, MemberId(3));
        assert_eq!(needed(&mut signers, [(1, REAL), (2, REAL)]), [true; 2]);
    }
}
