//! Follows members' logs, and notes when they show the load's transactions.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::sync::mpsc::Sender;

use crate::load::{Load, due_at};
use crate::node_client::Commits;

/// The timed transactions of one commit.
pub struct TimedCommit {
    /// This counts from the start of the load, as the due times do.
    pub at: Duration,
    /// Each is the member that a transaction was sent to, and when it was due.
    pub transactions: Vec<(usize, Duration)>,
}

/// Reports the transactions that were sent to the member `only`, or all. It ends with the log or with the receiver.
pub async fn follow(mut commits: Commits, load: Arc<Load>, only: Option<usize>, reports: Sender<Result<TimedCommit>>) {
    loop {
        let commit = commits.next().await.and_then(|commit| commit.context("the log ended"));
        let timed = commit.map(|commit| {
            let at = load.began.elapsed();
            let stamps = commit.transactions.iter().filter_map(|it| load.member_of(it).zip(due_at(it)));
            TimedCommit {
                at,
                transactions: stamps.filter(|(member, _)| only.is_none_or(|only| only == *member)).collect(),
            }
        });
        let has_ended = timed.is_err();
        if reports.send(timed).await.is_err() || has_ended {
            return;
        }
    }
}
