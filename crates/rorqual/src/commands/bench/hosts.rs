//! Puts each member, and its clients, on a host of its own.

use std::path::Path;
use std::time::Duration;
use std::{fs, thread};

use anyhow::{Context, Result, ensure};
use rorqual_node::files::{CONFIG_FILE, member_path};
use tokio::runtime::{Builder, Handle};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::links::{self, Links};

pub struct Hosts {
    /// A task on one of these reaches that member's loopback.
    pub runtimes: Vec<Handle>,
    /// Dropping this ends the runtimes.
    _stop: DropGuard,
    _links: Links,
}

impl Hosts {
    pub fn start(uplinks_mbit: &[f64], delay: Duration, tcp: &str) -> Result<Self> {
        let links = Links::start(uplinks_mbit, delay, tcp)?;
        let mut runtimes = Vec::new();
        let stopped = CancellationToken::new();
        let stop = stopped.clone().drop_guard();
        for namespace in &links.namespaces {
            runtimes.push(namespace.run(|| start_runtime(stopped.clone()))??);
        }
        Ok(Self { runtimes, _stop: stop, _links: links })
    }

    /// Moves a member's peer port from loopback to its link, and returns its address there.
    pub fn listen_on_link(&self, network: &Path, member: usize, port: u16) -> Result<String> {
        let path = member_path(network, member).join(CONFIG_FILE);
        let config = fs::read_to_string(&path).with_context(|| format!("cannot read {}", path.display()))?;
        let old = format!("127.0.0.1:{port}");
        let new = format!("{}:{port}", links::address(member));
        ensure!(config.contains(&old), "{} does not listen on {old}", path.display());
        fs::write(&path, config.replace(&old, &new)).with_context(|| format!("cannot write {}", path.display()))?;
        Ok(new)
    }
}

/// Starts a runtime on a new thread, which inherits this thread's network namespace.
fn start_runtime(stopped: CancellationToken) -> Result<Handle> {
    let runtime = Builder::new_current_thread().enable_all().build()?;
    let handle = runtime.handle().clone();
    thread::Builder::new().name("clients".into()).spawn(move || runtime.block_on(stopped.cancelled()))?;
    Ok(handle)
}
