use std::fs;
use std::io::{BufRead, BufReader};
use std::net::TcpListener;
use std::process::{Command, Stdio};
use std::thread;

use rustix::process::Signal;
use serde_json::Value;

use crate::client::*;
use crate::harness::*;

#[test]
fn localnet_runs_until_interrupted_and_keeps_its_log() {
    let root = tempfile::tempdir().unwrap();
    let base_port = free_base_port();
    let client = Client(([127, 0, 0, 1], base_port + 31).into());
    for (commit, signal) in [Signal::INT, Signal::KILL].into_iter().enumerate() {
        let mut command = Command::new(RORQUAL);
        command.args(["localnet", "--base-port", &base_port.to_string()]).current_dir(&root).stdout(Stdio::piped());
        let mut localnet = Process(command.spawn().unwrap());
        let mut lines = BufReader::new(localnet.0.stdout.take().unwrap()).lines();
        assert!(lines.any(|line| line.unwrap().contains("Ctrl-C")));
        assert_eq!(client.order(format!("run {commit}"))["commit"], commit);
        localnet.signal(signal);
        assert_eq!(localnet.0.wait().unwrap().success(), signal == Signal::INT);
        eventually(|| (0..4).all(|index| TcpListener::bind(("127.0.0.1", base_port + 10 * index)).is_ok()));
    }
    fails(
        &["localnet", "--nodes", "7", "--dir", root.path().join("localnet").to_str().unwrap()],
        b"",
        "another --nodes",
    );
}

#[test]
fn submit_checks_every_line_first_and_tail_keeps_text_as_text() {
    let network = Network::running();
    let url = network.clients[0].url();
    fails(&["submit", "--hex", "--node", &url], b"00\n\nabc\n", "line 3");
    assert_eq!(
        succeeds(&["submit", "--node", &url], "a \"b\"\r\n\n\u{1b}[2J\n\u{202e}x".as_bytes()),
        "3 transactions ordered\n"
    );
    assert_eq!(
        succeeds(&["tail", "--node", &url], b""),
        "0.0  \"a \\\"b\\\"\"\n0.1  0x1b5b324a\n0.2  \"\\u{202e}x\"\n"
    );
    let line: Value = serde_json::from_str(&succeeds(&["tail", "--json", "--node", &url], b"")).unwrap();
    assert_eq!([line], network.clients[0].commits(0)[..]);
    let status: Value = serde_json::from_str(&succeeds(&["status", "--json", "--node", &url], b"")).unwrap();
    assert_eq!(status["members"].as_array().unwrap().len(), 4);
}

#[test]
fn submit_and_tail_carry_on_through_a_restart() {
    let mut network = Network::init();
    network.start([0]);
    let client = network.clients[0];
    let url = network.clients[0].url();
    let mut tail = Command::new(RORQUAL);
    let mut tail = Process(
        tail.args(["tail", "--follow", "--node", &url]).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap(),
    );
    let submit = thread::spawn(move || succeeds(&["submit", "--node", &url], b"kept\n"));
    eventually(|| client.status()["mempool"]["transactions"] == 1);
    thread::sleep(std::time::Duration::from_millis(500));
    network.kill([0]);
    network.start(0..4);
    assert_eq!(submit.join().unwrap(), "1 transaction ordered\n");
    assert_eq!(BufReader::new(tail.0.stdout.take().unwrap()).lines().next().unwrap().unwrap(), "0.0  \"kept\"");
}

#[test]
fn a_wrong_start_says_what_to_do() {
    let mut network = Network::init();
    let folders: Vec<_> = (0..4).map(|index| network.folder(index).to_str().unwrap().to_owned()).collect();
    let key = fs::read(network.folder(0).join("key.toml")).unwrap();
    fails(&["init", "--dir", network.root.path().to_str().unwrap()], b"", "never overwritten");
    assert_eq!(fs::read(network.folder(0).join("key.toml")).unwrap(), key);

    network.start([0]);
    fails(&["run", &folders[0]], b"", "another process");
    let _taken = TcpListener::bind(network.clients[1].0).unwrap();
    fails(&["run", &folders[1]], b"", &format!("port {} is taken", network.base_port + 11));
    fails(&["run", &folders[2], "--dial", "4=127.0.0.1:1"], b"", "members are 0 to 3");
    fails(&["status", "--node", &network.clients[2].url()], b"", "cannot reach");
    network.edit_genesis("allow_software_enclaves = true", "allow_software_enclaves = false");
    fails(&["run", &folders[2]], b"", "allow_software_enclaves");
}

#[test]
fn sim_and_bench_print_one_object() {
    let sim = |seed| {
        succeeds(&["sim", "--json", "--seconds", "2", "--faulty", "1", "--delay", "5ms..20ms", "--seed", seed], b"")
    };
    let report: Value = serde_json::from_str(&sim("1")).unwrap();
    assert!(report["safe"] == true && report["ordered"] == 2000 && report["flagged"][0] == 0, "{report}");
    assert!(sim("1") == sim("1") && sim("1") != sim("2"));
    fails(&["sim", "--faulty", "2"], b"", "tolerate 1");

    let figures = succeeds(&["bench", "--json", "--rate", "200", "--seconds", "2", "--delay", "20ms"], b"");
    let figures: Value = serde_json::from_str(&figures).unwrap();
    assert!(
        figures["committed_tps"].as_f64() > Some(0.0) && figures["latency_ms"]["p50"].as_f64() >= Some(40.0),
        "{figures}"
    );
}
