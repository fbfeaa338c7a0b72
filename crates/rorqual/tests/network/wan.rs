//! Real members on the links of `bench --mbit`.

#[path = "../../src/commands/bench/links/mod.rs"]
mod links;

use std::process::Command;
use std::time::Duration;
use std::{fs, thread};

use crate::client::*;
use crate::harness::*;
use links::Links;

#[test]
#[ignore = "needs root, iproute2 and the mainnet sample"]
fn the_mainnet_sample_is_ordered_once_over_links_with_a_delay_and_a_rate() {
    let sample =
        fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/../../../shared/data/mainnet-txs.hex")).unwrap();
    let sent: Vec<_> = sample.lines().map(|line| hex::decode(line.trim_start_matches("0x")).unwrap()).collect();
    assert_eq!(sent.len(), 1421);

    let links = Links::start(&[50.0; 4], Duration::from_millis(50), "cubic").unwrap();
    let mut network = Network::init();
    for index in 0..4 {
        let old = format!("127.0.0.1:{}", network.base_port + 10 * index as u16);
        let new = format!("{}:7000", links::address(index));
        network.edit_genesis(&old, &new);
        edit(&network.folder(index).join("config.toml"), &old, &new);
    }
    for (index, namespace) in links.namespaces.iter().enumerate() {
        namespace.run(|| network.start_with(index, Command::new(RORQUAL), &[])).unwrap();
    }
    let hosts = || links.namespaces.iter().zip(&network.clients);
    hosts().for_each(|(namespace, client)| namespace.run(|| eventually(|| client.is_ready())).unwrap());

    thread::scope(|scope| {
        for ((namespace, client), part) in hosts().zip(sent.chunks(sent.len().div_ceil(4))) {
            scope.spawn(|| namespace.run(|| submit(*client, part)).unwrap());
        }
    });
    let read_log = |client: &Client| {
        eventually(|| transactions(&client.commits(0)).len() >= sent.len());
        client.commits(0)
    };
    let logs: Vec<_> = hosts().map(|(namespace, client)| namespace.run(|| read_log(client)).unwrap()).collect();
    assert!(logs.iter().all(|log| *log == logs[0]), "the logs differ");
    assert_eq!(transactions(&logs[0]).len(), sent.len());
    assert_each_once(&logs[0], &sent);
}

fn submit(client: Client, part: &[Vec<u8>]) {
    for body in part.chunks(16).map(batch) {
        eventually(|| {
            let answer = client.post("/v1/batches", &body);
            assert!(matches!(answer.status, 202 | 429), "{}", answer.json());
            answer.status == 202
        });
    }
}
