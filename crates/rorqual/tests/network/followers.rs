//! Nodes with no vote.

use std::fs;

use rustix::process::Signal;

use crate::client::*;
use crate::harness::*;
use crate::liar::liar;

fn line(folder: &str, api: Client, nodes: &[Client]) -> String {
    let nodes: String = nodes.iter().map(|node| format!(" --node {}", node.url())).collect();
    format!("follow {folder} --genesis genesis.toml --api {}{nodes}", api.0)
}

fn follow(network: &Network, line: &str, api: Client) -> Process {
    let process = network.spawn(line, "follower.log");
    eventually(|| api.is_up());
    process
}

#[track_caller]
fn assert_reaches(follower: Client, log: &[serde_json::Value]) {
    eventually(|| follower.count("commits") >= log.len() as u64);
    assert!(follower.commits(0) == log);
}

#[test]
fn a_follower_serves_the_same_log_through_kills_and_a_change_of_members() {
    let (mut network, api, second_api) = (Network::running(), Client(free_address()), Client(free_address()));
    let (first, load) = (line("first", api, &network.clients), Load::start(&network.clients, 20));
    let mut follower = follow(&network, &first, api);
    let _second = follow(&network, &(line("second", second_api, &[api]) + " --trust-openings"), second_api);
    for round in 0..3 {
        network.seal(1, &format!("sealed {round}"));
        drop(follower);
        follower = follow(&network, &first, api);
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
    let _follower = follow(&network, &first, api);
    assert_reaches(api, &log);
    network.assert_proves(api, &last["id"]);
}

#[test]
fn a_follower_takes_nothing_that_is_forged() {
    let (network, api) = (Network::running(), Client(free_address()));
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
        let _follower = follow(&network, &line(&format!("f{nth}"), api, &[liar, members[1], members[2]]), api);
        assert_reaches(api, &log);
        assert!(fs::read_to_string(network.path("follower.log")).unwrap().contains(cause));
    }
    network.refuses(&line("alone", api, &[lies[0].0]), lies[0].1);
    network.refuses(&line("one-word", api, &[members[0], members[0]]), "--trust-openings");
    network.refuses(&line("node-0", api, members), "a member's folder");
    Network::init().refuses(&line("stranger", api, members), "does not follow this genesis");
}

#[test]
fn a_follower_prunes_and_one_that_comes_too_late_is_told_where_to_start() {
    let (network, api, late_api) = (Network::running(), Client(free_address()), Client(free_address()));
    fs::create_dir(network.path("small")).unwrap();
    fs::write(network.path("small/config.toml"), "version = 1\n[retention]\nsize = \"2MiB\"\n").unwrap();
    let _follower = follow(&network, &line("small", api, &network.clients), api);
    (0..12).for_each(|byte| drop(network.clients[0].order(vec![byte; 600_000])));
    eventually(|| api.count("commits") == 12 && api.count("first_commit") > 0);

    network.refuses(&line("late", late_api, &[api]), "--from");
    let _late = follow(&network, &(line("late", late_api, &[api]) + " --from 11"), late_api);
    eventually(|| late_api.count("commits") == 12);
    assert_eq!(late_api.commits(11), network.clients[0].commits(11));
    late_api.get("/v1/commits?from=10").assert_error(410, "starts at 11");
}
