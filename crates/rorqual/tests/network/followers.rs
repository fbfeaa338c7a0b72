//! Nodes with no vote.

use std::fs;

use rustix::process::Signal;

use crate::client::*;
use crate::harness::*;
use crate::operators::follow_line as line;
use crate::relays::{liar, older};

#[track_caller]
fn assert_reaches(follower: Client, log: &[serde_json::Value]) {
    eventually(|| follower.count("commits") >= log.len() as u64);
    assert!(follower.commits(0) == log);
}

#[test]
fn a_follower_serves_the_same_log_through_kills_and_a_change_of_members() {
    let mut network = Network::running();
    let api = Client(free_address());
    let second_api = Client(free_address());
    let load = Load::start(&network.clients, 20);
    let mut follower = network.follow("first", api, &network.clients, "");
    let _second = network.follow("second", second_api, &[api], "");
    for round in 0..3 {
        network.seal(1, &format!("sealed {round}"));
        drop(follower);
        follower = network.follow("first", api, &network.clients, "");
    }
    network.change("--remove 0", &[1, 2, 3]);
    network.await_leaving(0);
    network.seal(1, "sealed after");
    let last = network.clients[2].order("last");
    load.stop();
    let log = network.settled_log();
    for follower in [api, second_api] {
        assert_reaches(follower, &log);
        network.assert_proves(follower, &last["id"]);
    }

    api.post("/v1/transactions", b"no").assert_error(403, "follower");
    api.post("/v1/batches", &batch(["no"])).assert_error(403, "follower");
    assert!(succeeds(&["status", "--node", &api.url()], b"").starts_with("follower following"));
    assert!(succeeds(&["tail", "--node", &api.url()], b"").contains("\"sealed after\"  (sealed)"));
    assert!(String::from_utf8(api.get("/metrics").body).unwrap().contains("rorqual_era 1\n"));

    network.kill(1..4);
    eventually(|| !api.is_ready());
    follower.signal(Signal::TERM);
    assert!(follower.await_exit().success());
    let _follower = network.follow("first", api, &network.clients, "");
    assert_reaches(api, &log);
    network.assert_proves(api, &last["id"]);
}

#[test]
fn a_follower_takes_nothing_that_is_forged() {
    let network = Network::running();
    let api = Client(free_address());
    let members = &network.clients;
    members[0].order("pay alice");
    network.seal(0, "pay carol");
    let log = network.settled_log();
    let time = log[0]["timestamp_ms"].as_u64().unwrap();
    let lies = [
        (liar(members[0], "alice", "chuck"), "not those that were certified"),
        (liar(members[0], time.to_le_bytes(), (time + 1).to_le_bytes()), "do not lead to the certified one"),
        (liar(members[0], "carol", "chuck"), "open to something else"),
    ];
    for (nth, (liar, cause)) in lies.into_iter().enumerate() {
        let _follower = network.follow(&format!("f{nth}"), api, &[liar, members[1]], "");
        assert_reaches(api, &log);
        eventually(|| network.read(&format!("f{nth}.log")).contains(cause));
    }
    network.refuses(&line("alone", api, &[lies[0].0]), lies[0].1);
    network.refuses(&line("node-0", api, members), "a member's folder");
    Network::init().refuses(&line("stranger", api, members), "does not follow this genesis");
}

#[test]
fn a_bare_marker_ends_no_follower_with_one_node_under_any_broadcast() {
    for options in [&[][..], &["--broadcast", "pull"], &["--without-tee", "1"]] {
        let network = Network::init_with(options).start_all();
        let api = Client(free_address());
        let second_api = Client(free_address());
        let _first = network.follow("first", api, &network.clients[3..], "");
        let _second = network.follow("second", second_api, &[api], "");
        network.clients[0].order(b"rorqual-sealed\0\x01");
        network.clients[0].order("after");
        assert_reaches(second_api, &network.settled_log());
    }
}

#[test]
fn a_follower_of_older_members_needs_two_for_an_opening_and_waits_with_one() {
    let network = Network::running();
    let api = Client(free_address());
    network.seal(0, "sealed");
    let nodes = [0, 1].map(|index| older(network.clients[index]));
    let alone = network.follow("f", api, &nodes[..1], "");
    eventually(|| api.status()["state"] == "cut_off");
    api.get("/readyz").assert_error(503, "name more members");
    drop(alone);
    let _with_two = network.follow("f", api, &nodes, "");
    assert_reaches(api, &network.settled_log());
}

#[test]
fn a_node_that_withholds_a_proof_does_not_keep_it_from_a_followers_follower() {
    let network = Network::running();
    let api = Client(free_address());
    let second_api = Client(free_address());
    let _first = network.follow("first", api, &[older(network.clients[0]), network.clients[1]], "");
    let _second = network.follow("second", second_api, &[api], "");
    eventually(|| api.is_ready());
    network.seal(0, "sealed");
    assert_reaches(second_api, &network.settled_log());
}

#[test]
fn a_node_that_has_lied_is_not_waited_on_for_a_proof() {
    let network = Network::running();
    let api = Client(free_address());
    network.clients[0].order("truth");
    network.seal(0, "sealed");
    let nodes = [liar(network.clients[2], "truth", "a lie"), older(network.clients[0]), older(network.clients[1])];
    let _follower = network.follow("f", api, &nodes, "");
    assert_reaches(api, &network.settled_log());
}

#[test]
fn a_follower_prunes_and_one_that_comes_too_late_is_told_where_to_start() {
    let network = Network::running();
    let api = Client(free_address());
    let late_api = Client(free_address());
    fs::create_dir(network.path("small")).unwrap();
    fs::write(network.path("small/config.toml"), "version = 1\n[retention]\nsize = \"2MiB\"\n").unwrap();
    let _follower = network.follow("small", api, &network.clients, "");
    (0..12).for_each(|byte| drop(network.clients[0].order(vec![byte; 600_000])));
    eventually(|| api.count("commits") == 12 && api.count("first_commit") > 0);

    network.refuses(&line("late", late_api, &[api]), "--from");
    let _late = network.follow("late", late_api, &[api], "--from 11");
    eventually(|| late_api.count("commits") == 12);
    assert_eq!(late_api.commits(11), network.clients[0].commits(11));
    late_api.get("/v1/commits?from=10").assert_error(410, "starts at 11");
}
