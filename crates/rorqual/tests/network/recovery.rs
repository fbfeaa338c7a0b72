//! A member's enclave is broken, and the members go on by themselves.

use std::fs;
use std::process::Command;

use rorqual_client::{Genesis, Node};
use rustix::process::Signal;
use serde_json::Value;
use tokio::time::timeout;

use crate::abci::Recorder;
use crate::client::*;
use crate::copied_enclave::{CopiedEnclave, is_frozen};
use crate::harness::*;

fn running_with_copied_enclave(mut network: Network) -> (Network, CopiedEnclave) {
    let enclave = CopiedEnclave::serve();
    enclave.start_all(&mut network);
    (network, enclave)
}

fn recovered() -> (Network, CopiedEnclave) {
    let (network, enclave) = running_with_copied_enclave(Network::init());
    network.clients[0].order("before");
    enclave.equivocate(&network, 0);
    await_era(&network, 1);
    (network, enclave)
}

#[track_caller]
fn await_era(network: &Network, era: u64) {
    for client in &network.clients {
        eventually(|| client.count("era") == era && client.is_ready());
    }
}

/// Waits until member 3 has signed a vertex in this era, in the way that both it and its peers call `enclave`.
#[track_caller]
fn await_member_3_signing_with(network: &Network, enclave: &str) {
    eventually(|| {
        let seen = network.clients[0].status()["members"][3].take();
        seen["enclave"] == enclave && seen["round"].is_u64() && network.clients[3].status()["enclave"] == enclave
    });
}

fn sealing_key(client: Client) -> Value {
    let mut key = Value::Null;
    eventually(|| {
        key = client.get("/v1/sealing-key").json()["public_key"].take();
        key.is_string()
    });
    key
}

