//! A node with no vote, which checks certificates and serves the log.

mod keeper;

use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use parking_lot::Mutex;
use rorqual_api::certified::{Certified, Fault, Reader};
use rorqual_api::remote::Remote;
use rorqual_protocol::{Archive, Ledger, TransactionState};
use rorqual_store::{LogRange, Store};
use rorqual_types::TransactionId;
use rorqual_types::commit::CommitHeader;
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;

use crate::advice::log_retention;
use crate::api::{Api, Role};
use crate::blocking::blocking;
use crate::board::Board;
use crate::clock::Clock;
use crate::files::{DATA_FOLDER, FollowerFolder, watch_guard};
use crate::health::{FollowerHealth, check_writable};
use crate::lineage::Lineage;
use crate::listening::{listen, raise_file_limit};
use keeper::{COMMITS_PER_WRITE, Keeper};

pub struct FollowOptions {
    pub nodes: Vec<Remote>,
    pub api_listen: SocketAddr,
    /// Earlier commits are not fetched.
    pub from: u64,
    pub trusts_openings: bool,
}

/// What a follower shows its API.
pub(crate) struct Following {
    ledger: Mutex<Ledger>,
    pub health: FollowerHealth,
}

impl Following {
    pub fn lookup(&self, id: &TransactionId) -> Option<TransactionState> {
        self.ledger.lock().locate(id).map(|(commit, position)| TransactionState::Ordered { commit, position })
    }
}

/// Runs until `stop` ends, the store fails, or no node will ever give the next commit.
pub async fn run(folder: FollowerFolder, options: FollowOptions, stop: impl Future<Output = ()>) -> Result<()> {
    ensure!(!options.nodes.is_empty(), "name a node to follow");
    let FollowerFolder { path, chain, guard, retention } = folder;
    let board = Arc::new(Board::new()?);
    let guard = watch_guard(&path, &guard, &board)?;
    let clock = Clock::start();
    let data = path.join(DATA_FOLDER);
    log_retention(retention);
    let open = {
        let (data, chain) = (data.clone(), chain.clone());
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
    board.disk.watch(data, archive.clone())?;

    let next = first_to_fetch(archive.log(), options.from);
    let lineage = Arc::new(Lineage::new(&path, chain.clone()));
    let scheme = guard.borrow().scheme();
    tracing::info!("follows from commit {next}, and hears clients on {scheme}://{}", options.api_listen);

    let mut reader = Reader::new(options.nodes, chain, next, header_before(&archive, next), options.trusts_openings);
    let health = FollowerHealth::new(Arc::clone(&board), reader.survey());
    let following = Arc::new(Following { ledger: Mutex::new(ledger), health });
    let (checked, unwritten) = mpsc::channel(COMMITS_PER_WRITE);
    let keeper = Keeper { store, clock, board: Arc::clone(&board), following: Arc::clone(&following) };
    keeper.show();
    let keeping = AbortOnDropHandle::new(tokio::spawn(keeper.run(unwritten)));
    let fetching =
        AbortOnDropHandle::new(tokio::spawn(fetch(reader, Arc::clone(&lineage), Arc::clone(&following), checked)));
    let api = Api::new(lineage, archive.clone(), board, Role::Follower(Arc::clone(&following)));
    tokio::select! {
        () = api.serve(&listener, guard, stop) => Ok(()),
        failed = async { keeping.await??; fetching.await? } => failed,
        never = following.health.keep_watch(archive) => match never {},
    }
}

fn header_before(archive: &impl Archive, index: u64) -> Option<CommitHeader> {
    archive.header(index.checked_sub(1)?)
}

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

async fn fetch(
    mut reader: Reader,
    lineage: Arc<Lineage>,
    following: Arc<Following>,
    checked: mpsc::Sender<Certified>,
) -> Result<()> {
    let mut latest = None;
    loop {
        let report = |fault: &Fault| {
            tracing::warn!("{fault}");
            latest = Some(fault.to_string());
        };
        let certified = match reader.step(report).await {
            // Any client can send an envelope, so that must not end a follower. Its nodes may yet be upgraded.
            Err(_) if reader.awaits_vouchers() => None,
            stepped => stepped.map_err(|fault| anyhow!(fault.clone()).context(fault.advice()))?,
        };
        following.health.set_cut_off(latest.clone().filter(|_| reader.is_cut_off()));
        if reader.chain().era() > lineage.current().era() {
            lineage.learn(reader.chain().clone()).await?;
            tracing::info!("era {} begins at commit {}", reader.chain().era(), reader.chain().first_commit());
        }
        if let Some(certified) = certified {
            checked.send(certified).await.ok().context("the store has closed")?;
        }
    }
}
