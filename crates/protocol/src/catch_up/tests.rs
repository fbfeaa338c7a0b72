use rorqual_types::{Broadcast, Digest, MemberSet};

use super::*;
use crate::tests::{Commits, context, effects, members, messages, ordered, wait_deltas};
use crate::{Checkpoint, Message};

/// An empty member that has begun to catch up to the end of twelve rounds, and has asked member 1 for the headers.
struct Behind {
    cx: Context,
    ordering: Ordering,
    catch_up: CatchUp,
    log: Commits,
}

impl Behind {
    fn new() -> Self {
        let mut cx = context(Broadcast::Rorqual);
        let (ahead, output) = ordered(&cx, 12);
        let checkpoint = Checkpoint { order: ahead.state(), tip: ahead.ledger().tip(), window_commit: 0 };
        let certificate = Certificate { statement: checkpoint.id(), signatures: Vec::new() };
        let ordering = Ordering::new(&cx);
        let mut catch_up = CatchUp::default();
        catch_up.on_checkpoint(&mut cx, &ordering, Arc::new(CertifiedCheckpoint { checkpoint, certificate }));
        catch_up.begin_if_due(&mut cx, ordering.ledger());
        let mut behind = Self { cx, ordering, catch_up, log: Commits::of(output) };
        assert_eq!(behind.requests(), [(members(&[1]), Message::HeadersRequest { from: 0, until: 10 })]);
        behind
    }

    fn requests(&mut self) -> Vec<(MemberSet, Message)> {
        self.catch_up.poll(&mut self.cx, self.ordering.ledger(), &Statuses::new(4));
        messages(&effects(&mut self.cx).at_once)
    }

    fn answer_headers(&mut self, from: u16) {
        let headers = self.log.0.iter().map(|commit| commit.header).collect();
        self.catch_up.on_headers(&mut self.cx, self.ordering.ledger(), MemberId(from), headers, None);
    }
}

#[test]
fn an_answer_that_nobody_asked_for_is_not_taken() {
    let mut behind = Behind::new();
    behind.answer_headers(2);
    assert_eq!(behind.requests(), []);
    behind.answer_headers(1);
    assert!(matches!(behind.requests()[..], [(_, Message::CommitsRequest { from: 0, until: 10, .. })]));
}

#[test]
fn a_silent_peer_gives_way_to_the_next() {
    let mut behind = Behind::new();
    wait_deltas(&mut behind.cx, 5);
    assert_eq!(behind.requests(), [(members(&[2]), Message::HeadersRequest { from: 0, until: 10 })]);
}

#[test]
fn commits_count_only_if_they_match_their_headers() {
    let mut behind = Behind::new();
    behind.answer_headers(1);
    let asked = behind.requests()[0].0.iter().next().unwrap();
    let Behind { cx, catch_up, log, .. } = &mut behind;
    let ids: Vec<_> = log.0.iter().flat_map(|commit| commit.ids.clone()).collect();
    let payload = Payload::from_transactions(ids.iter().map(|_| "any")).unwrap();

    let mut wrong = ids.clone();
    wrong[9] = Digest([7; 32]);
    catch_up.on_commits(cx, asked, 0, &wrong, &payload);
    assert!(catch_up.take_commits().is_none());
    catch_up.on_commits(cx, asked, 0, &ids, &payload);
    assert_eq!(catch_up.take_commits().map(|commits| commits.len()), Some(10));
}
