use rorqual_types::commit::Tip;
use rorqual_types::{Broadcast, Digest};

use super::*;
use crate::tests::{SIGNATURE, context, effects, messages, ordered, status};
use crate::{Checkpoint, Halt, Message};

#[test]
fn a_tip_is_certified_by_three_distinct_members() {
    let cx = &mut context(Broadcast::Rorqual);
    let (ordering, _) = ordered(cx, 3);
    let ledger = ordering.ledger();
    let mut finality = Finality::new(4);
    finality.certificates.sign(cx, ledger).unwrap();
    for peer in [1, 1] {
        finality.certificates.on_signature(cx, ledger, MemberId(peer), ledger.tip(), SIGNATURE);
    }
    assert_eq!(finality.certified_commits(), 0);

    finality.certificates.on_signature(cx, ledger, MemberId(2), ledger.tip(), SIGNATURE);
    assert_eq!(finality.certified_commits(), 1);
    assert_eq!(finality.certificates.sign(cx, ledger), None);
}

#[test]
fn a_quorum_for_another_log_halts_the_member() {
    let cx = &mut context(Broadcast::Rorqual);
    let (ordering, _) = ordered(cx, 3);
    let mut finality = Finality::new(4);
    for peer in cx.others().iter() {
        assert!(!cx.is_halted());
        finality.certificates.on_signature(
            cx,
            ordering.ledger(),
            peer,
            Tip { commits: 1, digest: Digest([7; 32]) },
            SIGNATURE,
        );
    }
    assert_eq!(cx.halt_reason(), Some(&Halt::Diverged { commits: 1 }));
}

#[test]
fn a_stuck_peer_gets_the_checkpoint_once_a_heartbeat() {
    let cx = &mut context(Broadcast::Rorqual);
    let (ordering, _) = ordered(cx, 3);
    let checkpoint = Checkpoint { order: ordering.state(), tip: ordering.ledger().tip(), window_commit: 0 };
    let mut finality = Finality::new(4);
    finality.checkpoints.sign(cx, checkpoint.clone());
    for peer in [1, 2] {
        finality.checkpoints.on_signature(cx, MemberId(peer), checkpoint.id(), SIGNATURE);
    }
    let mut offers = |finality: &mut Finality| {
        finality.help_stuck_peer(cx, MemberId(3), Some(&status(0)), &status(0));
        messages(&effects(cx).once_stored).iter().filter(|(_, it)| matches!(it, Message::Checkpoint(_))).count()
    };
    assert_eq!([offers(&mut finality), offers(&mut finality)], [1, 0]);
    finality.checkpoints.on_heartbeat();
    assert_eq!(offers(&mut finality), 1);
}
