//! A node with no vote, which checks certificates and serves the log.

mod keeper;

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use anyhow::{Context, Result, anyhow, ensure};
use rorqual_api::certified::{Certified, Fault, Reader};
use rorqual_api::remote::Remote;
use rorqual_protocol::{Archive, Ledger, TransactionState};
use rorqual_store::{LogRange, Store};
use rorqual_types::TransactionId;
use rorqual_types::sync::lock;
use tokio::sync::mpsc;
use tokio::task::block_in_place;

use crate::api::{Api, Role};
use crate::board::Board;
use crate::clock::Clock;
use crate::files::{DATA_FOLDER, FollowerFolder};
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
    trouble: Mutex<Option<String>>,
}

impl Following {
    pub fn lookup(&self, id: &TransactionId) -> Option<TransactionState> {
        lock(&self.ledger).locate(id).map(|(commit, position)| TransactionState::Ordered { commit, position })
    }

    /// Why no node gives it the log, if none does.
    pub fn trouble(&self) -> Option<String> {
        lock(&self.trouble).clone()
    }
}

/// Runs until `stop` ends, the store fails, or no node will ever give the next commit.
pub async fn run(folder: FollowerFolder, options: FollowOptions, stop: impl Future<Output = ()>) -> Result<()> {
    ensure!(!options.nodes.is_empty(), "name a node to follow");
    let (guard, clock, chain) = (folder.guard.load(&folder.path)?, Clock::start(), folder.chain);
    let store = Store::open_log(&folder.path.join(DATA_FOLDER), &chain, folder.retention, clock.now())?;
    let (archive, listener) = (store.reader(), listen(options.api_listen, "--api")?);
    raise_file_limit();

    // A commit is whole, with its opening, only once a certificate is stored after it.
    let LogRange { first, commits, certified } = archive.log();
    let header_before = |index: u64| archive.header(index.checked_sub(1)?);
    let next = certified.max(first).max(if options.from > commits { options.from } else { 0 });
    let ledger = Mutex::new(Ledger::read(&chain, &archive, header_before(commits)));
    let following = Arc::new(Following { ledger, trouble: Mutex::default() });
    let (lineage, board) = (Arc::new(Lineage::new(&folder.path, chain.clone())), Arc::new(Board::new()?));
    tracing::info!("follows from commit {next}, and hears clients on {}://{}", guard.scheme(), options.api_listen);

    let reader = Reader::new(options.nodes, chain, next, header_before(next), options.trusts_openings);
    let (checked, unwritten) = mpsc::channel(COMMITS_PER_WRITE);
    let keeper = Keeper { store, clock, board: Arc::clone(&board), following: Arc::clone(&following) };
    keeper.show();
    let keeping = tokio::spawn(keeper.run(unwritten));
    let fetching = tokio::spawn(fetch(reader, Arc::clone(&lineage), Arc::clone(&following), checked));
    let api = Api::new(lineage, archive, board, Role::Follower(following));
    tokio::select! {
        () = api.serve(listener, guard, stop) => Ok(()),
        failed = async { keeping.await??; fetching.await? } => failed,
    }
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
        let certified = reader.step(report).await.map_err(|fault| anyhow!(fault.clone()).context(fault.advice()))?;
        *lock(&following.trouble) = latest.clone().filter(|_| reader.is_cut_off());
        if reader.chain().era() > lineage.current().era() {
            block_in_place(|| lineage.learn(reader.chain().clone()))?;
            tracing::info!("era {} begins at commit {}", reader.chain().era(), reader.chain().first_commit());
        }
        if let Some(certified) = certified {
            checked.send(certified).await.ok().context("the store has closed")?;
        }
    }
}
