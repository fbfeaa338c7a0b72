//! Starts a member's threads and links for each era. The store, the listeners and waiting clients go on throughout.

use std::sync::Arc;

use anyhow::{Context, Result};
use rorqual_api::files::genesis::weak_key_warning;
use rorqual_api::model::TakenBack;
use rorqual_enclave::SOFTWARE_WARNING;
use rorqual_protocol::{Activity, Config, Member};
use rorqual_store::Store;
use tokio::net::TcpListener;

use super::RunOptions;
use crate::clients::MempoolUsage;
use crate::driver::{Backlog, Driver, Effects, Inbox, Input, Inputs, worker, writer};
use crate::enclave::ResponseRouter;
#[cfg(feature = "hardware")]
use crate::enclave::collateral::{self, CollateralCache};
use crate::enclave::link::EnclaveLink;
use crate::files::MemberFolder;
use crate::peers::{self, Endpoint};
use crate::shared::{SharedState, SharedUplink, VisibleLog};
use crate::util::clock::Clock;
use crate::util::threads::{blocking, spawn_thread};
use crate::warnings::{TEST_ROOTS_WARNING, fault_tolerance_warning};

const BROKEN_PROMISES: &str = "the member has stopped, because it can no longer keep its promises";

/// Holds what a member keeps from one era to the next, apart from its store and its inbox.
pub(crate) struct Eras<'a> {
    pub folder: &'a MemberFolder,
    pub options: &'a RunOptions,
    pub endpoint: &'a Arc<Endpoint>,
    pub listener: Arc<TcpListener>,
    pub shared: Arc<SharedState>,
    pub inputs: Inputs,
    pub clock: Clock,
}

impl Eras<'_> {
    /// Runs one era after another. Returns once the member has no seat.
    pub async fn run(&self, mut config: Config, mut store: Store, mut member: Member, mut inbox: Inbox) -> Result<()> {
        loop {
            (store, inbox) = self.run_one(&config, store, member, inbox).await?;
            let Some(next) = self.folder.config_in(&self.endpoint.latest_era.current()) else { return Ok(()) };
            let next = self.options.apply(self.folder, next)?;
            config = next.clone();
            let disk = Arc::clone(&self.shared.disk);
            let clock = self.clock;
            let recover = move || Ok((disk.time_write(|| store.recover(next, clock.now()))?, store));
            (member, store) = blocking(recover).await.context(BROKEN_PROMISES)?;
            self.publish(&store, &member);
        }
    }

    /// Makes a recovered member's log visible to clients, and logs the start of its era.
    pub fn publish(&self, store: &Store, member: &Member) {
        let view = member.view();
        let chain = member.chain();
        let log = store.reader().log();
        let halt = if let Activity::Halted(halt) = view.activity { Some(halt) } else { None };
        let commits = log.commits.min(member.opened_commits());
        let proved = member.proved_commits();
        let certified = log.certified.min(commits);
        let era = chain.era();
        let taken_back = member.taken_back().filter(|it| !it.is_empty());
        let taken_back = taken_back.map(|it| TakenBack { first: it.start, last: it.end - 1 });
        self.shared.visible.send_replace(VisibleLog { commits, certified, proved, halt, era, taken_back });
        let size = chain.committee().size();
        tracing::info!("member {} of {size} in era {era}, with {commits} commits", view.member);
        if let Some(taken_back) = taken_back {
            tracing::warn!("this era began by taking back {taken_back}, which this member had shown as ordered");
        }
        for convicted in chain.genesis().convicted().iter() {
            tracing::warn!("member {convicted} has broken an enclave, and may use none until a change allows it");
        }
        fault_tolerance_warning(chain.committee()).inspect(|warning| tracing::warn!("{warning}"));
        weak_key_warning(chain.genesis()).inspect(|warning| tracing::warn!("{warning}"));
        if chain.genesis().allows_software_enclaves() {
            tracing::warn!("{SOFTWARE_WARNING}");
        }
        if chain.genesis().has_test_roots() {
            tracing::warn!("{TEST_ROOTS_WARNING}");
        }
    }

    /// Runs one era. Returns once a later era is known, and all of this one is written.
    async fn run_one(&self, config: &Config, store: Store, member: Member, mut inbox: Inbox) -> Result<(Store, Inbox)> {
        let chain = &config.chain;
        let clock = self.clock;
        let waker = self.inputs.clone();
        let uplink = Arc::new(SharedUplink::new(config, clock, move || waker.send(Input::Wake)));
        let effects = Arc::new(Effects::new(chain.committee().size(), uplink, Arc::clone(&self.shared)));
        *self.shared.uplink.lock() = Arc::downgrade(&effects.uplink);
        *self.shared.mempool_usage.lock() = MempoolUsage::new(config.tuning.mempool_bytes);
        let inputs = self.inputs.of_era(chain.era());
        let backlog = Arc::new(Backlog::default());
        let reader = store.reader();

        let driver = Driver { member, clock, effects: Arc::clone(&effects), backlog: Arc::clone(&backlog) };
        let driving = tokio::spawn(async move {
            driver.run(&mut inbox).await;
            inbox
        });
        let mut writing = spawn_thread("store", {
            let effects = Arc::clone(&effects);
            move || writer::run(store, &backlog, &effects, clock)
        })?;
        let working = spawn_thread("tasks", {
            let config = config.clone();
            let effects = Arc::clone(&effects);
            let inputs = inputs.clone();
            move || worker::run(&config, &reader, &effects, &inputs)
        })?;
        #[cfg_attr(not(feature = "hardware"), expect(unused_variables))]
        let (responses, reports) = ResponseRouter::new(Arc::clone(&self.shared));
        #[cfg(feature = "hardware")]
        if !self.options.starts_enclave() {
            let cache = CollateralCache::new(self.folder, chain.genesis());
            let shared = Arc::clone(&self.shared);
            let inputs = inputs.clone();
            drop(spawn_thread("collateral", move || collateral::run(cache, &reports, &shared, &inputs, clock))?);
        }
        let mut links = peers::start(&self.listener, self.endpoint, config, &self.shared, &effects.uplink, &inputs)?;
        if config.has_enclave {
            let link = EnclaveLink {
                source: self.options.enclave.clone(),
                host: Arc::clone(&config.signer),
                outbox: Arc::clone(&effects.enclave),
                responses,
                inputs: inputs.clone(),
            };
            links.spawn(link.run());
        }

        let latest_era = &self.endpoint.latest_era;
        tokio::select! {
            written = &mut writing => {
                return Err(written?.err().context("the store has closed")?).context(BROKEN_PROMISES);
            }
            ending = effects.ending.wait() => {
                latest_era.advance(chain.follow((**ending).clone())?).await.context(BROKEN_PROMISES)?
            }
            () = latest_era.await_later_than(chain) => {}
        }
        inputs.send(Input::EndEra);
        // The store's thread is awaited first, since the driver waits for ever on the backlog of a store that has
        // failed.
        let store = writing.await?.context(BROKEN_PROMISES)?;
        effects.tasks.close();
        working.await?;
        links.shutdown().await;
        debug_assert!(latest_era.current().era() > chain.era(), "an era has ended without a later one");
        Ok((store, driving.await?))
    }
}
