//! Every broadcast under both orders, with four real members.

use std::{fs, thread};

use crate::client::*;
use crate::harness::*;

/// The options, and which members then have an enclave.
const BROADCASTS: [([&str; 2], [bool; 4]); 7] = [
    (["--broadcast", "rorqual"], [true; 4]),
    (["--broadcast", "pull"], [false; 4]),
    (["--broadcast", "bracha"], [false; 4]),
    (["--broadcast", "avid"], [false; 4]),
    (["--without-tee", "1"], [true, true, true, false]),
    (["--without-tee", "2"], [true, true, false, false]),
    (["--without-tee", "4"], [false; 4]),
];

fn in_every_design(test: impl Fn(&mut Network)) {
    for (([option, value], enclaves), order) in
        BROADCASTS.into_iter().flat_map(|it| [(it, "pipelined"), (it, "bullshark")])
    {
        println!("{option} {value} --order {order}");
        let mut network = Network::init_with(&[option, value, "--order", order]).start_all();
        for (client, has_enclave) in network.clients.iter().zip(enclaves) {
            let status = client.status();
            assert_eq!(status["enclave"], if has_enclave { "software" } else { "none" });
            assert_eq!(status["broadcast"], if option == "--broadcast" { value } else { "rorqual" });
            assert_eq!(status["order"], order);
        }
        test(&mut network);
    }
}

#[test]
fn all_members_are_killed_at_once_under_load_and_lose_nothing() {
    in_every_design(|network| {
        let load = Load::start(&network.clients, 20);
        let mut shown = Vec::new();
        for cut in 0..3 {
            (0..4).for_each(|index| drop(network.clients[index].order(format!("cut {cut} at {index}"))));
            if cut < 2 {
                shown.extend(network.clients.iter().map(|client| client.commits(0)));
                network.kill(0..4);
                network.start(0..4);
            }
        }
        let promised = load.stop();
        let log = network.settled_log();
        assert!(shown.iter().all(|shown| log.starts_with(shown)), "an index has changed");
        assert_each_once(&log, &promised);
    });
}

#[test]
#[ignore = "needs ../shared/data/mainnet-txs.hex"]
fn the_mainnet_sample_comes_back_once_and_in_one_order() {
    let sample =
        fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/../../../shared/data/mainnet-txs.hex")).unwrap();
    let lines: Vec<_> = sample.lines().collect();
    let sent: Vec<_> = lines.iter().map(|line| hex::decode(line.trim_start_matches("0x")).unwrap()).collect();
    in_every_design(|network| {
        thread::scope(|scope| {
            for (client, part) in network.clients.iter().zip(lines.chunks(lines.len().div_ceil(4))) {
                scope.spawn(|| succeeds(&["submit", "--hex", "--node", &client.url()], part.join("\n").as_bytes()));
            }
        });
        let log = network.settled_log();
        assert_eq!((sent.len(), transactions(&log).len()), (1421, 1421));
        assert_each_once(&log, &sent);

        network.kill(0..4);
        network.start(1..4);
        (1..4).for_each(|index| drop(network.clients[index].order(format!("after {index}"))));
        let longer = network.settled_log();
        assert!(longer.starts_with(&log) && transactions(&longer).len() == 1424);
    });
}

#[test]
fn a_network_without_enclaves_trusts_none_and_starts_none() {
    for options in [["--broadcast", "pull"], ["--without-tee", "4"]] {
        let mut network = Network::init_with(&options);
        assert!(fs::read_to_string(network.path("genesis.toml")).unwrap().contains("allow_software_enclaves = false"));
        fails(&["run", network.folder(0).to_str().unwrap(), "--enclave", "unix:none.sock"], b"", "leave --enclave out");
        network.start([0]);
        let tasks = fs::read_dir(format!("/proc/{}/task", network.members[0].as_ref().unwrap().0.id())).unwrap();
        assert!(tasks.map(|task| fs::read(task.unwrap().path().join("children")).unwrap()).all(|it| it.is_empty()));
    }
    fails(&["sim", "--without-tee", "5"], b"", "at most 4");
    fails(&["sim", "--broadcast", "pull", "--faulty", "1", "--behaviour", "clone"], b"", "try `equivocate`");
}

#[test]
fn compare_prints_the_table_and_draws_it() {
    let folder = tempfile::TempDir::new().unwrap();
    let plot = folder.path().join("table.svg");
    let small = ["compare", "--nodes", "4", "--seconds", "2", "--load", "100", "--plot", plot.to_str().unwrap()];
    let table = succeeds(&small, b"");
    for (name, good) in [("bracha", "2δ"), ("pull", "2δ"), ("avid", "2δ"), ("rorqual", "1δ")] {
        let row = table.lines().find(|line| line.starts_with(&format!("| {name}"))).unwrap();
        assert!(row.split('|').nth(3).unwrap().trim().starts_with(good), "{row}");
        assert!(fs::read_to_string(&plot).unwrap().contains(name));
    }
}
