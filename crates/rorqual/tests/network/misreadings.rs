//! Nothing is silently wrong.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use serde_json::{Value, json};

use crate::client::*;
use crate::harness::*;
use crate::relays::{liar, relay, serve};

#[test]
fn a_near_miss_of_a_key_is_refused_and_a_cache_buster_is_not() {
    let mut network = Network::init();
    network.start([0]);
    let client = network.clients[0];
    client.get("/v1/commits?finalty=certified").assert_error(400, "write finality");
    client.get("/v1/certified?form=3").assert_error(400, "write from");
    client.get("/v1/changes?From=3").assert_error(400, "write from");
    client.post("/v1/transactions?wiat=ordered", b"a").assert_error(400, "write wait");
    client.post("/v1/batches?wait=never", &batch(["a"])).assert_error(400, "the query is wrong");
    assert_eq!(client.status()["mempool"]["transactions"], 0);
    assert_eq!(client.get("/v1/commits?_=1&t=2&nocache&finality=certified").status, 200);
}

#[test]
fn tail_with_a_genesis_prints_nothing_that_is_forged() {
    let network = Network::running();
    let member = network.clients[0];
    member.order("pay alice");
    network.seal(0, "sealed");
    network.settled_log();
    let forger = liar(member, "alice", "chuck").url();
    network.refuses(&format!("tail --genesis genesis.toml --node {forger}"), "not those that were certified");
    let printed = network.operate(&format!("tail --genesis genesis.toml --node {forger} --node {}", member.url()));
    assert_eq!(printed, "0.0  \"pay alice\"\n1.0  \"sealed\"  (sealed)\n");
    let as_json = |options: &str| network.operate(&format!("tail --json --from 1 --node {} {options}", member.url()));
    assert_eq!(as_json("--genesis genesis.toml"), as_json(""));
    let unchecked = rorqual(&["tail", "--certified", "--node", &forger], b"");
    assert!(String::from_utf8(unchecked.stderr).unwrap().contains("no certificate is checked"));
    Network::init().refuses(&format!("tail --genesis genesis.toml --node {}", member.url()), "another network");
}

#[test]
fn tail_never_splices_two_logs() {
    let mut first = Network::running();
    let second = Network::running();
    let [one, other] = [&first, &second].map(|network| network.clients[0]);
    one.order("of the first");
    ["a", "of the second"].into_iter().for_each(|text| drop(other.order(text)));
    fails(&["tail", "--node", &one.url(), "--node", &other.url()], b"", "another network");

    // It goes on showing the first network's status.
    let status = one.get("/v1/status").body;
    let is_second = Arc::new(AtomicBool::new(false));
    let switch = Arc::clone(&is_second);
    let splicer = serve(move |asked, mut reader| {
        if asked.path == "/v1/status" {
            return reader.write_all(&[b"HTTP/1.0 200 OK\r\n\r\n", &status[..]].concat()).ok();
        }
        relay(if is_second.load(Ordering::Relaxed) { other } else { one }, &asked, |bytes| reader.write_all(bytes).ok())
    });
    let mut tail = first.spawn(&format!("tail --follow --node {}", splicer.url()), "tail");
    eventually(|| first.read("tail").contains("of the first"));
    switch.store(true, Ordering::Relaxed);
    first.kill([0]);
    assert!(!tail.await_exit().success());
    assert!(first.read("tail").contains("does not follow") && !first.read("tail").contains("of the second"));
}

#[test]
fn tail_reads_on_past_a_node_that_is_behind_or_else_says_so() {
    let mut network = Network::running();
    let api = Client(free_address());
    let _follower = network.follow("f", api, &network.clients[3..], "");
    network.clients[0].order("early");
    eventually(|| api.count("commits") == 1);
    network.kill([3]);
    network.clients[0].order("late");
    eventually(|| !api.is_ready());
    let printed = network.operate(&format!("tail --node {} --node {}", api.url(), network.clients[0].url()));
    assert!(printed.contains("early") && printed.contains("late"), "{printed}");
    let alone = rorqual(&["tail", "--node", &api.url()], b"");
    assert!(String::from_utf8_lossy(&alone.stderr).contains("its log may be behind"));
}

#[test]
fn a_nodes_escape_codes_never_reach_the_terminal() {
    const CODES: &str = "\u{1b}]0;owned\u{7}\u{9b}2J\n\u{202e}";
    let network = Network::running();
    let api = Client(free_address());
    let mut status = network.clients[0].status();
    status["state"] = CODES.into();
    let mut broken = status.clone();
    broken["members"][0]["late"] = json!({ "since_ms": 0, "term": 0, "round": 0, "evidence": CODES });
    for (code, body) in
        [(200, status), (200, broken), (400, json!({ "error": CODES })), (200, json!({ "version": CODES }))]
    {
        let node = serve(move |_, mut reader| write!(reader, "HTTP/1.0 {code} X\r\n\r\n{body}").ok());
        let follower =
            network.spawn(&format!("follow f --genesis genesis.toml --api {} --node {}", api.0, node.url()), "f.log");
        let mut said = String::new();
        for command in
            ["status", "status --json", "tail", "submit --patience 1ms", "join node-0 --genesis genesis.toml"]
        {
            let output = network.command(&format!("{command} --node {}", node.url())).output().unwrap();
            said.extend([output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap()));
        }
        eventually(|| network.read("f.log").contains(&node.url()));
        drop(follower);
        said += &network.read("f.log");
        assert!(!said.contains(['\u{1b}', '\u{7}', '\u{9b}', '\u{202e}']), "{said:?}");
    }
    assert!(network.read("f.log").contains("owned"));
}

