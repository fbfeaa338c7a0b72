//! What operators and clients see once member 3's enclave has signed twice.

use std::io::Write;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use rorqual_api::files::genesis::read_root;
use rorqual_client::ErrorKind;
use serde_json::{Value, json};

use super::break_the_enclave_of_member_3;
use crate::abci::Recorder;
use crate::client::*;
use crate::harness::*;
use crate::library::{connect, next};
use crate::observing::ROOT;
use crate::relays::{relay, serve};

fn assert_halts(mut network: Network) {
    network.start(0..3);
    network.clients[0].order("before");
    let log = network.settled_log();
    break_the_enclave_of_member_3(&network);

    network.kill(0..3);
    network.start([2]);
    let client = network.clients[2];
    client.post("/v1/transactions", b"after").assert_error(503, "member 3's enclave is broken");
    assert!(client.status()["state"] == "halted" && client.commits(0) == log);
    assert_has_proof(&network, client, "");
}

#[track_caller]
fn assert_has_proof(network: &Network, node: Client, query: &str) {
    let proof = node.get(&format!("/v1/evidence{query}")).body;
    let verdict = succeeds(&["verify", "--genesis", &network.file("genesis.toml"), "-"], &proof);
    assert!(verdict.contains("member 3's enclave signed two vertices in term 0 round 1 of era 0"), "{verdict}");
}

fn culprits(network: &Network) -> Value {
    let key = read_root(&network.path("genesis.toml")).unwrap().committee().seats()[3].identity.signing;
    json!([{ "member": 3, "signing_key": hex::encode(key.0), "term": 0, "round": 1 }])
}

/// Checks that a node shows the one recovery, which ended era 0 after this many commits.
#[track_caller]
fn assert_shows_recovery(network: &Network, node: Client, commits: u64) {
    eventually(|| node.count("era") > 0);
    let status = node.status();
    assert_eq!(status["recoveries"], json!([{ "era": 0, "commits": commits, "culprits": culprits(network) }]));
    assert!(status["frozen"].is_null() && status["halted"].is_null() && status["taken_back"].is_null(), "{status}");
    assert_eq!(node.metric("rorqual_recoveries_total"), Some(1.0));
    assert_eq!(node.metric("rorqual_recovery_commits{era=\"0\"}"), Some(commits as f64));
    assert_eq!(node.metric("rorqual_broken_enclave{era=\"0\",member=\"3\"}"), Some(1.0));
    let said = succeeds(&["status", "--node", &node.url()], b"");
    assert!(said.contains(&format!("recovery ended era 0 after {commits} commits")), "{said}");
    assert!(said.contains("/v1/evidence?era=0&member=3"), "{said}");
    for query in ["", "?era=0&member=3"] {
        assert_has_proof(network, node, query);
    }
    for query in ["era=1", "member=2"] {
        node.get(&format!("/v1/evidence?{query}")).assert_error(404, "no proof");
    }
}

/// Returns a network whose members 0 and 1 are frozen after one commit, and stay so until member 2 starts.
fn frozen(before: impl FnOnce(&Network)) -> Network {
    let mut network = Network::init();
    network.start(0..3);
    network.clients[0].order("before");
    network.settled_log();
    before(&network);
    network.kill([2]);
    break_the_enclave_of_member_3(&network);
    network
}

#[test]
fn under_rules_2_every_member_halts_and_serves_the_proof() {
    assert_halts(Network::init().with_rules_2());
}

#[test]
fn under_bullshark_every_member_halts_and_serves_the_proof() {
    assert_halts(Network::init_with(&["--order", "bullshark"]));
}

