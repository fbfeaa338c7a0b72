//! Starts a member's threads and links.

use std::net::SocketAddr;
use std::sync::Arc;
use std::{io, thread};

use anyhow::{Context, Result, anyhow, ensure};
use rorqual_enclave::SOFTWARE_WARNING;
use rorqual_protocol::{Activity, Config};
use rorqual_store::Store;
use rorqual_types::Chain;
use rorqual_types::crypto::{Curve25519, Scheme};
use rustix::process::{Resource, getrlimit, setrlimit};
use tokio::net::{TcpListener, TcpSocket};
use tokio::sync::oneshot;

use crate::collateral::{self, Courier, Keeper};
use crate::driver::{Clock, Driver, Inputs};
use crate::effects::{Effects, Shown};
use crate::files::{CONFIG_FILE, GENESIS_FILE, MemberFolder};
use crate::meters::Meters;
use crate::writer::Backlog;
use crate::{EnclaveSource, RunOptions, api, enclave_link, peers, tasks, writer};

pub(crate) const TEST_ROOTS_WARNING: &str =
    "this genesis trusts a test root in place of a vendor's, and whoever has its key can pose as TEE hardware";

/// Runs until `stop` ends or the store fails. The caller must then end the process, and must do so on a panic too.
/// Only the API is drained, since all that was promised is on disk.
pub async fn run(folder: MemberFolder, options: RunOptions, stop: impl Future<Output = ()>) -> Result<()> {
    let addresses = peer_addresses(&folder, &options)?;
    let is_child = matches!(options.enclave, EnclaveSource::Child { .. });
    ensure!(
        folder.has_enclave || is_child,
        "--enclave is given, but this member has none: its `enclave` in {CONFIG_FILE} is false, or the `broadcast` in \
         {GENESIS_FILE} uses none; leave --enclave out"
    );
    ensure!(
        !folder.has_enclave || folder.genesis.allows_software_enclaves() || !is_child,
        "{}: `allow_software_enclaves` is false, so this member cannot start one; give --enclave the address of \
         one on TEE hardware, or write enclave = false in its {CONFIG_FILE}",
        folder.path.join(GENESIS_FILE).display()
    );
    ensure!(
        !folder.genesis.has_test_roots() || options.allows_test_roots,
        "{}: {TEST_ROOTS_WARNING}. Remove each `insecure_test_root`, or for a test pass --allow-test-roots",
        folder.path.join(GENESIS_FILE).display()
    );
    let chain = Arc::new(Chain::new(folder.genesis.clone(), &Curve25519)?);
    let signer = Curve25519.signer(&folder.seed).into();
    let config = Config {
        has_enclave: folder.has_enclave,
        coin_secrets: folder.coin_secrets.clone(),
        tuning: folder.tuning,
        ..Config::new(chain, folder.member, signer)
    };

    let guard = folder.guard.load(&folder.path)?;
    let clock = Clock::start();
    let (store, member) = Store::open(&folder.data, config.clone(), folder.retention, clock.now())?;
    let peer_listener = listen(&folder, folder.peer_listen, "peer_listen")?;
    let api_listener = listen(&folder, folder.api_listen, "api_listen")?;
    raise_file_limit();

    let (reader, size) = (store.reader(), config.chain.committee().size());
    let halt = if let Activity::Halted(halt) = member.view().activity { Some(halt) } else { None };
    let commits = reader.log().commits.min(member.opened_commits());
    let shown = Shown { commits, certified: reader.log().certified.min(commits), halt };
    tracing::info!(
        "member {} of {size}, with {} commits, hears peers on {} and clients on {}://{}",
        config.me,
        shown.commits,
        folder.peer_listen,
        guard.scheme(),
        folder.api_listen
    );
    if folder.genesis.allows_software_enclaves() {
        tracing::warn!("{SOFTWARE_WARNING}");
    }

    if folder.genesis.has_test_roots() {
        tracing::warn!("{TEST_ROOTS_WARNING}");
    }

    let (courier, reports) = Courier::new();
    let (effects, backlog) =
        (Arc::new(Effects::new(size, shown, courier, Meters::new()?)), Arc::new(Backlog::default()));
    let (inputs, received) = Inputs::channel();
    let (report_failure, failure) = oneshot::channel();
    let driver =
        Driver { member, clock, inputs: received, effects: Arc::clone(&effects), backlog: Arc::clone(&backlog) };
    spawn("protocol", move || driver.run())?;
    spawn("store", {
        let effects = Arc::clone(&effects);
        move || drop(report_failure.send(writer::run(store, &backlog, &effects, clock)))
    })?;
    spawn("tasks", {
        let (config, reader, effects, inputs) = (config.clone(), reader.clone(), Arc::clone(&effects), inputs.clone());
        move || tasks::run(&config, &reader, &effects, &inputs)
    })?;

    if !is_child {
        let (keeper, effects, inputs) = (Keeper::new(&folder), Arc::clone(&effects), inputs.clone());
        spawn("collateral", move || collateral::run(keeper, &reports, &effects, &inputs, clock))?;
    }
    if folder.has_enclave {
        tokio::spawn(enclave_link::keep(
            options.enclave,
            Arc::clone(&config.signer),
            Arc::clone(&effects),
            inputs.clone(),
        ));
    }
    peers::start(peer_listener, addresses, &config, &folder.seed, Arc::clone(&effects), inputs.clone())?;
    let api = api::Api::new(config, reader, effects, inputs);

    tokio::select! {
        () = api.serve(api_listener, guard, stop) => Ok(()),
        failure = failure => {
            let Err(error) = failure?;
            Err(error).context("the member has stopped, because it can no longer keep its promises")
        }
    }
}

fn peer_addresses(folder: &MemberFolder, options: &RunOptions) -> Result<Vec<String>> {
    let mut addresses: Vec<_> = folder.genesis.committee.seats().iter().map(|seat| seat.address.clone()).collect();
    let last = addresses.len() - 1;
    for (member, address) in &options.dial {
        let known = addresses.get_mut(member.index());
        known
            .with_context(|| format!("--dial names member {member}; the members are 0 to {last}"))?
            .clone_from(address);
    }
    Ok(addresses)
}

fn listen(folder: &MemberFolder, address: SocketAddr, key: &str) -> Result<TcpListener> {
    let bind = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4()? } else { TcpSocket::new_v6()? };
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        socket.listen(4096)
    };
    bind().map_err(|error| {
        let (port, config) = (address.port(), folder.path.join(CONFIG_FILE));
        match error.kind() {
            io::ErrorKind::AddrInUse => {
                anyhow!(
                    "port {port} is taken; stop what listens on {address}, or change `{key}` in {}",
                    config.display()
                )
            }
            _ => anyhow!("cannot listen on {address}: {error}; change `{key}` in {}", config.display()),
        }
    })
}

fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<()> {
    thread::Builder::new().name(name.into()).spawn(work).map(drop).context("cannot start a thread")
}

/// The usual soft limit of 1024 is below the API's own limit on connections.
fn raise_file_limit() {
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.current.max(Some(limit.maximum.unwrap_or(u64::MAX).min(10_240)));
    let _ = setrlimit(Resource::Nofile, limit);
}