#[test]
fn submit_counts_equal_lines_once() {
    let network = Network::running();
    let url = network.clients[0].url();
    assert_eq!(succeeds(&["submit", "--node", &url], b"a\na\na\n"), "1 transaction ordered\n");
    let counts: Value = serde_json::from_str(&succeeds(&["submit", "--json", "--node", &url], b"b\nc\nb\n")).unwrap();
    assert_eq!(counts, json!({ "ordered": 2, "repeats": 1 }));
}

#[test]
#[cfg(target_os = "linux")]
#[ignore = "needs the examples, which .ci/run builds"]
fn a_clock_that_is_a_month_ahead_deletes_nothing() {
    let network = Network::running();
    let api = Client(free_address());
    fs::create_dir(network.path("f")).unwrap();
    fs::write(network.path("f/config.toml"), "version = 1\n[retention]\nage = '7days'").unwrap();
    let mut follow = network.with_faults();
    follow.args([
        "follow",
        &network.file("f"),
        "--genesis",
        &network.file("genesis.toml"),
        "--api",
        &api.0.to_string(),
    ]);
    let _follower =
        Process(follow.args(["--node", &network.clients[0].url()]).stderr(network.log_file("f.log")).spawn().unwrap());
    eventually(|| api.is_ready());
    // The store looks at its retention after each commit.
    for count in 1..=6 {
        network.clients[0].order(format!("{count}"));
        eventually(|| api.count("commits") == count);
        fs::write(network.path("clock-ahead"), "").unwrap();
    }
    assert_eq!(api.commits(0).len(), 6);
    assert!(network.read("f.log").contains("commits are deleted once they are 7days old"));
}

#[test]
fn a_flipped_bit_in_the_index_of_openings_or_of_their_proofs_is_damage() {
    let network = Network::running();
    network.seal(0, "sealed");
    for (member, name) in [(0, "openings"), (1, "vouchers")] {
        let client = network.clients[member];
        let path = network.folder(member).join(format!("data/{name}-0000000000.idx"));
        let read = || client.with("Accept: application/vnd.rorqual.certified.v2").get("/v1/certified?follow=false");
        eventually(|| read().body.windows(6).filter(|bytes| bytes == b"sealed").count() == 2);
        let flipped = fs::read(&path).unwrap()[70] ^ 1;
        File::options().write(true).open(&path).unwrap().write_all_at(&[flipped], 70).unwrap();
        read().assert_error(500, &format!("{name}-0000000000.idx"));
        assert_eq!(client.metric("rorqual_store_damaged"), Some(1.0));
        eventually(|| network.log(member).contains("a read has met damage"));
    }
    network.clients[0].get("/v1/commits").assert_error(500, "is damaged at offset 64");
}

#[test]
fn a_follower_deletes_what_lies_before_a_gap_and_nothing_else() {
    let network = Network::running();
    let api = Client(free_address());
    let order = |range: std::ops::Range<u8>| range.for_each(|byte| drop(network.clients[0].order(vec![byte; 500_000])));
    let stored = || {
        fs::read_dir(network.path("f/data"))
            .unwrap()
            .flatten()
            .flat_map(|it| it.metadata())
            .map(|it| it.len())
            .sum::<u64>()
    };
    order(0..10);
    for from in ["", "--from 5"] {
        let _follower = network.follow("f", api, &network.clients, from);
        eventually(|| api.is_ready());
        assert!(api.commits(0).len() == 10 && stored() > 5_000_000);
    }
    order(10..13);
    let _follower = network.follow("f", api, &network.clients, "--from 12");
    eventually(|| api.count("commits") == 13 && stored() < 3_000_000);
    api.get("/v1/commits?from=9").assert_error(410, "starts at 12");
    assert_eq!(api.commits(12), network.clients[0].commits(12));
    assert!(
        network.read("f.log").contains("--from 5 changes nothing")
            && network.read("f.log").contains("0 to 9 are deleted")
    );
}

#[test]
fn a_kept_transaction_has_a_place_and_a_proof_beyond_the_duplicate_window() {
    let network = Network::init();
    network.edit_genesis("duplicate_window = 1048576", "duplicate_window = 8");
    let network = network.start_all();
    let api = Client(free_address());
    let _follower = network.follow("f", api, &network.clients, "");
    let id = network.clients[0].order("old")["id"].as_str().unwrap().to_owned();
    (0..30).for_each(|nth| drop(network.clients[0].order(format!("{nth}"))));
    eventually(|| api.count("commits") == 31);
    for node in [network.clients[0], api] {
        node.get(&format!("/v1/transactions/{id}")).assert_error(404, "?commit=");
        let place = node.get(&format!("/v1/transactions/{id}?commit=0")).json();
        assert_eq!(place, json!({ "status": "certified", "commit": 0, "position": 0 }));
        for path in [format!("/v1/transactions/{id}/proof?commit=0"), "/v1/commits/0/transactions/0/proof".into()] {
            let proof = node.get(&path);
            assert_eq!(proof.json()["id"], id);
            assert!(
                succeeds(&["verify", "--genesis", &network.file("genesis.toml"), "-"], &proof.body)
                    .starts_with("valid")
            );
        }
        node.get(&format!("/v1/transactions/{id}/proof?commit=1")).assert_error(404, "not in commit 1");
        node.get("/v1/commits/0/transactions/1/proof").assert_error(404, "has 1 transactions");
        node.get("/v1/commits/31/transactions/0/proof").assert_error(404, "the log has 31");
    }
}
