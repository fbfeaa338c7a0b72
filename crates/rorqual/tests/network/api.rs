use std::io::{BufRead, BufReader};
use std::{fs, thread};

use serde_json::{Value, json};

use crate::client::*;
use crate::harness::*;

const MIB: usize = 1 << 20;
const HELLO_ID: &str = "2cf24dba5fb0a30e26e83b2ac5b9e29e1b161e5c1fa7425e73043362938b9824";

#[test]
fn a_transaction_goes_from_pending_to_certified_and_its_proof_verifies_offline() {
    let mut network = Network::init();
    network.start([0]);
    let client = network.clients[0];
    let path = format!("/v1/transactions/{HELLO_ID}");
    client.get(&path).assert_error(404, "not pending");
    let answer = client.post("/v1/transactions", b"hello");
    assert_eq!((answer.status, answer.json()), (202, json!({ "id": HELLO_ID })));
    assert_eq!(client.get(&path).json()["status"], "pending");
    client.get("/readyz").assert_error(503, "quorum");

    network.start(1..4);
    assert_eq!(network.clients[3].order("hello"), json!({ "id": HELLO_ID, "commit": 0, "position": 0 }));
    eventually(|| client.get(&path).json() == json!({ "status": "certified", "commit": 0, "position": 0 }));
    let status = client.status();
    assert_eq!((&status["member"], &status["commits"], &status["enclave"]), (&json!(0), &json!(1), &json!("software")));
    assert!(network.log(0).contains("malicious operator"));

    let many: Vec<_> = (0..300).map(|number| format!("number {number}")).collect();
    assert_eq!(client.post("/v1/batches", &batch(&many)).json(), json!({ "accepted": 300 }));
    let id = client.order(&many[299])["id"].as_str().unwrap().to_owned();
    let proof = client.get(&format!("/v1/transactions/{id}/proof")).json();
    network.kill(0..4);

    let genesis = network.path("genesis.toml");
    let verify = ["verify", "--genesis", genesis.to_str().unwrap(), "-"];
    assert!(succeeds(&verify, proof.to_string().as_bytes()).contains("position 299 of certified commit 1"));
    for (key, value) in
        [("id", json!(HELLO_ID)), ("position", json!(298)), ("commit", json!(0)), ("inclusion", json!("00"))]
    {
        let mut changed = proof.clone();
        changed[key] = value;
        fails(&verify, changed.to_string().as_bytes(), "proves nothing");
    }
    edit(&genesis, "100ms", "101ms");
    fails(&verify, proof.to_string().as_bytes(), "is for genesis");
}

#[test]
fn empty_largest_and_oversized_input_is_refused_or_ordered_and_survives_a_restart() {
    let mut network = Network::running();
    let client = network.clients[0];
    let largest: Vec<_> = (0..15).map(|byte| vec![byte; MIB]).collect();
    client.post("/v1/transactions", b"").assert_error(400, "1 to 1048576");
    client.post("/v1/transactions", &vec![0; MIB + 1]).assert_error(413, "1048576");
    client.post("/v1/transactions?wait=soon", b"refused").assert_error(400, "certified");
    client.post("/v1/batches", b"").assert_error(400, "empty");
    client.post("/v1/batches", &batch(["refused", ""])).assert_error(400, "transaction 1 is empty");
    client.post("/v1/batches", &batch(["refused", "cut"])[..17]).assert_error(400, "transaction 1 is cut short");
    client.post("/v1/batches", &batch([b"refused".to_vec(), vec![0; MIB + 1]])).assert_error(413, "1048576");
    client.post("/v1/batches", &vec![0; 16 * MIB + 1]).assert_error(413, "16777216");
    client.post("/v1/batches", &batch(vec!["x"; 250_001])).assert_error(413, "250000");
    client.get("/v1/transactions/xyz").assert_error(400, "64 hex digits");
    client.get("/v1/commits?from=-1").assert_error(400, "from");
    client.get("/v1/batches").assert_error(405, "method");
    client.get("/v1/evidence").assert_error(404, "no proof");
    client.get("/nowhere").assert_error(404, "route");
    assert_eq!(client.post("/v1/batches", &batch(&largest)).status, 202);

    network.kill(0..4);
    network.start(0..4);
    let mut logged = transactions(&network.settled_log());
    logged.sort();
    assert!(logged == largest);
}

