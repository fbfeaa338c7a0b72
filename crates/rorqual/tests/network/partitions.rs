//! Faults are routes that drop packets, so no connection is told of them.

use std::process::Command;
use std::thread;
use std::time::Duration;

use crate::client::*;
use crate::harness::*;
use crate::namespaces::Namespaces;

#[test]
#[ignore = "needs root and iproute2"]
fn one_log_through_partitions_and_one_way_loss() {
    let spaces = Namespaces::new("partitions", 4);
    let mut network = Network::init();
    for index in 0..4 {
        let old = format!("127.0.0.1:{}", network.base_port + 10 * index as u16);
        let new = format!("10.0.0.{}:7000", index + 1);
        network.edit_genesis(&old, &new);
        edit(&network.folder(index).join("config.toml"), &old, &new);
    }
    for index in 0..4 {
        let mut command = Command::new("ip");
        command.args(["netns", "exec", &spaces.name(index), RORQUAL]);
        network.start_with(index, command, &[]);
        spaces.relay(network.clients[index].0, index, network.clients[index].0);
    }
    network.await_ready(0..4);
    let clients = &network.clients;
    let mut shown = Vec::new();
    let load = Load::start(clients, 20);
    let mut order_everywhere = |label: &str| {
        for (index, client) in clients.iter().enumerate() {
            shown.push(client.commits(0));
            client.order(format!("{label} {index}"));
        }
    };
    let await_no_quorum = |index: usize| eventually(|| clients[index].status()["state"] == "no_quorum");

    for (label, from, to, both_ways) in [
        ("halves", &[0, 1][..], &[2, 3][..], true),
        ("alone", &[3], &[0, 1, 2], true),
        ("mute", &[0], &[1, 2, 3], false),
    ] {
        let set_loss = |is_lost| {
            spaces.set_loss(from, to, is_lost);
            both_ways.then(|| spaces.set_loss(to, from, is_lost));
        };
        set_loss(true);
        await_no_quorum(from[0]);
        let stuck_at = clients[from[0]].count("certified_commits");
        if to.len() == 3 {
            clients[to[0]].order(format!("while {label}"));
        } else {
            await_no_quorum(to[0]);
        }
        assert_eq!(clients[from[0]].count("certified_commits"), stuck_at);
        set_loss(false);
        order_everywhere(label);
    }

    // One pair stays cut while the others' links lose packets in bursts.
    spaces.set_loss(&[1], &[2], true);
    for burst in 0..30 {
        let from = [[0, 3][burst % 2]];
        let to = [1 + burst / 2 % 2];
        spaces.set_loss(&from, &to, true);
        thread::sleep(Duration::from_millis(100));
        spaces.set_loss(&from, &to, false);
    }
    order_everywhere("lossy");
    spaces.set_loss(&[1], &[2], false);

    let promised = load.stop();
    let log = network.settled_log();
    assert!(shown.iter().all(|shown| log.starts_with(shown)));
    assert_each_once(&log, &promised);
    assert_eq!(clients[0].count("term"), 0);
}
