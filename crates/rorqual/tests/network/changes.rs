//! A genesis made together, and changes of members.

use std::fs;

use rorqual_api::files::genesis::read_root;
use rorqual_api::proof::SealingKeyProof;
use rorqual_api::sealer::Sealer;

use crate::client::*;
use crate::harness::*;
use crate::links::break_the_enclave_of_member_3;

const CARDS: &str = "node-0/card.toml node-1/card.toml node-2/card.toml node-3/card.toml";

#[test]
fn cards_make_one_genesis_in_any_order_and_weight_decides_the_quorum() {
    let mut network = Network::empty();
    let ipv6 = if std::net::TcpListener::bind("[::1]:0").is_ok() { "[::1]" } else { "127.0.0.1" };
    for (host, options) in
        [("localhost", "--weight 4"), (ipv6, ""), ("127.0.0.1", "--platform none"), ("127.0.0.1", "")]
    {
        network.keygen(host, options);
    }
    let said = network.operate(&format!("genesis assemble {CARDS} --delta 100ms --out genesis.toml"));
    let backwards = CARDS.rsplit(' ').collect::<Vec<_>>().join(" ");
    network.operate(&format!("genesis assemble {backwards} --delta 100ms --out again.toml"));
    assert!(said.ends_with(&network.operate("genesis hash again.toml")) && said.contains("malicious operator"));
    (0..4).for_each(|index| drop(network.operate(&format!("join node-{index} --genesis genesis.toml"))));

    // Two of four, with weight 5 of 7.
    network.start(0..2);
    network.clients[1].order("by weight");
    network.start(2..4);
    network.clients[2].order("by all");
    assert_eq!(transactions(&network.settled_log()), [&b"by weight"[..], b"by all"]);
}

#[test]
fn wrong_cards_changes_and_signatures_are_refused_with_the_cause() {
    let mut network = Network::empty();
    for options in ["", "", "", "", "--platform tdx", ""] {
        network.keygen("127.0.0.1", options);
    }
    network.refuses("keygen node-0 --address localhost:1", "never overwritten");
    network.refuses("keygen other --address localhost:7001", "change --api");
    network.refuses("run node-0", "rorqual join");
    network.refuses(&format!("genesis assemble {CARDS} node-0/card.toml --out g"), "the same key");
    network.refuses(&format!("genesis assemble {CARDS} node-4/card.toml --out g"), "--allow-software-enclaves true");
    network.refuses("genesis assemble node-4/card.toml --out g", "no such enclave is accepted");
    network.refuses("genesis assemble node-0/key.toml --out g", "holds a member's secret key");
    network.operate(&format!("genesis assemble {CARDS} --out genesis.toml"));
    network.operate(&format!("genesis assemble {CARDS} --name other --out other.toml"));
    (0..6).for_each(|index| drop(network.operate(&format!("join node-{index} --genesis genesis.toml"))));

    for (options, cause) in [
        ("--remove 4", "there is no member 4"),
        ("--remove 0 --remove 1 --add node-5/card.toml", "change fewer at a time"),
        ("--add node-1/card.toml", "the same key"),
        ("--pardon 1", "member 1 is not convicted"),
        ("--pardon 60000", "member 60000 is not convicted"),
        ("--weight 1=0", "a weight is 1 to"),
        ("--refuse 00ff", "no accepted enclave has"),
        ("--address 0=a:1 --address 1=A:1", "two members have the address"),
    ] {
        network.refuses(&format!("change propose node-0 --out c {options}"), cause);
    }
    let few = network.sign_change("--weight 1=2", &[0, 1]);
    let file = few.split(' ').nth(1).unwrap();
    let signature = few.rsplit(' ').next().unwrap();
    network.refuses(&format!("change submit {few} {signature}"), "weight 2 of 4, and it needs 3");
    network.refuses(&format!("change sign node-5 {file} --out s"), "has no seat");
    edit(&network.path(file), "weight = 2", "weight = 3");
    assert!(network.operate(&format!("change show node-0 {file}")).contains("weight 3"));
    network.refuses(&format!("change submit {few}"), "it signs the change");
}

