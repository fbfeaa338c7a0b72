use std::process::{Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use rustix::process::Signal;

use crate::client::*;
use crate::harness::*;

fn await_commits(client: Client, more: u64) {
    let from = client.count("commits");
    eventually(|| client.count("commits") >= from + more);
}

fn start_enclave(network: &Network, index: usize) -> (Process, String) {
    let address = format!("unix:{}", network.path(&format!("{index}.sock")).display());
    let enclave = Command::new(RORQUAL).args(["enclave", "--listen", &address]).stderr(Stdio::null()).spawn().unwrap();
    (Process(enclave), format!("--enclave={address}"))
}

#[test]
fn with_one_member_killed_the_rest_go_on_and_show_it_late() {
    let mut network = Network::running();
    let load = Load::start(&network.clients, 20);
    await_commits(network.clients[1], 10);
    network.kill([0]);
    let dead = || network.clients[1].status()["members"][0].take();
    eventually(|| {
        dead()["late"]["evidence"] == "delay_messages" && dead()["anchor"] == false && dead()["connected"] == false
    });
    assert!(succeeds(&["status", "--node", &network.clients[1].url()], b"").contains("missed its vertex"));

    network.start([0]);
    network.await_ready([0]);
    eventually(|| network.clients[1].status()["members"][0]["late"].is_null());
    let promised = load.stop();
    assert_each_once(&network.settled_log(), &promised);
}

#[test]
fn two_of_four_are_killed_and_one_comes_back() {
    let mut network = Network::running();
    let load = Load::start(&network.clients[..3], 20);
    await_commits(network.clients[0], 10);
    network.kill([2, 3]);
    network.start([2]);
    await_commits(network.clients[2], 10);
    let promised = load.stop();
    assert_each_once(&network.settled_log(), &promised);
}

#[test]
fn a_majority_restarts_several_times_and_then_all_do() {
    let mut network = Network::running();
    let mut shown = Vec::new();
    let load = Load::start(&network.clients, 20);
    for killed in [&[0, 1, 2][..], &[1, 2, 3], &[2, 3, 0], &[0, 1, 2, 3]] {
        shown.extend(network.clients.iter().map(|client| client.commits(0)));
        network.kill(killed.iter().copied());
        network.start(killed.iter().copied());
        await_commits(network.clients[killed[0]], 10);
    }
    let promised = load.stop();
    let log = network.settled_log();
    assert!(shown.iter().all(|shown| log.starts_with(shown)));
    assert_each_once(&log, &promised);
}

/// `RORQUAL_POWER_CUTS` sets how many. It prints the longest time to order again, and asserts nothing about it.
#[test]
fn all_members_and_enclaves_are_killed_under_load_again_and_again() {
    let cuts = std::env::var("RORQUAL_POWER_CUTS").map_or(5, |cuts| cuts.parse().unwrap());
    let mut network = Network::init();
    let mut shown = vec![Vec::new(); 4];
    let mut longest = Duration::ZERO;
    let load = Load::start(&network.clients, 200);
    for cut in 0..=cuts {
        let began = Instant::now();
        let (enclaves, options): (Vec<_>, Vec<_>) = (0..4).map(|index| start_enclave(&network, index)).unzip();
        (0..4).for_each(|index| network.start_with(index, Command::new(RORQUAL), &options[index..=index]));
        for (index, client) in network.clients.iter().enumerate() {
            eventually(|| client.is_up());
            client.order(format!("cut {cut} at {index}"));
        }
        longest = longest.max(began.elapsed());
        if cut == cuts {
            let promised = load.stop();
            let log = network.settled_log();
            assert!(shown.iter().all(|shown| log.starts_with(shown)), "an index has changed");
            assert_each_once(&log, &promised);
            return println!(
                "{cuts} cuts, {} transactions promised, at most {longest:?} to order again",
                promised.len()
            );
        }
        thread::sleep(Duration::from_millis(cut * 37 % 200));
        for (shown, client) in shown.iter_mut().zip(&network.clients) {
            shown.extend(client.commits(shown.len() as u64));
        }
        enclaves.iter().for_each(|enclave| enclave.signal(Signal::KILL));
        network.kill(0..4);
    }
}

#[test]
fn a_host_restarts_beside_its_enclave_in_the_same_term_and_a_new_enclave_takes_the_next() {
    let mut network = Network::init();
    let (enclave, option) = start_enclave(&network, 0);
    let start = |network: &mut Network| network.start_with(0, Command::new(RORQUAL), std::slice::from_ref(&option));
    start(&mut network);
    network.start(1..3);
    let load = Load::start(&network.clients[..3], 20);
    for _ in 0..5 {
        await_commits(network.clients[1], 10);
        network.kill([0]);
        start(&mut network);
    }
    await_commits(network.clients[1], 10);
    assert_eq!(network.clients[1].count("term"), 0);

    drop(enclave);
    network.await_ready([1]);
    eventually(|| network.clients[0].is_up() && network.clients[0].status()["enclave"] == "none");
    let _enclave = start_enclave(&network, 0);
    eventually(|| network.clients[1].count("term") == 1);
    let promised = load.stop();
    assert_each_once(&network.settled_log(), &promised);
}

#[test]
fn what_a_cut_off_member_accepted_is_ordered_after_a_restart_and_healing() {
    let mut network = Network::init();
    let nowhere: Vec<_> = (1..4).map(|peer| format!("--dial={peer}=127.0.0.1:{}", network.base_port + 5)).collect();
    network.start(1..4);
    for transaction in ["first", "second"] {
        network.start_with(0, Command::new(RORQUAL), &nowhere);
        eventually(|| network.clients[0].is_up());
        assert_eq!(network.clients[0].post("/v1/transactions", transaction.as_bytes()).status, 202);
        network.clients[1].order(format!("without the {transaction}"));
        network.kill([0]);
    }
    network.start([0]);
    assert_eq!(transactions(&network.settled_log())[2..], [&b"first"[..], b"second"]);
}

#[test]
fn a_lagging_member_and_an_absent_one_get_the_same_log_at_a_tiny_depth() {
    let mut network = Network::init().with_short_memory().start_all();
    let load = Load::start(&network.clients, 20);
    for _ in 0..3 {
        network.members[3].as_ref().unwrap().signal(Signal::STOP);
        await_commits(network.clients[0], 12);
        network.members[3].as_ref().unwrap().signal(Signal::CONT);
        await_commits(network.clients[3], 20);
    }
    network.kill([3]);
    await_commits(network.clients[0], 150);
    network.start([3]);
    network.await_ready([3]);
    assert!(network.log(3).contains("caught up to the checkpoint"));
    let promised = load.stop();
    assert_each_once(&network.settled_log(), &promised);
}
