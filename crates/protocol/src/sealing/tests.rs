use rorqual_types::Broadcast;
use rorqual_types::era::Era;

use super::*;
use crate::tests::{context, effects, messages, ordered};
use crate::{Message, Record};

/// A member without a key, whose three commits are certified. The second has an envelope, which a scan has found.
fn with_envelope(newest_key: Option<Era>) -> (Context, Ordering, Keys, Sealing) {
    let mut cx = context(Broadcast::Rorqual);
    let (ordering, _) = ordered(&cx, 5);
    let keys = Keys::new(&cx);
    let mut sealing = Sealing::new(4);
    sealing.note_envelopes(&mut cx, 1);
    sealing.poll(&mut cx, &ordering, &keys, 3);
    assert_eq!(sealing.opened_commits(ordering.ledger()), 1);
    let scan = Scan { from: 1, skip: 0, through: 2, found: vec![(1, 1)], newest_key, request: None };
    sealing.on_scanned(&mut cx, &ordering, &keys, scan);
    (cx, ordering, keys, sealing)
}

fn opening(plaintext: Option<&str>) -> Arc<Opening> {
    let mut plaintexts = Plaintexts::default();
    plaintexts.extend([plaintext.map(str::as_bytes)]);
    Arc::new(Opening { commit: 1, plaintexts })
}

#[test]
fn an_envelope_from_before_any_key_is_void() {
    let (mut cx, ordering, _, sealing) = with_envelope(None);
    assert!(effects(&mut cx).records.contains(&Record::Opened(opening(None))));
    assert_eq!(sealing.opened_commits(ordering.ledger()), 3);
}

#[test]
fn a_member_without_the_key_takes_the_opening_that_two_peers_agree_on() {
    let (mut cx, ordering, keys, mut sealing) = with_envelope(Some(0));
    sealing.poll(&mut cx, &ordering, &keys, 3);
    assert_eq!(messages(&effects(&mut cx).at_once), [(cx.others(), Message::OpeningsRequest { from: 1 })]);

    let opened_after = |(peer, plaintext)| {
        sealing.on_openings(MemberId(peer), 0, vec![opening(Some(plaintext))]);
        sealing.poll(&mut cx, &ordering, &keys, 3);
        sealing.opened_commits(ordering.ledger())
    };
    assert_eq!([(1, "sell"), (2, "buy"), (3, "buy")].map(opened_after), [1, 1, 3]);
    assert!(effects(&mut cx).records.contains(&Record::Opened(opening(Some("buy")))));
}

#[test]
fn an_opening_is_proved_by_a_second_voucher_for_the_same_plaintexts() {
    let (mut cx, ordering, _, mut sealing) = with_envelope(None);
    let proved_after = |(peer, plaintext)| {
        sealing.on_vouchers(&cx, MemberId(peer), 0..3, &[Voucher::new(cx.config(), &opening(plaintext))]);
        sealing.poll_proofs(&mut cx, ordering.ledger(), 3);
        sealing.proved_commits()
    };
    assert_eq!([(1, Some("other")), (2, None)].map(proved_after), [1, 3]);
}

#[test]
fn only_a_certified_enclave_is_believed_to_hold_the_key() {
    let (mut cx, ordering, ..) = with_envelope(Some(0));
    let mut keys = crate::tests::certified_keys(&mut cx);
    let holds = [cx.me(), MemberId(1)].map(|owner| {
        let claim = crate::tests::claim(owner, 0);
        keys.attach_enclave(claim.platform().unwrap(), *claim.identity().unwrap());
        let mut key = EnclaveKey::default();
        key.on_restored(&mut cx, &ordering, WhichKey::Own, true);
        key.access(&cx, &ordering, &keys).holds(WhichKey::Own)
    });
    assert_eq!(holds, [true, false]);
}