#[test]
fn a_frozen_member_shows_the_proof_after_a_restart_and_its_clients_wait() {
    let mut network = frozen(|_| ());
    network.kill([1]);
    network.start([1]);
    let member = network.clients[1];
    let status = member.status();
    assert!(status["state"] == "frozen" && status["halted"].is_null(), "{status}");
    assert_eq!(status["frozen"], json!({ "step": "level", "culprits": culprits(&network) }));
    assert_eq!(member.metric("rorqual_recovery_step{step=\"level\"}"), Some(1.0));
    assert!(succeeds(&["status", "--node", &member.url()], b"").contains("FROZEN"));
    member.get("/readyz").assert_error(503, "member 3's enclave is broken");
    member.get("/v1/sealing-key").assert_error(503, "an enclave is broken");
    assert_has_proof(&network, member, "");

    assert_eq!(member.post("/v1/transactions", b"accepted").status, 202);
    let waiting = member.send("POST", "/v1/transactions?wait=certified", b"awaited").unwrap();
    std::fs::write(network.path("plain"), "plain").unwrap();
    std::fs::write(network.path("sealed"), "sealed").unwrap();
    let node = format!("--node {}", member.url());
    let mut plain = network.spawn(&format!("submit plain {node}"), "submit.log");
    let mut sealed = network.spawn(&format!("submit sealed {node} --sealed --genesis genesis.toml"), "submit.log");
    let _tail = network.spawn(&format!("tail --follow {node}"), "tail.log");
    eventually(|| member.status()["mempool"]["transactions"] == 3 && network.read("submit.log").contains("new key"));
    eventually(|| network.read("tail.log").contains("before"));

    network.start([2]);
    assert!(plain.await_exit().success() && sealed.await_exit().success(), "{}", network.read("submit.log"));
    let place = read_answer(waiting).unwrap().json();
    let log = network.settled_log();
    let commit = &log[place["commit"].as_u64().unwrap() as usize];
    assert_eq!(commit["transactions"][place["position"].as_u64().unwrap() as usize], hex::encode("awaited"));
    assert_each_once(&log, &["before", "accepted", "awaited", "plain", "sealed"].map(Vec::from));
    eventually(|| network.read("tail.log").contains("\"sealed\"  (sealed)"));
    assert!(!network.read("tail.log").contains("trying again"));
}

#[test]
#[ignore = "needs Node.js, Playwright and Chromium, which .ci/run installs"]
fn the_dashboard_shows_a_recovery_as_it_happens() {
    let mut network = frozen(|_| ());
    let mut node = Command::new("node");
    node.env("NODE_PATH", format!("{ROOT}/target/web/node_modules"));
    node.args([&format!("{ROOT}/crates/rorqual/tests/dashboard.cjs"), &network.clients[0].url(), "--frozen"]);
    let mut browser = Process(node.stdout(network.log_file("browser.log")).spawn().unwrap());
    eventually(|| network.read("browser.log").contains("frozen"));
    network.start([2]);
    assert!(browser.await_exit().success());
}

