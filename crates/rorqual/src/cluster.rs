//! Runs a network's members as child processes on this machine.

use std::fs::{self, File};
use std::io::{Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use rorqual_api::failover::Failover;
use rorqual_api::files::genesis::read_genesis;
use rorqual_node::files::{GENESIS_FILE, MemberFolder, member_path};
use tokio::runtime::Handle;
use tokio::time::sleep;

use crate::node_client::NodeClient;

const LOG_FILE: &str = "member.log";
const READY_TIMEOUT: Duration = Duration::from_secs(120);

/// One running member.
pub struct Process {
    child: Child,
    pub node: NodeClient,
    pub log: PathBuf,
    /// Tasks that talk to the member run here, since it may be in another network namespace.
    pub runtime: Handle,
}

/// Holds the members in order. Dropping it stops them, and they also end by themselves if this process dies.
pub struct Cluster {
    pub members: Vec<Process>,
}

impl Cluster {
    /// Starts every member of the network in this folder. `extra` goes on each member's command line.
    pub fn start(network: &Path, extra: &[String]) -> Result<Self> {
        Self::start_each(network, |_| extra.to_vec())
    }

    /// Starts every member, each with what `extra` returns for its number.
    pub fn start_each(network: &Path, extra: impl Fn(usize) -> Vec<String>) -> Result<Self> {
        let size = read_genesis(&network.join(GENESIS_FILE))?.committee.size();
        let mut cluster = Self { members: Vec::new() };
        for index in 0..size {
            cluster.members.push(Process::start(&member_path(network, index), &extra(index))?);
        }
        Ok(cluster)
    }

    /// Starts each member from its own runtime, whose thread's network namespace it inherits.
    pub async fn start_on(runtimes: &[Handle], network: &Path, extra: &[String]) -> Result<Self> {
        let mut cluster = Self { members: Vec::new() };
        for (index, runtime) in runtimes.iter().enumerate() {
            let folder = member_path(network, index);
            let extra = extra.to_vec();
            cluster.members.push(runtime.spawn(async move { Process::start(&folder, &extra) }).await??);
        }
        Ok(cluster)
    }

    /// Waits until every member is ready. It fails if one stops, or if that takes over `READY_TIMEOUT`.
    pub async fn await_ready(&mut self) -> Result<()> {
        let began = Instant::now();
        for index in 0..self.members.len() {
            // The pause comes first, so that a member whose port another network has is seen to fail.
            sleep(Duration::from_millis(if index == 0 { 200 } else { 10 })).await;
            let mut failover = Failover::new(1).with_patience(READY_TIMEOUT.saturating_sub(began.elapsed()));
            loop {
                let answer = self.members[index].ask(|node| async move { node.get("/readyz").await }).await;
                self.check_running()?;
                let Err(error) = answer else { break };
                failover.fail(&error);
                if failover.next_try().await.is_none() {
                    bail!("member {index} is not ready: {error:#}. See {}", self.members[index].log.display());
                }
            }
        }
        Ok(())
    }

    pub fn check_running(&mut self) -> Result<()> {
        for (index, member) in self.members.iter_mut().enumerate() {
            if let Some(why) = member.why_ended() {
                bail!("member {index} has stopped: {why}");
            }
        }
        Ok(())
    }
}

impl Process {
    fn start(folder: &Path, extra: &[String]) -> Result<Self> {
        let folder = MemberFolder::load(folder)?;
        let node = folder.api.local_remote(&folder.path, folder.api_listen)?.into();
        let log = folder.path.join(LOG_FILE);
        let file = File::options().create(true).append(true).open(&log);
        let child = Command::new(std::env::current_exe()?)
            .args(["run", "--end-with-stdin"])
            .args(extra)
            .arg("--")
            .arg(&folder.path)
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(file.with_context(|| format!("cannot write {}", log.display()))?)
            .spawn()
            .context("cannot start a member")?;
        Ok(Self { child, node, log, runtime: Handle::current() })
    }

    /// Runs `request` where the member's API can be reached.
    pub async fn ask<T, F>(&self, request: impl FnOnce(NodeClient) -> F) -> Result<T>
    where
        T: Send + 'static,
        F: Future<Output = Result<T>> + Send + 'static,
    {
        self.runtime.spawn(request(self.node.clone())).await?
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Returns the member's last error or its exit status, or `None` while it runs.
    pub fn why_ended(&mut self) -> Option<String> {
        let status = self.child.try_wait().ok()??;
        let mut end = Vec::new();
        let _ = File::open(&self.log).and_then(|mut log| {
            log.seek(SeekFrom::Start(log.metadata()?.len().saturating_sub(4096)))?;
            log.read_to_end(&mut end)
        });
        let end = String::from_utf8_lossy(&end);
        let error =
            end.lines().rev().take(3).find_map(|line| line.strip_prefix("error: ")).filter(|_| status.code().is_some());
        Some(error.map_or_else(|| status.to_string(), str::to_owned))
    }

    /// Returns one figure of `/proc/PID/status`, summed over the member and its enclave. It is `None` except on Linux.
    pub fn memory_kib(&self, key: &str) -> Option<u64> {
        let read = |id: &str| {
            let status = fs::read_to_string(format!("/proc/{id}/status")).ok()?;
            status.lines().find_map(|line| line.strip_prefix(key)?.split_whitespace().nth(1)?.parse::<u64>().ok())
        };
        let threads = fs::read_dir(format!("/proc/{}/task", self.id())).ok()?.flatten();
        let children: String =
            threads.filter_map(|thread| fs::read_to_string(thread.path().join("children")).ok()).collect();
        Some(read(&self.id().to_string())? + children.split_whitespace().filter_map(read).sum::<u64>())
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        self.members.iter_mut().for_each(|member| drop(member.child.stdin.take()));
        let deadline = Instant::now() + Duration::from_secs(3);
        for Process { child, .. } in &mut self.members {
            while matches!(child.try_wait(), Ok(None)) && Instant::now() < deadline {
                std::thread::sleep(Duration::from_millis(5));
            }
            let _ = child.kill();
            let _ = child.wait();
        }
    }
}
