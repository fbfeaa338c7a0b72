//! Five operators follow `docs/committee.md`, each in a folder and a network namespace of its own.

use std::fs;
use std::process::Command;

use rustix::process::Signal;

use crate::client::*;
use crate::harness::*;
use crate::namespaces::{Namespaces, ip};

const GUIDE: &str = include_str!("../../../../docs/committee.md");
const NAMES: [char; 5] = ['a', 'b', 'c', 'd', 'e'];
const HOSTS: &str =
    "10.0.0.1 a.example\n10.0.0.2 b.example\nfd00::3 c.example\n10.0.0.4 d.example\nfd00::5 e.example\n";

struct Operators {
    network: Network,
    spaces: Namespaces,
}

impl Operators {
    fn new() -> Self {
        let mut network = Network::empty();
        let spaces = Namespaces::new("guide", 5);
        let port = free_base_port();
        fs::write(network.path("hosts"), HOSTS).unwrap();
        for index in 0..5 {
            fs::create_dir(network.folder(index)).unwrap();
            let outside = ([127, 0, 0, 1], port + index as u16).into();
            spaces.relay(outside, index, ([127, 0, 0, 1], 7001).into());
            network.members.push(None);
            network.clients.push(Client(outside));
        }
        Self { network, spaces }
    }

    /// The guide speaks to the first operator. Each other puts its own name in what it makes.
    fn command(&self, operator: usize, line: &str) -> Command {
        assert!(GUIDE.lines().any(|it| it.split(" #").next().unwrap().trim() == line), "the guide lacks {line}");
        let line =
            ["--address ", "--out ", "card.toml "].iter().fold(line.replace("rorqual", r#""$1""#), |line, it| {
                line.replace(&format!("{it}a."), &format!("{it}{}.", NAMES[operator]))
            });
        let script = format!(r#"mount --bind "$0" /etc/hosts && exec {line}"#);
        let mut command = Command::new("ip");
        command.args([
            "netns",
            "exec",
            &self.spaces.name(operator),
            "sh",
            "-c",
            &script,
            &self.network.file("hosts"),
            RORQUAL,
        ]);
        command.current_dir(self.network.folder(operator));
        command
    }

    #[track_caller]
    fn run(&self, operators: impl IntoIterator<Item = usize>, line: &str) -> Vec<String> {
        let outputs = operators.into_iter().map(|operator| self.command(operator, line).output().unwrap());
        let succeeded =
            outputs.inspect(|it| assert!(it.status.success(), "{line}: {}", String::from_utf8_lossy(&it.stderr)));
        succeeded.map(|output| String::from_utf8(output.stdout).unwrap()).collect()
    }

    fn start(&mut self, operator: usize) {
        let log = self.network.log_file(&format!("{operator}.log"));
        let child = self.command(operator, "rorqual run member").stderr(log).spawn().unwrap();
        self.network.members[operator] = Some(Process(child));
    }

    /// Only these ever leave an operator.
    fn mail(&self, suffix: &str) {
        for (from, to) in (0..5).flat_map(|from| (0..5).map(move |to| (from, to))) {
            for entry in fs::read_dir(self.network.folder(from)).unwrap().flatten() {
                let copy = self.network.folder(to).join(entry.file_name());
                if entry.file_name().to_str().unwrap().ends_with(suffix) && !copy.exists() {
                    fs::copy(entry.path(), copy).unwrap();
                }
            }
        }
    }
}

#[test]
#[ignore = "needs root and iproute2"]
fn operators_who_share_no_secret_found_change_and_restart_a_network_and_lose_nothing() {
    let mut all = Operators::new();
    all.run(0..5, "rorqual keygen member --address a.example:7000");
    all.run(0..5, "cp member/card.toml a.card");
    all.mail(".card");
    all.run(0..4, "rorqual genesis assemble a.card b.card c.card d.card --out genesis.toml");
    all.mail("genesis.toml");
    let hashes = all.run(0..5, "rorqual genesis hash genesis.toml");
    assert!(hashes.iter().all(|hash| *hash == hashes[0]));
    all.run(0..5, "rorqual join member --genesis genesis.toml");
    (0..5).for_each(|operator| all.start(operator));
    all.network.await_ready(0..4);
    let load = Load::start(&all.network.clients, 100);

    all.run([0], "rorqual change propose member --add e.card --out add.change");
    all.mail(".change");
    all.run(0..3, "rorqual change show member add.change");
    all.run(0..3, "rorqual change sign member add.change --out a.add.sig");
    all.mail(".sig");
    all.run([0], "rorqual change submit member add.change *.add.sig");
    (0..5)
        .for_each(|it| eventually(|| all.network.clients[it].is_ready() && all.network.clients[it].count("era") == 1));

    all.run([0], "rorqual change propose member --remove 1 --out remove.change");
    all.mail(".change");
    all.run([0, 2, 3, 4], "rorqual change sign member remove.change --out a.remove.sig");
    all.mail(".sig");
    all.run([0], "rorqual change submit member remove.change *.remove.sig");
    all.network.await_leaving(1);

    for operator in [0, 2, 3, 4] {
        let mut stopped = all.network.members[operator].take().unwrap();
        stopped.signal(Signal::TERM);
        assert!(stopped.await_exit().success());
        if operator == 3 {
            ip(&format!("-n {} address delete 10.0.0.4/24 dev wire", all.spaces.name(3)));
            ip(&format!("-n {} address add 10.0.0.44/24 dev wire", all.spaces.name(3)));
            edit(&all.network.path("hosts"), "10.0.0.4 ", "10.0.0.44 ");
        }
        all.start(operator);
        all.network.await_ready([operator]);
        all.network.clients[operator].order(format!("after the restart of {operator}"));
    }
    // The one that moved is now member 2.
    eventually(|| all.network.clients[0].status()["members"][2]["connected"] == true);

    let last = all.network.clients[4].order("last");
    let promised = load.stop();
    assert_each_once(&all.network.settled_log(), &promised);
    let proof = all.network.clients[4].get(&format!("/v1/transactions/{}/proof", last["id"].as_str().unwrap()));
    assert_eq!(proof.json()["changes"].as_array().unwrap().len(), 2);
    fs::write(all.network.folder(1).join("proof.json"), proof.body).unwrap();
    assert!(all.run([1], "rorqual verify --genesis genesis.toml proof.json")[0].starts_with("valid"));
}
