use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::process::Command;

use crate::client::*;
use crate::harness::*;

fn first_journal(network: &Network, index: usize) -> PathBuf {
    network.folder(index).join("data/journal-0000000000.log")
}

fn order_some(network: &Network, label: &str) {
    (0..10).for_each(|number| drop(network.clients[number % 4].order(format!("{label} {number}"))));
}

#[test]
fn a_member_finds_its_way_back_from_a_lost_a_stale_and_a_cut_store() {
    let mut network = Network::running();
    let data = network.folder(3).join("data");
    let backup = network.path("backup");
    let journal = first_journal(&network, 3);
    order_some(&network, "start");
    network.kill([3]);
    assert!(Command::new("cp").arg("-R").args([&data, &backup]).status().unwrap().success());
    network.start([3]);
    network.await_ready([3]);

    let losses: [&dyn Fn(); 3] = [
        &|| fs::remove_dir_all(&data).and_then(|()| fs::rename(&backup, &data)).unwrap(),
        &|| fs::remove_dir_all(&data).unwrap(),
        &|| {
            File::options()
                .write(true)
                .open(&journal)
                .and_then(|file| {
                    file.set_len(fs::read(&journal)?.iter().rposition(|byte| *byte != 0).unwrap() as u64 - 3000)
                })
                .unwrap()
        },
    ];
    for (nth, lose) in losses.iter().enumerate() {
        order_some(&network, &format!("before {nth}"));
        let log = network.settled_log();
        network.kill([3]);
        lose();
        network.start([3]);
        eventually(|| network.log(3).matches("recovered from the loss").count() == nth + 1);
        network.await_ready([3]);
        assert_eq!(network.settled_log(), log);
    }
    network.kill([0]);
    network.clients[3].order("with the recovered member in the quorum");
}

#[test]
fn damage_in_the_middle_is_named_and_the_member_does_not_start() {
    let mut network = Network::running();
    order_some(&network, "some");
    network.kill([0]);
    let journal = first_journal(&network, 0);
    let at = fs::read(&journal).unwrap().windows(6).position(|bytes| bytes == b"some 4").unwrap();
    File::options().write(true).open(&journal).unwrap().write_all_at(b"SOME", at as u64).unwrap();
    fails(&["run", network.folder(0).to_str().unwrap()], b"", "journal-0000000000.log\" is damaged at offset");
}

/// A limit on the size of its files stands in for a full disk.
#[test]
fn a_failed_write_stops_the_member_and_breaks_no_promise() {
    let mut network = Network::init();
    let mut limited = Command::new("sh");
    limited.args(["-c", r#"trap '' XFSZ; ulimit -f 2000; exec "$@""#, "sh", RORQUAL]);
    network.start_with(0, limited, &[]);
    network.start(1..4);
    let load = Load::start(&network.clients[..1], 2000);
    let member = &mut network.members[0].as_mut().unwrap().0;
    eventually(|| member.try_wait().unwrap().is_some());
    assert_eq!(member.wait().unwrap().code(), Some(1));
    assert!(network.log(0).contains("can no longer keep its promises: cannot write"));

    let promised = load.stop();
    network.start([0]);
    assert_each_once(&network.settled_log(), &promised);
}

#[test]
fn retention_answers_410_and_a_latecomer_starts_its_log_later() {
    let mut network = Network::init().with_short_memory();
    for index in 0..4 {
        edit(&network.folder(index).join("config.toml"), r#"# size = "100GiB""#, r#"size = "4MiB""#);
    }
    network.start(0..3);
    let client = network.clients[0];
    let latecomer = network.clients[3];
    let transaction = |number: u32| format!("{number:>32000}").repeat(3);
    let mut number = 0;
    eventually(|| {
        client.order(transaction(number));
        number += 1;
        network.clients[..3].iter().all(|client| client.count("first_commit") > 5)
    });
    client.get("/v1/commits?from=0").assert_error(410, "pruned");
    fails(&["tail", "--from", "0", "--node", &client.url()], b"", "410");

    network.start([3]);
    network.await_ready([3]);
    let commit = latecomer.order("late")["commit"].as_u64().unwrap();
    eventually(|| client.count("commits") > commit);
    assert_eq!(latecomer.commits(commit), client.commits(commit));
    latecomer.get("/v1/commits?from=0").assert_error(410, "pruned");
    assert_eq!(latecomer.order(transaction(0))["commit"], 0);
}
