//! A member's life: waiting for a seat, serving in each era, and leaving.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use futures_util::future::{BoxFuture, LocalBoxFuture};
use rorqual_protocol::{Config, Member};
use rorqual_store::Store;
use rorqual_types::crypto::PublicKey;
use rorqual_types::{Chain, MemberId};
use tokio::net::TcpListener;
use tokio::sync::{SetOnce, watch};
use tokio_util::sync::CancellationToken;

use super::RunOptions;
use super::eras::Eras;
use crate::api::{self, Api, MemberRole, Role, standby};
use crate::driver::Inputs;
use crate::files::{CONFIG_FILE, MemberFolder, has_own_file, watch_policy, write_own_file};
use crate::health::MemberHealth;
use crate::http::{self, ApiPolicy};
use crate::latest_era::LatestEra;
use crate::peers::{self, Endpoint};
use crate::shared::{Code, Problem, SharedState, check_writable};
use crate::util::clock::Clock;
use crate::util::listening::{listen, raise_file_limit};
use crate::util::threads::blocking;
use crate::warnings::log_retention;

/// Runs until `stop` ends, the member has left the committee, or the store fails. The caller must then end the process,
/// and must do so on a panic too. Only the API is drained, since all that was promised is on disk.
///
/// The future is boxed so that it is compiled in this crate, and not in the less optimised command line.
pub fn run(folder: MemberFolder, options: RunOptions, stop: BoxFuture<'_, ()>) -> LocalBoxFuture<'_, Result<()>> {
    Box::pin(run_until(folder, options, stop))
}

async fn run_until(folder: MemberFolder, options: RunOptions, stop: BoxFuture<'_, ()>) -> Result<()> {
    let latest_era = Arc::new(LatestEra::new(&folder.path, folder.chain.clone()));
    let address_overrides =
        options.dial.iter().map(|(member, address)| Ok((key_of(&folder.chain, *member)?, address.clone())));
    let endpoint = Arc::new(Endpoint::new(&folder.seed, address_overrides.collect::<Result<_>>()?, latest_era)?);
    let shared = Arc::new(SharedState::new()?);
    let policy = watch_policy(&folder.path, &folder.api, &shared)?;
    raise_file_limit();
    let lifecycle = Lifecycle {
        folder,
        options,
        endpoint,
        shared,
        policy,
        api_listener: SetOnce::new(),
        stopping: CancellationToken::new(),
    };
    let signal = async {
        stop.await;
        lifecycle.stopping.cancel();
        std::future::pending().await
    };
    tokio::select! {
        never = signal => never,
        ended = lifecycle.run() => ended,
    }
}

fn key_of(chain: &Chain, member: MemberId) -> Result<PublicKey> {
    let seat = chain.committee().seat(member);
    let last = chain.committee().size() - 1;
    Ok(seat.with_context(|| format!("--dial names member {member}; the members are 0 to {last}"))?.identity.signing)
}

struct Lifecycle {
    folder: MemberFolder,
    options: RunOptions,
    endpoint: Arc<Endpoint>,
    shared: Arc<SharedState>,
    policy: watch::Receiver<Arc<ApiPolicy>>,
    /// This port stays open from one stage to the next, so that a probe never finds it closed.
    api_listener: SetOnce<TcpListener>,
    /// It is cancelled when the operator stops the member.
    stopping: CancellationToken,
}

impl Lifecycle {
    async fn run(&self) -> Result<()> {
        if self.chain().eras().all(|era| self.folder.seat_in(era).is_none()) {
            self.check_before_seat()?;
            let problem = Code::AwaitingSeat.because("it has no seat yet, and waits for the change that adds it");
            self.stand_by(problem, self.await_seat()).await?;
        }
        if let Some(config) = self.folder.config_in(&self.chain()).filter(|_| !self.stopping.is_cancelled()) {
            self.serve(config).await?;
        }
        self.stand_by(
            Code::Leaving.because("it is removed, and hands what it has promised to the others"),
            self.leave(),
        )
        .await
    }

    fn chain(&self) -> Arc<Chain> {
        self.endpoint.latest_era.current()
    }

    fn listen(&self, key: &str, address: std::net::SocketAddr) -> Result<TcpListener> {
        listen(address, &format!("`{key}` in {}", self.folder.path.join(CONFIG_FILE).display()))
    }

    fn api_listener(&self) -> Result<&TcpListener> {
        if !self.api_listener.initialized() {
            let _ = self.api_listener.set(self.listen("api_listen", self.folder.api_listen)?);
        }
        self.api_listener.get().context("the API has no port")
    }

    /// Reports now what would stop this member once it has a seat, since the chain may need it from that moment. The
    /// ports and the parameters get only a warning: they can still change, as when it replaces a member on this
    /// machine.
    fn check_before_seat(&self) -> Result<()> {
        let data = &self.folder.data;
        std::fs::create_dir_all(data).with_context(|| format!("cannot create {}", data.display()))?;
        check_writable(data)?;
        let chain = self.chain();
        let checks = [
            self.api_listener().map(drop),
            self.listen("peer_listen", self.folder.peer_listen).map(drop),
            self.options.check(&self.folder, &chain),
        ];
        for error in checks.into_iter().filter_map(Result::err) {
            tracing::warn!("as things are, this member cannot start once it has a seat: {error:#}");
        }
        Ok(())
    }

    /// Answers probes with `problem` while `work` runs, unless the member is stopped first.
    async fn stand_by(&self, problem: Problem, work: impl Future<Output = Result<()>>) -> Result<()> {
        let answer_probes = async {
            if let Ok(listener) = self.api_listener() {
                let router = standby::router(problem, Arc::clone(&self.endpoint.latest_era), Arc::clone(&self.shared));
                http::serve_briefly(listener, router, self.policy.clone(), Arc::clone(&self.shared)).await;
            }
            std::future::pending().await
        };
        tokio::select! {
            biased;
            () = self.stopping.cancelled() => Ok(()),
            ended = work => ended,
            never = answer_probes => never,
        }
    }

    async fn await_seat(&self) -> Result<()> {
        while let chain = self.chain()
            && chain.eras().all(|era| self.folder.seat_in(era).is_none())
        {
            tracing::info!("this key has no seat in era {}; waiting for the change that adds it", chain.era());
            let _polling = peers::poll_for_era(&self.endpoint, &chain);
            self.endpoint.latest_era.await_later_than(&chain).await;
        }
        Ok(())
    }

    async fn open_store(&self, config: Config, clock: Clock) -> Result<(Store, Member)> {
        let data = self.folder.data.clone();
        let retention = self.folder.retention;
        blocking(move || {
            let opened = Store::open(&data, config, retention, clock.now())?;
            check_writable(&data).map(|()| opened)
        })
        .await
    }

    /// Runs the eras and the API. Returns once the member is stopped or removed, and the API is drained.
    async fn serve(&self, config: Config) -> Result<()> {
        let Self { folder, options, endpoint, shared, .. } = self;
        let config = options.apply(folder, config)?;
        let clock = Clock::start();
        log_retention(folder.retention);
        let (store, member) = tokio::select! {
            () = self.stopping.cancelled() => return Ok(()),
            opened = self.open_store(config.clone(), clock) => opened?,
        };
        let listener = Arc::new(self.listen("peer_listen", folder.peer_listen)?);
        let api_listener = self.api_listener()?;
        let scheme = self.policy.borrow().scheme();
        tracing::info!(
            "listens for peers on {} and for clients on {scheme}://{}",
            folder.peer_listen,
            folder.api_listen
        );

        let (inputs, inbox) = Inputs::channel();
        let reader = store.reader();
        shared.disk.watch(folder.data.clone(), reader.clone())?;
        let health = Arc::new(MemberHealth::new(&member, inputs.clone(), Arc::clone(shared)));
        let role = Role::Member(MemberRole {
            inputs: inputs.clone(),
            health: Arc::clone(&health),
            mempool_bytes: folder.tuning.mempool_bytes,
            signer: Arc::clone(&config.signer),
        });
        let api = Api::new(Arc::clone(&endpoint.latest_era), reader.clone(), Arc::clone(shared), role);
        let eras = Eras { folder, options, endpoint, listener, shared: Arc::clone(shared), inputs, clock };
        eras.publish(&store, &member);

        // The API drains when the member is stopped, and when it is removed.
        let stop_serving = self.stopping.child_token();
        let work = async {
            tokio::select! {
                ended = eras.run(config, store, member, inbox) => ended?,
                never = health.monitor(reader) => match never {},
            }
            stop_serving.cancel();
            std::future::pending().await
        };
        tokio::select! {
            () = api::serve(api, api_listener, self.policy.clone(), stop_serving.cancelled()) => Ok(()),
            failed = work => failed,
        }
    }

    /// Gives what this member has promised, and was not ordered, to those that stay.
    async fn leave(&self) -> Result<()> {
        let chain = self.chain();
        ensure!(self.folder.seat_in(&chain).is_none(), "this member was removed and has a seat again; start it again");
        let config = chain.eras().find_map(|era| self.folder.config_in(era)).context("this key never had a seat")?;
        let era = config.chain.era();
        // This file records the handover. Otherwise a later start could repeat it after the duplicate window has
        // passed.
        let handover_file = format!("left-after-era-{era}");
        if !has_own_file(&self.folder.path, &handover_file) {
            let (store, member) = self.open_store(config, Clock::start()).await?;
            let owed = member.into_unordered(&store.reader(), chain.successions_since(era)[0]);
            let count: usize = owed.iter().map(|payload| payload.count()).sum();
            tracing::info!("this member is removed; handing {count} transactions over to the others");
            peers::hand_over(&self.endpoint, owed.into()).await;
            let folder = self.folder.path.clone();
            blocking(move || write_own_file(&folder, &handover_file, "")).await?;
        }
        tracing::info!("this member left the committee after era {era}, and owes nothing; its folder can be deleted");
        Ok(())
    }
}
