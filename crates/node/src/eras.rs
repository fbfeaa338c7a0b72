//! Starts a member's threads and links for each era. The store, the listeners and waiting clients go on throughout.

use std::sync::Arc;
use std::thread;

use anyhow::{Context, Result};
use rorqual_enclave::SOFTWARE_WARNING;
use rorqual_protocol::{Activity, Config, Member};
use rorqual_store::Store;
use tokio::net::TcpListener;
use tokio::sync::oneshot;

use crate::advice::fault_tolerance_warning;
use crate::blocking::blocking;
use crate::board::{Board, Shown};
use crate::clients::Holdings;
use crate::clock::Clock;
use crate::collateral::{self, Courier, Keeper};
use crate::driver::{Desk, Driver, Input, Inputs};
use crate::effects::Effects;
use crate::files::MemberFolder;
use crate::peers::{self, Caller, SharedUplink};
use crate::run::TEST_ROOTS_WARNING;
use crate::writer::Backlog;
use crate::{RunOptions, enclave_link, tasks, writer};

const BROKEN_PROMISES: &str = "the member has stopped, because it can no longer keep its promises";

pub(crate) struct Eras<'a> {
    pub folder: &'a MemberFolder,
    pub options: &'a RunOptions,
    pub caller: &'a Arc<Caller>,
    pub listener: Arc<TcpListener>,
    pub board: Arc<Board>,
    pub inputs: Inputs,
    pub clock: Clock,
}

impl Eras<'_> {
    /// Returns once the member has no seat.
    pub async fn run(&self, mut config: Config, mut store: Store, mut member: Member, mut desk: Desk) -> Result<()> {
        loop {
            (store, desk) = self.run_one(&config, store, member, desk).await?;
            let Some(next) = self.folder.config_in(&self.caller.lineage.current()) else { return Ok(()) };
            let next = self.options.apply(self.folder, next)?;
            config = next.clone();
            let (disk, clock) = (Arc::clone(&self.board.disk), self.clock);
            let recover = move || Ok((disk.time_write(|| store.recover(next, clock.now()))?, store));
            (member, store) = blocking(recover).await.context(BROKEN_PROMISES)?;
            self.show(&store, &member);
        }
    }

    pub fn show(&self, store: &Store, member: &Member) {
        let (view, chain, log) = (member.view(), member.chain(), store.reader().log());
        let halt = if let Activity::Halted(halt) = view.activity { Some(halt) } else { None };
        let commits = log.commits.min(member.opened_commits());
        let proved = member.proved_commits();
        self.board.shown.send_replace(Shown { commits, certified: log.certified.min(commits), proved, halt });
        let (size, era) = (chain.committee().size(), chain.era());
        tracing::info!("member {} of {size} in era {era}, with {commits} commits", view.member);
        fault_tolerance_warning(chain.committee()).inspect(|warning| tracing::warn!("{warning}"));
        if chain.genesis().allows_software_enclaves() {
            tracing::warn!("{SOFTWARE_WARNING}");
        }
        if chain.genesis().has_test_roots() {
            tracing::warn!("{TEST_ROOTS_WARNING}");
        }
    }

    /// Returns once a later era is known, and all of this one is written.
    async fn run_one(&self, config: &Config, store: Store, member: Member, mut desk: Desk) -> Result<(Store, Desk)> {
        let (chain, clock, (courier, reports)) = (&config.chain, self.clock, Courier::new());
        let waker = self.inputs.clone();
        let uplink = Arc::new(SharedUplink::new(config, clock, move || waker.send(Input::Wake)));
        let effects = Arc::new(Effects::new(chain.committee().size(), uplink, courier, Arc::clone(&self.board)));
        *self.board.uplink.lock() = Arc::downgrade(&effects.uplink);
        *self.board.holdings.lock() = Holdings::new(config.tuning.mempool_bytes);
        let (inputs, backlog, reader) = (self.inputs.of_era(chain.era()), Arc::new(Backlog::default()), store.reader());

        let driver = Driver { member, clock, effects: Arc::clone(&effects), backlog: Arc::clone(&backlog) };
        let driving = tokio::spawn(async move {
            driver.run(&mut desk).await;
            desk
        });
        let mut writing = spawn("store", {
            let effects = Arc::clone(&effects);
            move || writer::run(store, &backlog, &effects, clock)
        })?;
        let working = spawn("tasks", {
            let (config, effects, inputs) = (config.clone(), Arc::clone(&effects), inputs.clone());
            move || tasks::run(&config, &reader, &effects, &inputs)
        })?;
        if !self.options.starts_enclave() {
            let keeper = Keeper::new(self.folder, chain.genesis());
            let (board, inputs) = (Arc::clone(&self.board), inputs.clone());
            drop(spawn("collateral", move || collateral::run(keeper, &reports, &board, &inputs, clock))?);
        }
        let mut links = peers::start(&self.listener, self.caller, config, &effects, &inputs)?;
        if config.has_enclave {
            let (source, host) = (self.options.enclave.clone(), Arc::clone(&config.signer));
            links.spawn(enclave_link::keep(source, host, Arc::clone(&effects), inputs.clone()));
        }

        let lineage = &self.caller.lineage;
        tokio::select! {
            written = &mut writing => {
                return Err(written?.err().context("the store has closed")?).context(BROKEN_PROMISES);
            }
            ending = effects.ending.wait() => {
                lineage.learn(chain.follow((**ending).clone())?).await.context(BROKEN_PROMISES)?
            }
            () = lineage.passes(chain) => {}
        }
        inputs.send(Input::EndEra);
        // First, since the driver waits for ever on the backlog of a store that has failed.
        let store = writing.await?.context(BROKEN_PROMISES)?;
        effects.tasks.close();
        working.await?;
        links.shutdown().await;
        Ok((store, driving.await?))
    }
}

fn spawn<T: Send + 'static>(name: &str, work: impl FnOnce() -> T + Send + 'static) -> Result<oneshot::Receiver<T>> {
    let (answer, answered) = oneshot::channel();
    thread::Builder::new()
        .name(name.into())
        .spawn(move || drop(answer.send(work())))
        .context("cannot start a thread")?;
    Ok(answered)
}
