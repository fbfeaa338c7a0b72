use std::time::Duration;

use anyhow::anyhow;

use super::Failover;
use crate::fault::{FaultKind, Forged};
use crate::mock::{MockNode, answer};

/// Returns the node that served, if one did.
async fn ask(mut failover: Failover, nodes: &[&MockNode]) -> Option<usize> {
    while let Some(node) = failover.next_try().await {
        match nodes[node].remote.get("/").await {
            Ok(_) => return Some(node),
            Err(error) => failover.fail(&error),
        };
    }
    None
}

#[tokio::test]
async fn a_node_is_not_asked_again_before_its_retry_after() {
    let node = MockNode::start(&[answer(429, "retry-after: 2\r\n"), answer(200, "")]).await;
    assert_eq!(ask(Failover::new(1), &[&node]).await, Some(0));
    let received = node.received();
    // A slow machine can only lengthen the gap.
    assert!(received[1].at - received[0].at >= Duration::from_secs(2));
}

#[tokio::test]
async fn one_nodes_retry_after_delays_no_other() {
    let error = MockNode::start(&[answer(503, "retry-after: 1000\r\n")]).await.remote.get("/").await.unwrap_err();
    let mut failover = Failover::new(2);
    failover.fail(&error);
    failover.fail(&anyhow!("down"));
    assert_eq!(failover.current, 0);
    assert_eq!(failover.soonest().unwrap().0, 1);
}

#[tokio::test]
async fn a_pause_that_outlasts_the_patience_is_not_waited_for() {
    let node = MockNode::start(&[answer(429, "retry-after: 1000\r\n"), answer(200, "")]).await;
    assert_eq!(ask(Failover::new(1).with_patience(Duration::from_secs(5)), &[&node]).await, None);
}

#[tokio::test]
async fn each_node_is_tried_once_however_short_the_patience() {
    let busy = MockNode::start(&[answer(503, "")]).await;
    assert_eq!(ask(Failover::new(3).with_patience(Duration::ZERO), &[&busy; 3]).await, None);
    assert_eq!(busy.received().len(), 3);
}

#[tokio::test]
async fn it_gives_up_only_once_every_node_has_failed_permanently() {
    let refusing = MockNode::start(&[answer(401, "")]).await;
    assert_eq!(ask(Failover::new(2), &[&refusing; 2]).await, None);
    assert_eq!(refusing.received().len(), 2);

    let recovering = MockNode::start(&[answer(503, "retry-after: 1\r\n"), answer(200, "")]).await;
    assert_eq!(ask(Failover::new(2).with_patience(Duration::MAX), &[&refusing, &recovering]).await, Some(1));
}

#[tokio::test]
async fn a_node_that_has_lied_is_never_asked_again() {
    let mut failover = Failover::new(2);
    failover.fail(&Forged("a lie").into());
    failover.forget_failures();
    for is_new in [true, false] {
        assert_eq!(failover.select().await, Some(1));
        assert_eq!(failover.fail(&anyhow!("down")), is_new);
    }
    assert_eq!(failover.select().await, Some(1));
    failover.fail(&Forged("a lie").into());
    assert_eq!(failover.select().await, None);
}

#[test]
fn a_refusal_of_one_commit_is_not_permanent_for_the_next() {
    let mut failover = Failover::new(2).reading_from(7);
    failover.fail_as(FaultKind::Pruned, &anyhow!("pruned"));
    failover.note_commit(1);
    failover.fail_as(FaultKind::Refused, &anyhow!("refused"));
    assert!(failover.have_all_failed() && !failover.is_exhausted());
    failover.fail_as(FaultKind::Pruned, &anyhow!("pruned"));
    assert!(failover.is_exhausted());
}