#[test]
fn members_and_followers_show_a_recovery_after_a_restart_and_in_later_eras() {
    let mut network = Network::init();
    network.start(0..3);
    network.clients[0].order("before");
    network.settled_log();
    let api = Client(free_address());
    let follower = network.follow("follower", api, &network.clients[..3], "");
    eventually(|| api.count("commits") == 1);
    break_the_enclave_of_member_3(&network);
    // No commit tells the follower of the new era.
    for node in [network.clients[0], api] {
        assert_shows_recovery(&network, node, 1);
        assert_eq!(node.status()["convicted"], json!([3]));
        assert_eq!(node.metric("rorqual_member_convicted{member=\"3\"}"), Some(1.0));
    }

    network.await_ready(0..3);
    network.change("--remove 3", &[0, 1, 2]);
    eventually(|| api.count("era") == 2);
    drop(follower);
    network.kill(0..3);
    network.start([0]);
    let _follower = network.follow("follower", api, &network.clients[1..3], "");
    for node in [network.clients[0], api] {
        assert_shows_recovery(&network, node, 1);
        assert_eq!(node.status()["convicted"], json!([]));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn readers_carry_on_from_a_recovery_of_an_empty_log() {
    let mut network = Network::init();
    network.start(0..3);
    network.await_ready(0..3);
    let member = network.clients[1];
    let api = Client(free_address());
    let _follower = network.follow("follower", api, &[member], "");
    let _tail = network.spawn(&format!("tail --follow --genesis genesis.toml --node {}", api.url()), "tail.log");
    let (application, address) = Recorder::serve(0);
    let _driver = network.spawn(&format!("abci --node {} --app {address}", member.url()), "abci.log");
    let client = connect(&network, &[member]);
    let mut log = client.follow(0);
    eventually(|| network.read("abci.log").contains("at height 0"));

    break_the_enclave_of_member_3(&network);
    assert_eq!(client.submit("first").await.unwrap().commit, 0);
    assert_eq!(next(&mut log).await.unwrap().transactions().next().unwrap().bytes, b"first");
    eventually(|| application.height() == 1 && network.read("tail.log").contains("0.0  \"first\""));
    assert_shows_recovery(&network, api, 0);
    assert!(client.liars().is_empty());
}

#[test]
fn a_follower_and_the_proof_outlast_a_later_era_that_has_no_commit_of_its_own() {
    let mut network = Network::init();
    network.start(0..3);
    network.await_ready(0..3);
    let api = Client(free_address());
    let _follower = network.follow("follower", api, &network.clients[..1], "");
    network.change("", &[0, 1, 2]);
    eventually(|| network.clients[..3].iter().all(|member| member.count("era") == 1 && member.is_ready()));
    break_the_enclave_of_member_3(&network);
    let after = network.clients[1].order("after");
    let log = network.settled_log();
    eventually(|| api.commits(0) == log);
    network.assert_proves(api, &after["id"]);
    assert_eq!(api.status()["recoveries"], json!([{ "era": 1, "commits": 1, "culprits": culprits(&network) }]));

    let genesis = network.file("genesis.toml");
    let verdict = succeeds(&["verify", "--json", "--genesis", &genesis, "-"], &api.get("/v1/evidence").body);
    let verdict: Value = serde_json::from_str(&verdict).unwrap();
    assert!(verdict["era"] == 1 && verdict["signing_key"] == culprits(&network)[0]["signing_key"], "{verdict}");
    assert!(succeeds(&["tail", "--genesis", &genesis, "--node", &api.url()], b"").ends_with("1.0  \"after\"\n"));
}

#[tokio::test(flavor = "multi_thread")]
async fn the_library_drops_an_exposed_key_though_the_culprit_goes_on_offering_it() {
    let mut old_key = Vec::new();
    let mut network = frozen(|network| {
        eventually(|| network.clients[0].get("/v1/sealing-key").status == 200);
        old_key = network.clients[0].get("/v1/sealing-key").body;
    });
    let old_public_key = serde_json::from_slice::<Value>(&old_key).unwrap()["public_key"].take();
    let member = network.clients[0];
    let culprit = serve(move |asked, mut reader| {
        let head = format!("HTTP/1.0 200 OK\r\ncontent-length: {}\r\n\r\n", old_key.len());
        (asked.path == "/v1/sealing-key").then(|| reader.write_all(&[head.as_bytes(), &old_key].concat()).ok())?
    });
    // The client cannot reach the correct member at first, and so takes the old key.
    let is_reachable = Arc::new(AtomicBool::new(false));
    let correct = serve({
        let is_reachable = Arc::clone(&is_reachable);
        move |asked, mut reader| {
            is_reachable.load(Ordering::Relaxed).then(|| relay(member, &asked, |bytes| reader.write_all(bytes).ok()))?
        }
    });
    let client = connect(&network, &[culprit, correct]);
    let impatient = client.clone().patience(Duration::ZERO);
    impatient.seal("exposed").await.unwrap();
    is_reachable.store(true, Ordering::Relaxed);
    let refusal = async {
        loop {
            match impatient.seal("exposed").await {
                Ok(_) => tokio::time::sleep(Duration::from_millis(50)).await,
                Err(error) => break error,
            }
        }
    };
    let error = tokio::time::timeout(PATIENCE, refusal).await.unwrap();
    assert!(error.kind() == ErrorKind::Unavailable && error.to_string().contains("known to the operator"), "{error}");

    network.start([2]);
    let receipt = client.submit(client.seal("secret").await.unwrap()).await.unwrap();
    assert_eq!(transactions(&network.settled_log()[receipt.commit as usize..]), [b"secret"]);
    for member in &network.clients[..3] {
        eventually(|| member.get("/v1/sealing-key").status == 200);
        assert_ne!(member.get("/v1/sealing-key").json()["public_key"], old_public_key);
    }
}

#[test]
fn tail_ends_when_its_node_takes_back_what_it_has_printed_though_the_log_is_quiet() {
    let network = Network::running();
    let member = network.clients[0];
    member.order("first");
    let mut status = member.status();
    status["taken_back"] = json!({ "first": 0, "last": 5 });
    let is_empty = Arc::new(AtomicBool::new(false));
    // This node ends each stream at its tip, so `tail` keeps asking it anew.
    let node = serve({
        let is_empty = Arc::clone(&is_empty);
        move |mut asked, mut reader| {
            if asked.path == "/v1/status" {
                return write!(reader, "HTTP/1.0 200 OK\r\n\r\n{status}").ok();
            }
            asked.path = asked.path.replace("follow=true", "follow=false");
            if is_empty.load(Ordering::Relaxed) {
                asked.path = "/v1/commits?limit=0".into();
            }
            relay(member, &asked, |bytes| reader.write_all(bytes).ok())
        }
    });
    let mut tail = network.spawn(&format!("tail --follow --node {}", node.url()), "tail.log");
    // These commits have the indices of some that were taken back earlier, which is no reason to end.
    eventually(|| network.read("tail.log").contains("trying again from commit 1"));
    member.order("second");
    eventually(|| network.read("tail.log").contains("second"));
    is_empty.store(true, Ordering::Relaxed);
    assert!(!tail.await_exit().success() && network.read("tail.log").contains("has taken back commits 0 to 5"));
}
