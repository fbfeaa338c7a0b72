//! Ready means that a node can keep its promises, now.

use std::fs;
use std::process::Command;

use rustix::process::Signal;

use crate::client::*;
use crate::harness::*;
use crate::relays::{dawdler, older};

/// It must show in all four places.
#[track_caller]
fn assert_problem(network: &Network, node: Client, log: &str, code: &str) {
    eventually(|| node.status()["state"] == code);
    eventually(|| network.read(log).contains(&format!("not ready ({code})")));
    eventually(|| node.metric(&format!("rorqual_problem{{code=\"{code}\"}}")) == Some(1.0));
    assert_eq!((node.get("/readyz").status, node.get("/healthz").status), (503, 200));
    assert_eq!(node.metric("rorqual_ready"), Some(0.0));
    assert!(succeeds(&["status", "--node", &node.url()], b"").contains("PROBLEM"));
}

#[test]
#[cfg(target_os = "linux")]
#[ignore = "needs the examples, which .ci/run builds"]
fn a_hung_sync_shows_and_promises_nothing_and_does_not_hold_up_a_stop() {
    let mut network = Network::init();
    network.start_with(0, network.with_faults(), &[]);
    network.start(1..4);
    network.await_ready(0..4);
    let client = network.clients[0];
    for is_stopped in [false, true] {
        fs::write(network.path("hung-sync"), "").unwrap();
        client.post("/v1/transactions", &[is_stopped.into()]).assert_error(503, "its disk has not answered");
        assert_problem(&network, client, "0.log", "disk_hung");
        network.clients[1].order(format!("elsewhere {is_stopped}"));
        if is_stopped {
            network.members[0].as_ref().unwrap().signal(Signal::TERM);
            return network.await_leaving(0);
        }
        fs::remove_file(network.path("hung-sync")).unwrap();
        network.await_ready([0]);
        client.order("after");
    }
}

#[test]
fn a_member_whose_store_is_taken_away_promises_nothing_more() {
    let network = Network::running();
    fs::remove_dir_all(network.folder(0).join("data")).unwrap();
    fs::remove_file(network.folder(1).join("data/journal-0000000000.log")).unwrap();
    for (client, log) in network.clients.iter().zip(["0.log", "1.log"]) {
        assert_problem(&network, *client, log, "disk_lost");
        client.post("/v1/transactions", b"lost").assert_error(503, "cannot promise");
    }
}

#[test]
fn a_member_that_no_peer_can_reach_says_so() {
    let mut network = Network::init();
    network.start([0]);
    let detour = [format!("--dial=0={}", free_address())];
    (1..4).for_each(|index| network.start_with(index, Command::new(RORQUAL), &detour));
    assert_problem(&network, network.clients[0], "0.log", "unheard");
}

#[test]
fn a_stalled_chain_shows_although_every_link_is_up_and_the_log_says_what_is_awaited() {
    let mut network = Network::init();
    network.start_with(0, Command::new(RORQUAL), &["--log-level=debug".into()]);
    network.start([1]);
    let nowhere = [format!("--enclave=unix:{}", network.file("absent")), "--log-level=error".into()];
    (2..4).for_each(|index| network.start_with(index, Command::new(RORQUAL), &nowhere));
    network.await_ready([0]);
    assert_eq!(network.clients[0].post("/v1/transactions", b"stuck").status, 202);
    assert_problem(&network, network.clients[0], "0.log", "stalled");
    eventually(|| {
        network.log(0).lines().any(|line| line.contains("DEBUG") && line.contains("lacks those of members 2, 3"))
    });
    assert!(!network.log(1).contains("DEBUG") && network.log(2).is_empty());
}

#[test]
fn two_processes_with_one_key_are_named_by_themselves_and_by_their_peers() {
    let network = Network::running();
    let twin = network.path("twin");
    let port = free_base_port();
    fs::create_dir(&twin).unwrap();
    for name in ["key.toml", "genesis.toml"] {
        fs::copy(network.folder(3).join(name), twin.join(name)).unwrap();
    }
    fs::write(twin.join("config.toml"), format!("version = 1\npeer_listen = {port}\napi_listen = {}", port + 1))
        .unwrap();
    let process = network.spawn("run twin", "twin.log");
    assert_problem(&network, network.clients[3], "3.log", "duplicate_key");
    eventually(|| network.read("twin.log").contains("another process runs with this member's key"));
    eventually(|| network.log(0).contains("two processes run with member 3's key"));
    assert_eq!(network.clients[0].metric("rorqual_member_duplicated{member=\"3\"}"), Some(1.0));
    drop(process);
    eventually(|| network.clients[3].status()["state"] != "duplicate_key");
}

