use rorqual_types::Broadcast;

use super::*;
use crate::tests::{context, distinct, full_rounds, insert, ordered};

#[test]
fn a_round_commits_its_history_once_a_quorum_has_voted() {
    let cx = context(Broadcast::Rorqual);
    let rounds = full_rounds(3, distinct);
    let mut ordering = Ordering::new(&cx);
    insert(&cx, &mut ordering, rounds[..2].iter().flatten().chain(&rounds[2][..2]));
    assert!(ordering.next_round(&cx).is_none());

    insert(&cx, &mut ordering, &rounds[2][2..3]);
    let commits = ordering.next_round(&cx).unwrap().commits;
    assert_eq!(commits.iter().map(|commit| commit.ids.len()).collect::<Vec<_>>(), [8]);
    assert_eq!(ordering.ledger().tip(), commits[0].header.tip());
}

#[test]
fn a_round_with_only_duplicates_makes_no_commit() {
    let cx = context(Broadcast::Rorqual);
    let mut ordering = Ordering::new(&cx);
    insert(&cx, &mut ordering, full_rounds(4, |_, _| "same".into()).iter().flatten());
    assert_eq!(ordering.next_round(&cx).unwrap().commits[0].ids.len(), 1);
    assert!(ordering.next_round(&cx).unwrap().commits.is_empty());
}

#[test]
fn a_log_that_is_ahead_of_the_output_gets_no_commit_twice() {
    let cx = context(Broadcast::Rorqual);
    let (whole, output) = ordered(&cx, 5);
    let mut restarted = Ordering::new(&cx);
    output[..2].iter().flat_map(|round| &round.commits).for_each(|it| restarted.restore_commit(it.header, &it.ids));
    insert(&cx, &mut restarted, full_rounds(5, distinct).iter().flatten());

    let made: Vec<_> = std::iter::from_fn(|| restarted.next_round(&cx)).map(|round| round.commits.len()).collect();
    assert_eq!(made, [0, 0, 1]);
    assert_eq!(restarted.ledger().tip(), whole.ledger().tip());
}
