//! Starts and stops members. Every process that it starts is killed when its handle is dropped.

use std::fs::{self, File};
use std::io::Write;
use std::net::{SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Output, Stdio};
use std::sync::atomic::{AtomicU16, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;

use crate::client::Client;

/// Not a target: only the point at which a test stops waiting for what will never come.
pub const PATIENCE: Duration = Duration::from_secs(90);
pub const RORQUAL: &str = env!("CARGO_BIN_EXE_rorqual");

#[track_caller]
pub fn eventually(mut holds: impl FnMut() -> bool) {
    let began = Instant::now();
    while !holds() {
        assert!(began.elapsed() < PATIENCE, "it never happened");
        thread::sleep(Duration::from_millis(20));
    }
}

/// Room for four members, below the ports that the system gives to outgoing connections.
pub fn free_base_port() -> u16 {
    static NEXT: AtomicU16 = AtomicU16::new(0);
    let bases =
        (0..).map(|_| 10_000 + (std::process::id() % 9 * 1000) as u16 + NEXT.fetch_add(1, Ordering::Relaxed) * 40);
    bases
        .into_iter()
        .find(|base| (*base..base + 40).all(|port| TcpListener::bind(("127.0.0.1", port)).is_ok()))
        .unwrap()
}

pub fn free_address() -> SocketAddr {
    ([127, 0, 0, 1], free_base_port()).into()
}

/// `cargo test` builds these, unless it is told to build one test alone.
pub fn example(name: &str) -> Command {
    Command::new(Path::new(RORQUAL).with_file_name("examples").join(name))
}

pub fn rorqual(args: &[&str], input: &[u8]) -> Output {
    let mut child = Command::new(RORQUAL)
        .args(args)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let _ = child.stdin.take().unwrap().write_all(input);
    child.wait_with_output().unwrap()
}

#[track_caller]
pub fn succeeds(args: &[&str], input: &[u8]) -> String {
    let output = rorqual(args, input);
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

#[track_caller]
pub fn fails(args: &[&str], input: &[u8], cause: &str) {
    let output = rorqual(args, input);
    let error = String::from_utf8_lossy(&output.stderr);
    assert!(
        output.status.code().is_some_and(|code| code == 1 || code == 2) && error.contains(cause),
        "{args:?}: {error}"
    );
}

pub fn edit(path: &Path, from: &str, to: &str) {
    let text = fs::read_to_string(path).unwrap();
    assert!(text.contains(from), "{from} is not in {text}");
    fs::write(path, text.replace(from, to)).unwrap();
}

pub struct Process(pub Child);

impl Process {
    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.0), signal).unwrap();
    }

    #[track_caller]
    pub fn await_exit(&mut self) -> ExitStatus {
        eventually(|| self.0.try_wait().unwrap().is_some());
        self.0.wait().unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

pub struct Network {
    pub members: Vec<Option<Process>>,
    pub clients: Vec<Client>,
    pub base_port: u16,
    pub root: TempDir,
}

impl Network {
    /// With no member yet.
    pub fn empty() -> Self {
        Self { members: Vec::new(), clients: Vec::new(), base_port: 0, root: TempDir::new().unwrap() }
    }

    /// Four members, none of them started.
    pub fn init() -> Self {
        Self::init_with(&[])
    }

    pub fn init_with(options: &[&str]) -> Self {
        let root = TempDir::new().unwrap();
        let base_port = free_base_port();
        let folder = root.path().to_str().unwrap();
        let port = base_port.to_string();
        succeeds(&[&["init", "--dir", folder, "--base-port", &port, "--delta", "100ms"], options].concat(), b"");
        let clients = (0..4).map(|index| Client(([127, 0, 0, 1], base_port + 10 * index + 1).into())).collect();
        Self { members: (0..4).map(|_| None).collect(), clients, base_port, root }
    }

    pub fn running() -> Self {
        Self::init().start_all()
    }

    pub fn start_all(mut self) -> Self {
        self.start(0..4);
        self.await_ready(0..4);
        self
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.root.path().join(name)
    }

    pub fn file(&self, name: &str) -> String {
        self.path(name).to_str().unwrap().into()
    }

    pub fn log_file(&self, name: &str) -> File {
        File::options().create(true).append(true).open(self.path(name)).unwrap()
    }

    pub fn folder(&self, index: usize) -> PathBuf {
        self.path(&format!("node-{index}"))
    }

    pub fn edit_genesis(&self, from: &str, to: &str) {
        for folder in (0..4).map(|index| self.folder(index)).chain([self.path("")]) {
            edit(&folder.join("genesis.toml"), from, to);
        }
    }

    /// Under these rules a broken enclave halts the members.
    pub fn with_rules_2(self) -> Self {
        self.edit_genesis("rules = 3", "rules = 2");
        self
    }

    /// Makes a short absence outlast the vertices that peers keep.
    pub fn with_short_memory(self) -> Self {
        self.edit_genesis("collection_depth_rounds = 256", "collection_depth_rounds = 4");
        self.edit_genesis("checkpoint_interval_rounds = 64", "checkpoint_interval_rounds = 2");
        self
    }

    /// `command` runs the program, and gets `run FOLDER` and then `options`.
    pub fn start_with(&mut self, index: usize, mut command: Command, options: &[String]) {
        let log = self.log_file(&format!("{index}.log"));
        self.members[index] =
            Some(Process(command.arg("run").arg(self.folder(index)).args(options).stderr(log).spawn().unwrap()));
    }

    pub fn start(&mut self, indices: impl IntoIterator<Item = usize> + Clone) {
        indices.clone().into_iter().for_each(|index| self.start_with(index, Command::new(RORQUAL), &[]));
        indices.into_iter().for_each(|index| eventually(|| self.clients[index].is_up()));
    }

    /// With SIGKILL, all before any is waited for.
    pub fn kill(&mut self, indices: impl IntoIterator<Item = usize>) {
        let killed: Vec<_> = indices.into_iter().filter_map(|index| self.members[index].take()).collect();
        killed.iter().for_each(|process| process.signal(Signal::KILL));
    }

    #[track_caller]
    pub fn await_ready(&self, indices: impl IntoIterator<Item = usize>) {
        for index in indices {
            eventually(|| self.clients[index].is_ready());
        }
    }

    pub fn log(&self, index: usize) -> String {
        self.read(&format!("{index}.log"))
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap_or_default()
    }

    pub fn append_config(&self, index: usize, lines: &str) {
        writeln!(self.log_file(&format!("node-{index}/config.toml")), "{lines}").unwrap();
    }

    /// The program, with the faults of `tests/faults`. Each lasts while a file of its name is in the network's folder.
    pub fn with_faults(&self) -> Command {
        let library = Path::new(RORQUAL).with_file_name("examples").join("libfaults.so");
        assert!(library.exists(), "build the examples first");
        let mut command = Command::new(RORQUAL);
        command.env("LD_PRELOAD", library).env("RORQUAL_FAULTS", self.root.path());
        command
    }

    /// Waits until nothing is pending, and returns the log, which every running member must share.
    #[track_caller]
    pub fn settled_log(&self) -> Vec<Value> {
        let clients: Vec<_> = (0..self.members.len())
            .filter(|index| self.members[*index].is_some())
            .map(|index| self.clients[index])
            .collect();
        for client in &clients {
            eventually(|| client.status()["mempool"]["transactions"] == 0);
        }
        let mut logs = Vec::new();
        eventually(|| {
            logs = clients.iter().map(|client| client.commits(0)).collect();
            clients.iter().zip(&logs).all(|(client, log)| {
                log.len() == logs[0].len() && client.count("certified_commits") == log.len() as u64
            })
        });
        assert!(logs.iter().all(|log| *log == logs[0]), "the logs differ");
        assert!(logs[0].iter().zip(0..).all(|(commit, index)| commit["index"] == index));
        assert!(logs[0].windows(2).all(|pair| pair[0]["digest"] == pair[1]["previous"]));
        logs.swap_remove(0)
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        if thread::panicking() {
            (0..self.members.len()).for_each(|index| eprintln!("--- member {index}\n{}", self.log(index)));
        }
    }
}