#[test]
fn a_newcomer_answers_probes_before_it_has_a_seat() {
    let mut network = Network::running();
    let index = network.newcomer();
    let client = network.clients[index];
    eventually(|| client.is_up());
    assert_eq!((client.get("/healthz").status, &client.status()["state"]), (200, &"awaiting_seat".into()));
    client.get("/readyz").assert_error(503, "no seat");
    assert_eq!(client.metric("rorqual_problem{code=\"awaiting_seat\"}"), Some(1.0));
    network.change(&format!("--add node-{index}/card.toml"), &[0, 1, 2]);
    network.await_ready([index]);
}

#[test]
fn a_follower_is_ready_only_while_it_knows_that_it_has_the_whole_log() {
    let mut network = Network::running();
    let api = Client(free_address());
    (0..200).for_each(|nth| drop(network.clients[0].order(format!("{nth}"))));
    let slow = network.follow("f", api, &[dawdler(network.clients[0])], "");
    assert_problem(&network, api, "f.log", "catching_up");
    eventually(|| api.status()["lag_commits"].as_u64() > Some(100));
    assert!(api.metric("rorqual_lag_commits").unwrap() > 100.0);
    drop(slow);

    let second_api = Client(free_address());
    let _first = network.follow("f", api, &[network.clients[0], second_api], "");
    let _second = network.follow("g", second_api, &[api], "");
    let older_api = Client(free_address());
    let _of_older = network.follow("h", older_api, &[older(network.clients[0])], "");
    eventually(|| api.is_ready() && second_api.is_ready() && older_api.is_ready());
    assert_eq!((second_api.count("commits"), second_api.count("lag_commits")), (200, 0));

    // Its member still answers, but can no longer know that the log has not grown. Nor can the two followers tell
    // each other so.
    network.kill(1..4);
    assert_problem(&network, api, "f.log", "stale");
    assert_problem(&network, second_api, "g.log", "stale");
}

/// Runs the program in a mount namespace of its own, after `script`, in which `$0` is the member's folder.
#[cfg(target_os = "linux")]
fn after_mounting(network: &Network, index: usize, script: &str) -> Command {
    let mut command = Command::new("unshare");
    command.args(["--mount", "sh", "-ec", &format!("{script}; exec \"$@\"")]).arg(network.folder(index)).arg(RORQUAL);
    command
}

#[test]
#[cfg(target_os = "linux")]
#[ignore = "needs root"]
fn members_whose_folders_are_read_only_go_through_changes_and_restarts() {
    const READ_ONLY: &str =
        r#"mount --bind "$0" "$0"; mount --bind "$0/data" "$0/data"; mount -o remount,bind,ro "$0""#;
    let mut network = Network::init();
    let start = |network: &mut Network, indices: std::ops::Range<usize>| {
        indices.clone().for_each(|index| network.start_with(index, after_mounting(network, index, READ_ONLY), &[]));
        network.await_ready(indices);
    };
    start(&mut network, 0..4);
    network.change("--remove 3", &[0, 1, 2]);
    network.await_leaving(3);
    assert!(
        !network.folder(0).join("changes.json").exists() && network.folder(3).join("data/left-after-era-0").exists()
    );
    network.kill(0..3);
    start(&mut network, 0..3);
    network.change("--weight 0=2", &[0, 1, 2]);
    network.clients[1].order("in era 2");

    network.kill([0]);
    let all_read_only = after_mounting(&network, 0, r#"mount --bind -o ro "$0" "$0""#);
    network.start_with(0, all_read_only, &[]);
    assert!(!network.members[0].take().unwrap().await_exit().success());
    assert!(network.log(0).contains("must be able to read and write its data folder"));
}

#[test]
#[cfg(target_os = "linux")]
#[ignore = "needs root"]
fn a_disk_that_is_nearly_full_shows_before_a_write_fails() {
    let mut network = Network::init();
    let script = r#"mv "$0/data" "$0/first"; mkdir "$0/data"; mount -t tmpfs -o size=100m none "$0/data"; cp "$0"/first/* "$0/data""#;
    network.start_with(0, after_mounting(&network, 0, script), &[]);
    network.start(1..4);
    network.await_ready(0..4);
    let client = network.clients[0];
    let id = network.members[0].as_ref().unwrap().0.id();
    let filler = format!("/proc/{id}/root{}/data/filler", network.folder(0).display());
    fs::write(&filler, vec![0; 96 << 20]).unwrap();
    assert_problem(&network, client, "0.log", "disk_full");
    client.post("/v1/transactions", b"no room").assert_error(503, "MiB free");
    fs::remove_file(filler).unwrap();
    network.await_ready([0]);
    client.order("room");
}