#[test]
fn a_change_shows_each_accepted_enclave_that_comes_or_goes() {
    let network = Network::init();
    let [old, new] = ["11", "22"].map(|byte| byte.repeat(32));
    let table = |measurement| format!("[[enclave]]\nplatform = \"sgx\"\nmeasurement = \"{measurement}\"\n");
    network.edit_genesis("# To accept enclaves", &format!("{}#", table(&old)));
    fs::write(network.path("new.toml"), table(&new)).unwrap();
    let said = network.operate(&format!(
        "change propose node-0 --accept new.toml --refuse {old} --allow-software-enclaves false --out c"
    ));
    let is_said = |sign, what: &str| said.lines().any(|line| line.starts_with(sign) && line.contains(what));
    assert!(is_said('-', &old) && is_said('+', &new) && is_said('-', "software enclaves"), "{said}");
}

fn survives_changes(options: &[&str]) {
    let mut network = Network::init_with(options).start_all();
    let load = Load::start(&network.clients, 20);
    let added = network.newcomer();
    network.change("--add node-4/card.toml --weight 0=2", &[0, 1, 2]);
    network.await_ready([added]);
    eventually(|| network.clients[2].count("era") == 1);

    // One is down for the whole of this change, and learns of it later.
    network.kill([2]);
    let heir = network.newcomer();
    network.change("--replace 1=node-5/card.toml", &[0, 2, 3, added]);
    network.await_leaving(1);
    network.start([2]);
    network.await_ready([2, heir]);

    network.change("--remove 0", &[heir, 2, 3, added, 0]);
    network.await_leaving(0);
    let last = network.clients[heir].order("after");
    let promised = load.stop();
    assert_each_once(&network.settled_log(), &promised);
    network.assert_proves(network.clients[added], &last["id"]);
    assert_eq!(network.clients[heir].count("era"), 3);
}

#[test]
fn members_are_added_replaced_reweighed_and_removed_under_load() {
    survives_changes(&[]);
}

#[test]
fn bullsharks_coin_is_dealt_anew_at_each_change() {
    survives_changes(&["--order", "bullshark"]);
}

#[test]
fn an_envelope_sealed_before_a_change_opens_after_it_at_a_newcomer() {
    let mut network = Network::running();
    let root = read_root(&network.path("genesis.toml")).unwrap();
    let key_at = |client: Client| {
        eventually(|| client.get("/v1/sealing-key").status == 200);
        serde_json::from_slice::<SealingKeyProof>(&client.get("/v1/sealing-key").body).unwrap().verify(&root).unwrap()
    };
    network.seal(0, "early");
    let old_key = key_at(network.clients[0]);
    let old_proof = network.clients[0].get("/v1/sealing-key").body;
    let heir = network.newcomer();
    network.change("--replace 3=node-4/card.toml", &[0, 1, 2]);
    network.await_leaving(3);
    network.await_ready([heir]);
    assert_ne!(key_at(network.clients[heir]), old_key);
    fails(&["verify", "--genesis", &network.file("node-0/genesis.toml"), "-"], &old_proof, "era 1 has begun");
    network.clients[heir].order(old_key.seal(&root.root(), b"kept back", &[7; 32]).unwrap());
    network.seal(heir, "late");
    let opened = transactions(&network.settled_log());
    assert_eq!([&opened[0], &opened[2], &opened[3]], [&b"early"[..], b"kept back", b"late"]);
}

#[test]
fn a_member_moves_to_another_address() {
    let mut network = Network::running();
    let old = format!("127.0.0.1:{}", network.base_port + 30);
    let new = format!("127.0.0.1:{}", free_base_port());
    network.change(&format!("--address 3={new}"), &[0, 1, 2]);
    network.kill([0, 3]);
    edit(&network.folder(3).join("config.toml"), &old, &new);
    network.start([3]);
    network.clients[3].order("three are a quorum only with this one");
}

#[test]
fn under_rules_2_operators_resume_without_a_member_whose_enclave_is_broken() {
    resumes_by_hand(Network::init().with_rules_2());
}

#[test]
fn under_bullshark_operators_resume_without_a_member_whose_enclave_is_broken() {
    resumes_by_hand(Network::init_with(&["--order", "bullshark"]));
}