#[test]
fn a_full_mempool_answers_429_and_keeps_what_it_took() {
    let mut network = Network::init();
    edit(&network.folder(0).join("config.toml"), "32MiB", "2MiB");
    network.start([0]);
    let client = network.clients[0];
    assert_eq!(client.post("/v1/transactions", &vec![1; MIB]).status, 202);
    for answer in [client.post("/v1/transactions", &vec![2; MIB]), client.post("/v1/batches", &batch([vec![3; MIB]]))] {
        answer.assert_error(429, "2097152");
        assert!(answer.head.contains("retry-after"));
    }
    assert_eq!(client.post("/v1/transactions", &vec![1; MIB]).status, 202);
    network.start(1..4);
    assert!(transactions(&network.settled_log()) == [vec![1; MIB]]);
}

#[test]
fn one_transaction_sent_to_every_member_and_again_after_a_restart_is_logged_once() {
    let mut network = Network::running();
    let send_to_all = |network: &Network| {
        let sends: Vec<_> = network.clients.iter().map(|&client| thread::spawn(move || client.order("once"))).collect();
        sends.into_iter().map(|send| send.join().unwrap()).collect::<Vec<_>>()
    };
    let before = send_to_all(&network);
    network.kill(0..4);
    network.start(0..4);
    assert!(before.iter().chain(&send_to_all(&network)).all(|place| *place == before[0]));
    network.clients[0].order("after");
    assert_eq!(transactions(&network.settled_log()), [&b"once"[..], b"after"]);
}

#[test]
fn a_wait_gets_the_right_place_even_if_the_window_has_passed_it() {
    let mut network = Network::init();
    network.edit_genesis("duplicate_window = 1048576", "duplicate_window = 2");
    network.start([0]);
    let client = network.clients[0];
    client.post("/v1/batches", &batch(["a", "b"]));
    let waiting = thread::spawn(move || client.order("awaited"));
    eventually(|| client.status()["mempool"]["transactions"] == 3);
    client.post("/v1/batches", &batch(["c", "d", "e", "f", "g"]));
    network.start(1..4);
    assert_eq!(waiting.join().unwrap()["position"], 2);
}

#[test]
fn readers_that_never_read_hold_up_neither_ordering_nor_a_follower() {
    let network = Network::running();
    let client = network.clients[0];
    let stalled: Vec<_> = (0..200).map(|_| client.send("GET", "/v1/commits?follow=true", b"").unwrap()).collect();
    let follower = client.send("GET", "/v1/commits?follow=true&finality=certified&from=2&limit=10", b"").unwrap();
    let following = thread::spawn(|| {
        let lines = BufReader::new(follower).lines().map(Result::unwrap).filter(|line| line.starts_with('{'));
        lines.map(|line| serde_json::from_str(&line).unwrap()).collect::<Vec<Value>>()
    });
    for byte in 0..12 {
        assert_eq!(client.order(vec![byte; MIB])["commit"], byte);
    }
    assert!(following.join().unwrap() == client.commits(2));
    drop(stalled);
}

#[test]
fn an_idle_network_makes_no_rounds_and_writes_nothing() {
    let network = Network::running();
    network.clients[0].order("last");
    let look = || {
        let files = fs::read_dir(network.folder(0).join("data")).unwrap().map(|it| it.unwrap().metadata().unwrap());
        (network.clients[0].count("round"), files.map(|it| (it.len(), it.modified().unwrap())).collect::<Vec<_>>())
    };
    // Longer than several heartbeats.
    eventually(|| {
        let before = look();
        thread::sleep(std::time::Duration::from_secs(2));
        look() == before
    });
}
