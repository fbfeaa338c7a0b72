//! Messages never advise harm.

use std::fs;

use crate::harness::*;

fn said(network: &Network, line: &str) -> String {
    let output = network.command(line).output().unwrap();
    String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
}

#[test]
fn a_restored_key_is_not_taken_for_one_that_never_signed() {
    let mut network = Network::running();
    network.clients[3].order("signed");
    let folder = network.folder(3);
    let backup = network.path("backup");
    network.kill([3]);
    fs::rename(&folder, &backup).unwrap();
    let restore = |names: &[&str]| {
        let _ = fs::remove_dir_all(&folder);
        fs::create_dir(&folder).unwrap();
        names.iter().for_each(|name| assert!(fs::copy(backup.join(name), folder.join(name)).is_ok()));
    };
    restore(&["key.toml"]);
    network.refuses("run node-3", "restore it, or write one");
    restore(&["key.toml", "config.toml"]);
    network.refuses("run node-3", "If this key has run before, copy that file here");
    assert!(said(&network, "join node-3 --genesis genesis.toml").contains("If it has, remove node-3/data before"));
    fs::write(folder.join("data/notes"), "an operator's own").unwrap();
    assert!(network.operate("join node-3 --genesis genesis.toml --restored").contains("lost its data"));
    assert!(!rorqual_store::Store::exists(&folder.join("data")));
    assert!(folder.join("data/notes").exists());

    for options in ["--restored".into(), format!("--node {}", network.clients[0].url())] {
        restore(&["key.toml", "config.toml"]);
        assert!(network.operate(&format!("join node-3 --genesis genesis.toml {options}")).contains("lost its data"));
        assert!(!folder.join("data").exists());
    }
    network.start([3]);
    eventually(|| network.log(3).contains("recovered from the loss"));
}

#[test]
fn a_key_that_never_ran_can_join_the_genesis_that_supersedes_its_first() {
    let mut network = Network::empty();
    network.keygen("127.0.0.1", "");
    for name in ["first", "second", "third"] {
        assert!(
            network
                .operate(&format!("genesis assemble node-0/card.toml --name {name} --out {name}"))
                .contains("tolerates no fault")
        );
    }
    network.operate("join node-0 --genesis first");
    network.operate("join node-0 --genesis second");
    network.start([0]);
    network.clients[0].order("in the second");
    assert_eq!(network.clients[0].status()["genesis"], network.operate("genesis hash second").trim());
    network.kill([0]);
    assert!(!network.log(0).contains("lost stored data") && network.log(0).contains("tolerates no fault"));
    network.refuses("join node-0 --genesis third", "has run with the genesis");
}

#[test]
fn a_file_in_the_wrong_place_is_never_said_to_need_editing_or_removing() {
    let mut network = Network::init();
    let index = network.keygen("127.0.0.1", "");
    for (line, cause) in [
        ("genesis assemble node-0/key.toml --out g".into(), "holds a member's secret key"),
        ("genesis hash node-0/key.toml".into(), "holds a member's secret key"),
        ("change propose node-0 --add node-0/key.toml --out c".into(), "holds a member's secret key"),
        ("genesis assemble node-0/config.toml --out g".into(), "another kind of file"),
        ("genesis assemble genesis.toml --out g".into(), "another kind of file"),
        (format!("genesis assemble node-{index}/card.toml --out node-0/key.toml"), "already exists"),
    ] {
        let said = said(&network, &line);
        assert!(said.contains(cause) && !said.contains("remove"), "{line}: {said}");
    }
}

#[test]
fn a_committee_that_tolerates_no_fault_and_a_short_retention_are_warned_of() {
    let mut network = Network::init();
    assert!(said(&network, "init --dir three --nodes 3").contains("tolerates no fault"));
    assert!(!said(&network, "init --dir four").contains("tolerates"));
    assert!(said(&network, "change propose node-0 --weight 2=3 --out c").contains("no fault of member 2"));
    network.append_config(0, "age = '6m'");
    network.start([0, 1]);
    eventually(|| network.log(0).contains("only 360 seconds") && network.log(1).contains("the whole log is kept"));
}
