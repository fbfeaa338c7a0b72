//! What operators do to a network on loopback, through the command line.

use std::fs;

use crate::client::*;
use crate::harness::*;

pub fn follow_line(folder: &str, api: Client, nodes: &[Client]) -> String {
    let nodes: String = nodes.iter().map(|node| format!(" --node {}", node.url())).collect();
    format!("follow {folder} --genesis genesis.toml --api {}{nodes}", api.0)
}

impl Network {
    /// Runs a command line in the network's folder.
    #[track_caller]
    pub fn operate(&self, line: &str) -> String {
        let output = self.command(line).output().unwrap();
        assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }

    #[track_caller]
    pub fn refuses(&self, line: &str, cause: &str) {
        let output = self.command(line).output().unwrap();
        let error = String::from_utf8_lossy(&output.stderr);
        assert!(matches!(output.status.code(), Some(1 | 2)) && error.contains(cause), "{line}: {error}");
    }

    pub fn command(&self, line: &str) -> std::process::Command {
        let mut command = std::process::Command::new(RORQUAL);
        command.current_dir(self.root.path()).args(line.split_whitespace());
        command
    }

    pub fn spawn(&self, line: &str, log: &str) -> Process {
        Process(self.command(line).stdout(self.log_file(log)).stderr(self.log_file(log)).spawn().unwrap())
    }

    /// It logs to its folder's name with `.log`.
    pub fn follow(&self, folder: &str, api: Client, nodes: &[Client], options: &str) -> Process {
        let process = self.spawn(&format!("{} {options}", follow_line(folder, api, nodes)), &format!("{folder}.log"));
        eventually(|| api.is_up());
        process
    }

    /// Returns the new folder's number.
    pub fn keygen(&mut self, host: &str, options: &str) -> usize {
        let index = self.members.len();
        let port = free_base_port();
        self.operate(&format!("keygen node-{index} --address {host}:{port} --api 127.0.0.1:{} {options}", port + 1));
        self.members.push(None);
        self.clients.push(Client(([127, 0, 0, 1], port + 1).into()));
        index
    }

    /// It runs, and waits for a seat.
    pub fn newcomer(&mut self) -> usize {
        let index = self.keygen("127.0.0.1", "");
        assert!(self.operate(&format!("join node-{index} --genesis genesis.toml")).contains("no seat"));
        self.start_with(index, std::process::Command::new(RORQUAL), &[]);
        index
    }

    /// Returns the arguments that name the change and its signatures.
    #[track_caller]
    pub fn sign_change(&self, options: &str, signers: &[usize]) -> String {
        let name = format!("change-{}", fs::read_dir(self.root.path()).unwrap().count());
        self.operate(&format!("change propose node-{} --out {name} {options}", signers[0]));
        signers.iter().fold(format!("node-{} {name}", signers[0]), |arguments, signer| {
            eventually(|| {
                self.command(&format!("change show node-{signer} {name}")).output().unwrap().status.success()
            });
            self.operate(&format!("change sign node-{signer} {name} --out {name}.{signer}"));
            format!("{arguments} {name}.{signer}")
        })
    }

    /// Returns once the first signer is in the new era.
    #[track_caller]
    pub fn change(&self, options: &str, signers: &[usize]) {
        let arguments = self.sign_change(options, signers);
        let client = self.clients[signers[0]];
        let era = client.count("era") + 1;
        let said = self.operate(&format!("change submit {arguments} --node {}", client.url()));
        assert!(said.starts_with(&format!("Era {era} begins")), "{said}");
        eventually(|| client.count("era") == era);
    }

    #[track_caller]
    pub fn await_leaving(&mut self, index: usize) {
        assert!(self.members[index].take().unwrap().await_exit().success());
    }

    pub fn seal(&self, index: usize, text: &str) {
        let url = self.clients[index].url();
        let genesis = self.file("genesis.toml");
        succeeds(&["submit", "--node", &url, "--sealed", "--genesis", &genesis], text.as_bytes());
    }

    /// Against the first genesis.
    #[track_caller]
    pub fn assert_proves(&self, client: Client, id: &serde_json::Value) {
        let proof = client.get(&format!("/v1/transactions/{}/proof", id.as_str().unwrap())).body;
        assert!(succeeds(&["verify", "--genesis", &self.file("genesis.toml"), "-"], &proof).starts_with("valid"));
    }
}