fn digests(log: &[Value]) -> Vec<&str> {
    log.iter().map(|commit| commit["digest"].as_str().unwrap()).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn under_load_one_member_equivocates_and_nothing_is_lost_and_every_reader_carries_on() {
    let (network, enclave) = running_with_copied_enclave(Network::init());
    let members = &network.clients;
    let url = members[1].url();
    let follower = Client(free_address());
    let (app, at_app) = Recorder::serve(0);
    let tail = |options: &str, file: &str| {
        let mut command = network.command(&format!("tail --follow --json --node {url} {options}"));
        Process(command.stdout(network.log_file(file)).spawn().unwrap())
    };
    let _readers = [
        network.follow("follower", follower, members, ""),
        network.spawn(&format!("abci --node {url} --app {at_app} --genesis genesis.toml"), "abci.log"),
        tail("", "ordered.jsonl"),
        tail("--genesis genesis.toml", "certified.jsonl"),
    ];
    let tailed = |file| network.read(file).split_inclusive('\n').filter(|line| line.ends_with('\n')).count();
    let genesis = Genesis::read(network.path("genesis.toml")).unwrap();
    let nodes = members.iter().map(|member| Node::new(&member.url()).unwrap());
    let library = rorqual_client::Client::new(&genesis, nodes).unwrap();
    let mut followed = library.follow(0);

    let load = Load::start(members, 100);
    let before = members[1].order("before");
    let old_proof = members[1].get(&format!("/v1/transactions/{}/proof", before["id"].as_str().unwrap())).body;
    let mut read = vec![timeout(PATIENCE, followed.next()).await.unwrap().unwrap()];
    eventually(|| app.height() > 0 && follower.count("commits") > 0);
    eventually(|| tailed("ordered.jsonl") > 0 && tailed("certified.jsonl") > 0 && members[1].count("commits") > 50);

    let sent_at = enclave.equivocate(&network, 0);
    let submitter = library.clone();
    let during = tokio::spawn(async move { submitter.submit("during").await });
    eventually(|| members[1].count("era") == 1);
    let after = members[1].order("after");
    println!("a new transaction was certified {:?} after the rival vertex was sent", sent_at.elapsed());
    await_era(&network, 1);
    let during = during.await.unwrap().unwrap();
    let promised = load.stop();

    let log = network.settled_log();
    assert_each_once(&log, &promised);
    assert_eq!(transactions(&log[during.commit as usize..][..1])[during.position as usize], b"during");
    eventually(|| follower.count("commits") == log.len() as u64);
    assert!(follower.commits(0) == log);
    eventually(|| app.height() == log.len() as i64);
    assert_eq!(app.hashes(), digests(&log));
    for file in ["ordered.jsonl", "certified.jsonl"] {
        eventually(|| tailed(file) >= log.len());
        assert!(
            network.read(file).lines().map(|line| line.parse::<Value>().unwrap()).eq(log.iter().cloned()),
            "{file}"
        );
    }
    while read.len() < log.len() {
        read.push(timeout(PATIENCE, followed.next()).await.unwrap().unwrap());
    }
    assert_eq!(read.iter().map(|commit| hex::encode(commit.digest())).collect::<Vec<_>>(), digests(&log));
    assert!(library.liars().is_empty());

    assert!(succeeds(&["verify", "--genesis", &network.file("genesis.toml"), "-"], &old_proof).starts_with("valid"));
    for (client, submitted) in [(members[2], &before), (members[3], &after), (follower, &before), (follower, &after)] {
        network.assert_proves(client, &submitted["id"]);
    }
}

#[test]
fn the_convicted_member_takes_part_without_an_enclave_until_a_change_gives_it_back() {
    let (mut network, enclave) = running_with_copied_enclave(Network::init());
    network.seal(0, "sealed before");
    let old_key = sealing_key(network.clients[0]);
    enclave.equivocate(&network, 0);
    await_era(&network, 1);
    await_member_3_signing_with(&network, "none");
    assert_ne!(sealing_key(network.clients[0]), old_key);
    network.seal(3, "sealed after");

    // It starts again with --enclave, and three are a quorum only with it.
    network.kill([2, 3]);
    enclave.start_member(&mut network);
    network.clients[3].order("with its votes");
    network.start([2]);

    network.change("--delta 90ms", &[0, 1, 2]);
    await_era(&network, 2);
    await_member_3_signing_with(&network, "none");
    network.change("--pardon 3", &[0, 1, 2]);
    await_era(&network, 3);
    await_member_3_signing_with(&network, "software");
    network.seal(3, "pardoned");
    let mut logged = transactions(&network.settled_log());
    logged.retain(|it| !rorqual_types::change::is_change(it));
    assert_eq!(logged, ["sealed before", "sealed after", "with its votes", "pardoned"].map(str::as_bytes));
}

#[test]
fn a_change_shows_a_conviction_and_keeps_it_unless_it_pardons_or_removes_the_member() {
    let (mut network, _enclave) = recovered();
    let culprit = rorqual_node::files::read_chain(&network.folder(0)).unwrap().committee().seats()[3].clone();
    let key = hex::encode(culprit.identity.signing.0);
    let lifted = format!("- the member at {} is convicted", culprit.address);
    let propose = |name: &str, options: &str| {
        network.operate(&format!("change propose node-0 --out {name} {options}"));
        (network.operate(&format!("change sign node-1 {name} --out {name}.sig")), network.read(name))
    };

    let (said, file) = propose("renumber", "--remove 0");
    assert!(file.contains(&format!("convicted = [\n    \"{key}\", # Member 2\n]")), "{file}");
    assert!(!said.contains(&lifted) && said.contains("    convicted, and may use no enclave"), "{said}");
    for (name, options) in [("pardon", "--pardon 3"), ("remove", "--remove 3")] {
        let (said, file) = propose(name, options);
        assert!(said.contains(&lifted) && said.matches("convicted").count() == 1, "{said}");
        assert!(!file.contains("convicted"), "{file}");
    }
    edit(&network.path("renumber"), &format!("\"{key}\","), &format!("\"{}\",", "07".repeat(32)));
    network.refuses("change show node-0 renumber", "`convicted` is wrong: no member has the key 0707");
    fs::write(network.path("first.toml"), format!("convicted = [\"{key}\"]\n{}", network.read("genesis.toml")))
        .unwrap();
    network.refuses("genesis hash first.toml", "`convicted` is not a known key");

    network.change("--remove 3", &[0, 1, 2]);
    network.await_leaving(3);
    network.seal(1, "without it");
}

#[test]
fn a_change_that_was_signed_before_a_recovery_must_be_proposed_again() {
    let (network, enclave) = running_with_copied_enclave(Network::init());
    let signed = network.sign_change("--delta 90ms", &[0, 1, 2]);
    // This copy of a folder never learns of the recovery.
    fs::create_dir(network.path("stale")).unwrap();
    fs::copy(network.path("genesis.toml"), network.path("stale/genesis.toml")).unwrap();
    enclave.equivocate(&network, 0);
    await_era(&network, 1);
    for signed in [signed.replacen("node-0", "stale", 1), signed.clone()] {
        let line = format!("change submit {signed} --node {}", network.clients[1].url());
        network.refuses(&line, "recovered from a broken enclave since this change was proposed; propose it again");
    }
    network.refuses(&format!("change sign node-3 {} --out s", signed.split(' ').nth(1).unwrap()), "propose it again");
    network.clients[0].order("after");
    assert_eq!(transactions(&network.settled_log()), [b"after"]);
}

#[test]
fn members_that_are_all_killed_during_a_recovery_finish_it() {
    let (mut network, enclave) = running_with_copied_enclave(Network::init());
    let load = Load::start(&network.clients, 100);
    network.clients[0].order("before");
    // Two members are no quorum, so the recovery cannot finish before they are killed.
    network.kill([2, 3]);
    enclave.equivocate(&network, 0);
    eventually(|| is_frozen(&network, 1));
    assert_eq!(network.clients[1].post("/v1/transactions", b"while frozen").status, 202);
    network.kill([0, 1]);
    network.start([1]);
    assert!(is_frozen(&network, 1));
    network.kill([1]);

    // These kills fall on the later steps, wherever the members have come by then.
    for pause_ms in [0, 20, 50, 100] {
        network.start(0..4);
        std::thread::sleep(std::time::Duration::from_millis(pause_ms));
        network.kill(0..4);
    }
    network.start(0..4);
    await_era(&network, 1);
    await_member_3_signing_with(&network, "none");
    let promised = [load.stop(), vec![b"while frozen".to_vec()]].concat();
    assert_each_once(&network.settled_log(), &promised);
}

#[test]
fn a_network_under_rules_2_recovers_once_any_change_has_adopted_the_newest() {
    let mut network = Network::init().with_rules_2().start_all();
    assert!(network.operate("change propose node-0 --out c").contains("- rules 2\n+ rules 3\n"));
    network.change("", &[0, 1, 2]);
    await_era(&network, 1);
    network.kill([3]);
    let enclave = CopiedEnclave::serve();
    enclave.start_member(&mut network);
    network.clients[3].order("before");
    enclave.equivocate(&network, 0);
    await_era(&network, 2);
    await_member_3_signing_with(&network, "none");
    network.assert_proves(network.clients[1], &network.clients[3].order("after")["id"]);
}

#[test]
fn operators_resume_frozen_members_by_hand() {
    let (mut network, enclave) = running_with_copied_enclave(Network::init());
    network.clients[0].order("before");
    let log = network.settled_log();
    network.kill(0..4);
    // Each freezes alone, so none has a quorum to recover with.
    for index in 0..3 {
        network.start([index]);
        enclave.equivocate(&network, index);
        assert_eq!(network.clients[index].post("/v1/transactions", format!("at {index}").as_bytes()).status, 202);
        network.kill([index]);
    }
    let signed = network.sign_change("--remove 3 --resume", &[0, 1, 2]);
    assert!(network.operate(&format!("change resume {signed}")).contains("Era 1 begins at commit 1"));
    network.start(0..3);
    network.await_ready(0..3);
    let resumed = network.settled_log();
    assert!(resumed.starts_with(&log) && network.clients[2].status()["members"][3].is_null());
    assert_each_once(&resumed, &["at 0", "at 1", "at 2"].map(Vec::from));
}

#[test]
fn localnet_breaks_an_enclave_and_does_so_again_after_the_pardon_that_it_prints() {
    let network = Network::init();
    let line = "localnet --dir . --break-enclave 3 --break-after 0s";
    for era in [1, 3] {
        let file = format!("localnet-{era}.log");
        let mut localnet = network.spawn(line, &file);
        eventually(|| {
            ["The network runs on", "has failed", "error:"].iter().any(|it| network.read(&file).contains(it))
        });
        let said = network.read(&file);
        println!("{said}");
        assert!(said.contains(&format!("began era {era}")) && said.contains("Member 3 is convicted"));
        await_era(&network, era);
        network.refuses(line, "member 3 is still convicted");
        network.refuses("localnet --dir . --without-tee 0 --break-enclave 1", "--pardon 3");

        let pardon: Vec<_> = said.lines().filter(|line| line.contains(" change ")).collect();
        let ran =
            Command::new("sh").args(["-ec", &pardon.join("\n")]).current_dir(network.root.path()).output().unwrap();
        assert!(ran.status.success(), "{}", String::from_utf8_lossy(&ran.stderr));
        await_era(&network, era + 1);
        await_member_3_signing_with(&network, "software");
        localnet.signal(Signal::INT);
        assert!(localnet.await_exit().success());
    }
}

#[test]
fn localnet_breaks_no_enclave_of_a_network_that_would_not_recover() {
    let line = "localnet --dir . --break-enclave 3";
    Network::init().refuses("localnet --dir . --break-enclave 4", "the members are 0 to 3");
    Network::init().with_rules_2().refuses(line, "under rules 2 a broken enclave halts");
    Network::init_with(&["--order", "bullshark"]).refuses(line, "under Bullshark");
    Network::init_with(&["--without-tee", "1"]).refuses(line, "member 3 has no enclave");
    Network::init_with(&["--nodes", "3"]).refuses("localnet --dir . --break-enclave 0", "4 --nodes or more");
    // A name could lead anywhere, so even this one is refused.
    let named = Network::init();
    named.edit_genesis("127.0.0.1:", "localhost:");
    named.refuses(line, "loopback addresses");
}
