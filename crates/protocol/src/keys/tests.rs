use rorqual_types::Broadcast;

use super::*;
use crate::tests::{
    ME, SIGNATURE, certified_keys, claim, context, effects, enclave_of, members, messages, status, wait_deltas,
};
use crate::{Message, Record};

const PEER: MemberId = MemberId(1);

/// Gives the part a peer's Key, as the member would. Returns the owner's own Echo.
fn announce(cx: &mut Context, keys: &mut Keys, claim: KeyClaim) -> Echo {
    let owners = Echo { claim, signer: claim.member, signature: SIGNATURE };
    let evidence = cx.chain().message(&claim).0.to_vec();
    assert!(keys.on_key(cx, &Finality::new(4), owners, evidence, None));
    keys.echo(cx, &Finality::new(4), owners);
    owners
}

#[test]
fn an_echo_leaves_only_once_it_is_stored_and_a_third_certifies_the_key() {
    let cx = &mut context(Broadcast::Rorqual);
    let mut keys = Keys::new(cx);
    let owners = announce(cx, &mut keys, claim(PEER, 0));
    let done = effects(cx);
    assert_eq!(done.records, [Record::Fact(Fact::Echoed(owners))]);
    assert!(done.at_once.is_empty() && matches!(messages(&done.once_stored)[..], [(_, Message::Echo(_))]));
    assert_eq!(keys.key(0, PEER), None);

    keys.on_echo(cx, &Finality::new(4), Echo { signer: MemberId(2), ..owners });
    assert_eq!(keys.key(0, PEER), Some(&owners.claim));
    assert_eq!(keys.take_newly_certified(), Some((0, PEER)));
}

#[test]
fn a_second_key_for_a_term_gets_no_echo_even_after_a_restart() {
    let cx = &mut context(Broadcast::Rorqual);
    let mut before = Keys::new(cx);
    let first = announce(cx, &mut before, claim(PEER, 0));
    let mut keys = Keys::new(cx);
    before.facts(cx).into_iter().for_each(|fact| keys.restore(cx, fact));
    effects(cx);

    let mode = Mode::Enclave { platform: Platform::Software, identity: enclave_of(MemberId(9)) };
    announce(cx, &mut keys, KeyClaim { mode, ..first.claim });
    let done = effects(cx);
    assert!(done.once_stored.is_empty());
    assert_eq!(messages(&done.at_once), [(members(&[1]), Message::Echo(first))]);
}

#[test]
fn one_wish_waits_for_the_term_to_time_out() {
    let cx = &mut context(Broadcast::Rorqual);
    let mut keys = certified_keys(cx);
    let ordering = Ordering::new(cx);
    let mut wishes_after = |deltas| {
        wait_deltas(cx, deltas);
        keys.on_status(cx, PEER, &status(1));
        keys.advance_term(cx, &ordering).wishes
    };
    assert_eq!([wishes_after(29), wishes_after(1)], [vec![], vec![1]]);
    assert_eq!(keys.term(), 0);
}

#[test]
fn two_wishes_are_joined_at_once_and_make_a_quorum() {
    let cx = &mut context(Broadcast::Rorqual);
    let mut keys = certified_keys(cx);
    for peer in [1, 2] {
        keys.on_status(cx, MemberId(peer), &status(3));
    }
    assert!(keys.advance_term(cx, &Ordering::new(cx)).has_entered);
    assert_eq!(keys.term(), 3);
    assert!(!keys.may_sign(cx));
}

#[test]
fn it_takes_two_peers_to_show_a_loss_without_proof() {
    let cx = &mut context(Broadcast::Rorqual);
    let mut keys = certified_keys(cx);
    let mut claims_later_vertex = status(0);
    claims_later_vertex.frontier[ME.index()] = Position::new(0, 5);
    keys.on_status(cx, PEER, &claims_later_vertex);
    assert!(keys.may_sign(cx) && keys.record().is_in_doubt(cx));

    keys.on_status(cx, MemberId(2), &claims_later_vertex);
    assert!(!keys.may_sign(cx) && !keys.may_vote(cx, 0));
}
