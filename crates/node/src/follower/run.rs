//! A node with no vote, which checks certificates and serves the log.

use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;

use anyhow::{Result, ensure};
use futures_util::future::{BoxFuture, LocalBoxFuture};
use parking_lot::Mutex;
use rorqual_api::certified::Reader;
use rorqual_api::remote::Remote;
use rorqual_protocol::{Archive, Ledger};
use rorqual_store::{LogRange, Store};
use rorqual_types::commit::CommitHeader;
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;

use super::fetch::fetch;
use super::writer::{COMMITS_PER_WRITE, LogWriter};
use crate::api::{self, Api, FollowerRole, Role};
use crate::files::{DATA_FOLDER, FollowerFolder, watch_policy};
use crate::health::FollowerHealth;
use crate::latest_era::LatestEra;
use crate::shared::{SharedState, check_writable};
use crate::util::clock::Clock;
use crate::util::listening::{listen, raise_file_limit};
use crate::util::threads::blocking;
use crate::warnings::log_retention;

pub struct FollowOptions {
    pub nodes: Vec<Remote>,
    pub api_listen: SocketAddr,
    /// Earlier commits are not fetched.
    pub from: u64,
    pub trusts_openings: bool,
}

/// Runs until `stop` ends, the store fails, or no node will ever give the next commit.
///
/// The future is boxed so that it is compiled in this crate, and not in the less optimised command line.
pub fn run(folder: FollowerFolder, options: FollowOptions, stop: BoxFuture<'_, ()>) -> LocalBoxFuture<'_, Result<()>> {
    Box::pin(run_until(folder, options, stop))
}

async fn run_until(folder: FollowerFolder, options: FollowOptions, stop: BoxFuture<'_, ()>) -> Result<()> {
    ensure!(!options.nodes.is_empty(), "name a node to follow");
    let FollowerFolder { path, chain, api, retention } = folder;
    let shared = Arc::new(SharedState::new()?);
    let policy = watch_policy(&path, &api, &shared)?;
    let clock = Clock::start();
    let data = path.join(DATA_FOLDER);
    log_retention(retention);
    let open = {
        let data = data.clone();
        let chain = chain.clone();
        move || {
            let store = Store::open_log(&data, &chain, retention, clock.now())?;
            check_writable(&data)?;
            let archive = store.reader();
            let ledger = Ledger::read(&chain, &archive, header_before(&archive, archive.log().commits));
            Ok((store, ledger))
        }
    };
    let mut stop = pin!(stop);
    let (store, ledger) = tokio::select! {
        () = &mut stop => return Ok(()),
        opened = blocking(open) => opened?,
    };
    let archive = store.reader();
    let listener = listen(options.api_listen, "--api")?;
    raise_file_limit();
    shared.disk.watch(data, archive.clone())?;

    let next = first_to_fetch(archive.log(), options.from);
    let latest_era = Arc::new(LatestEra::new(&path, chain.clone()));
    let scheme = policy.borrow().scheme();
    tracing::info!("follows from commit {next}, and listens for clients on {scheme}://{}", options.api_listen);

    let mut reader = Reader::new(options.nodes, chain, next, header_before(&archive, next), options.trusts_openings);
    let health = Arc::new(FollowerHealth::new(Arc::clone(&shared), reader.survey()));
    let ledger = Arc::new(Mutex::new(ledger));
    let (checked, unwritten) = mpsc::channel(COMMITS_PER_WRITE);
    let writer = LogWriter { store, clock, shared: Arc::clone(&shared), ledger: Arc::clone(&ledger) };
    writer.publish();
    let writing = AbortOnDropHandle::new(tokio::spawn(writer.run(unwritten)));
    let fetching =
        AbortOnDropHandle::new(tokio::spawn(fetch(reader, Arc::clone(&latest_era), Arc::clone(&health), checked)));
    let api = Api::new(
        latest_era,
        archive.clone(),
        shared,
        Role::Follower(FollowerRole { ledger, health: Arc::clone(&health) }),
    );
    tokio::select! {
        () = api::serve(api, &listener, policy, stop) => Ok(()),
        failed = async { writing.await??; fetching.await? } => failed,
        never = health.monitor(archive) => match never {},
    }
}

fn header_before(archive: &impl Archive, index: u64) -> Option<CommitHeader> {
    archive.header(index.checked_sub(1)?)
}

/// Returns the index of the first commit to ask the nodes for.
fn first_to_fetch(LogRange { first, commits, certified }: LogRange, from: u64) -> u64 {
    if from <= commits {
        if from > first {
            tracing::info!("--from {from} changes nothing, since the log here already reaches it");
        }
        // A commit is whole, with its opening, only once a certificate is stored after it.
        return certified.max(first);
    }
    if commits > first {
        tracing::warn!(
            "--from {from} leaves a gap, so commits {first} to {} are deleted once it has come",
            commits - 1
        );
    }
    from
}
