use rorqual_types::commit::{Certificate, Tip};
use rorqual_types::crypto::{Curve25519, Scheme};
use rorqual_types::{Broadcast, Digest, MemberId, MemberSet};

use super::*;
use crate::tests::{Commits, context, members, ordered};

fn certificate(chain: &Chain, tip: Tip) -> Certificate<Tip> {
    let sign = |member: u8| (MemberId(member.into()), Curve25519.signer(&[member; 32]).sign(&chain.message(&tip)));
    Certificate { statement: tip, signatures: (0..3).map(sign).collect() }
}

fn stored<'a>(chain: &'a Chain, archive: &'a Commits, certificate: &'a Certificate<Tip>) -> StoredLog<'a> {
    let commits = archive.0.len() as u64;
    let certificate = Some(certificate);
    StoredLog { chain, archive, commits, opened_commits: commits, certificate, certified_key: None, ordered_key: None }
}

/// Returns a log of four commits, and a resumption after the second.
fn resumed(cx: &Context) -> (Commits, Succession) {
    let log = Commits::of(ordered(cx, 6).1);
    let second = certificate(cx.chain(), log.0[1].header.tip());
    let proposed = stored(cx.chain(), &log, &second).propose(cx.chain().next_parameters(), false).unwrap();
    (log, proposed)
}

#[test]
fn a_member_that_has_certified_more_refuses_a_resumption() {
    let cx = context(Broadcast::Rorqual);
    let (log, proposed) = resumed(&cx);
    let check = |last: usize| {
        stored(cx.chain(), &log, &certificate(cx.chain(), log.0[last].header.tip())).check(&proposed, MemberSet::EMPTY)
    };
    assert_eq!([check(1), check(2)], [Ok(()), Err(ResumptionError::Behind(3))]);
}

#[test]
fn a_member_that_is_behind_signs_only_after_two_others() {
    let cx = context(Broadcast::Rorqual);
    let (mut log, proposed) = resumed(&cx);
    log.0.truncate(1);
    let first = certificate(cx.chain(), log.0[0].header.tip());
    let check = |earlier: &[u16]| stored(cx.chain(), &log, &first).check(&proposed, members(earlier));
    assert_eq!([check(&[1]), check(&[1, 2])], [Err(ResumptionError::Unconfirmed), Ok(())]);
}

#[test]
fn a_rewind_keeps_what_the_next_era_shares_or_else_what_is_certified() {
    let (mut log, ended) = resumed(&context(Broadcast::Rorqual));
    let taken_back = |log: &Commits| Rewind::plan(log, &ended, 4, 1, 0).map(|rewind| rewind.commits);
    assert_eq!(taken_back(&log), Some(2..4));
    log.0[1].header.ids_root = Digest([7; 32]);
    assert_eq!(taken_back(&log), Some(1..4));
}