fn resumes_by_hand(mut network: Network) {
    network.start(0..3);
    let before = network.clients[0].order("before");
    let log = network.settled_log();
    break_the_enclave_of_member_3(&network);
    assert_eq!(network.clients[0].status()["state"], "halted");
    network.refuses("change propose node-0 --remove 3 --resume --out c", "Stop it first");

    network.kill(0..3);
    let stays = network.sign_change("--resume", &[0, 1, 2]);
    network.refuses(&format!("change resume {stays}"), "members [3] stay and have not signed");
    // Member 3 has never run, so it has only the others' word.
    let [_, file, first, second, _] = stays.split(' ').collect::<Vec<_>>()[..] else { panic!("{stays}") };
    network.refuses(&format!("change sign node-3 {file} --out s --after {first}"), "cannot confirm");
    network.operate(&format!("change sign node-3 {file} --out s --after {first} {second}"));
    // The first commit of the duplicate window.
    edit(&network.path(file), "resume = \"00", "resume = \"01");
    network.refuses(&format!("change sign node-1 {file} --out t"), "cannot confirm");

    let signed = network.sign_change("--remove 3 --resume", &[0, 1, 2]);
    network.refuses(&format!("change submit {signed}"), "change resume");
    assert!(network.operate(&format!("change resume {signed}")).contains("Era 1 begins at commit 1"));
    network.start(0..3);
    network.await_ready(0..3);
    let after = network.clients[2].order("after");
    assert_eq!(network.clients[1].order("before"), before);
    let resumed = network.settled_log();
    assert!(resumed.starts_with(&log) && transactions(&resumed) == [&b"before"[..], b"after"]);
    network.assert_proves(network.clients[1], &after["id"]);
}

#[test]
fn a_member_does_not_sign_a_change_that_deals_it_a_false_part_of_the_coin() {
    let network = Network::init_with(&["--order", "bullshark"]);
    network.operate("change propose node-0 --out c");
    let text = fs::read_to_string(network.path("c")).unwrap();
    let first_part = text.split("coin_parts = [").nth(1).unwrap().split('"').nth(1).unwrap();
    edit(&network.path("c"), first_part, &"01".repeat(32));
    network.refuses("change sign node-0 c --out s", "false part of the coin");
    network.operate("change sign node-1 c --out s");
}

#[test]
fn a_change_adopts_the_newest_rules_and_keeps_the_sealing_key_of_the_old_ones() {
    let network = Network::init();
    network.edit_genesis("rules = 3\n", "");
    let network = network.start_all();
    network.seal(0, "before");
    let old_envelope =
        Sealer::check(&network.clients[0].get(Sealer::PATH).body, &read_root(&network.path("genesis.toml")).unwrap());
    assert!(network.operate("change propose node-0 --out c").contains("- rules 1\n+ rules 3\n"));
    network.change("", &[0, 1, 2]);
    let answer =
        network.clients[1].post("/v1/transactions?wait=certified", &old_envelope.unwrap().seal(b"across").unwrap());
    assert_eq!(answer.status, 200);
    network.seal(0, "after");
    assert_eq!(
        transactions(&network.settled_log()).into_iter().filter(|it| it.len() < 10).collect::<Vec<_>>(),
        [&b"before"[..], b"across", b"after"]
    );

    network.operate("change propose node-0 --out d");
    edit(&network.path("d"), "rules = 3", "rules = 2");
    network.refuses("change sign node-0 d --out s", "cannot go back");
}

#[test]
fn a_resumption_can_drop_the_sealing_key() {
    let mut network = Network::running();
    network.seal(0, "before");
    let root = read_root(&network.path("genesis.toml")).unwrap();
    let stale = Sealer::check(&network.clients[0].get(Sealer::PATH).body, &root).unwrap().seal(b"stale").unwrap();
    network.settled_log();
    network.kill(0..4);
    network.refuses("change propose node-0 --drop-sealing-key --out c", "--resume");
    let signed = network.sign_change("--resume --drop-sealing-key", &[0, 1, 2, 3]);
    network.operate(&format!("change resume {signed}"));
    network.start(0..4);
    network.await_ready(0..4);
    assert_eq!(network.clients[1].post("/v1/transactions?wait=certified", &stale).status, 200);
    network.seal(2, "after");
    assert_eq!(transactions(&network.settled_log()), [&b"before"[..], b"", b"after"]);
}
