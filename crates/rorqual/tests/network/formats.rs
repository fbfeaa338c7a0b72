//! What a release wrote must open in every later one. Never regenerate a fixture: add one for each new format.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use bytes::{Bytes, BytesMut};
use rorqual_api::certified::frame::{CERTIFIED_V2, Frame};
use rorqual_protocol::Message;
use rorqual_types::codec::Framed;
use serde_json::Value;

use crate::client::transactions;
use crate::copied_enclave::{CopiedEnclave, is_frozen};
use crate::harness::*;

const FORMAT_1: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/format-1");
const FORMAT_2: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/format-2");
const RULES_2: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/rules-2");
const RULES_3: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/rules-3");

fn copy(from: &Path, to: &Path) {
    assert!(Command::new("cp").arg("-R").args([from, to]).status().unwrap().success());
}

/// Moves a member's config from one network's ports to another's.
fn move_ports(folder: &Path, index: usize, from: u16, to: u16) {
    for offset in [0, 1].map(|nth| 10 * index as u16 + nth) {
        edit(&folder.join("config.toml"), &format!(":{}\"", from + offset), &format!(":{}\"", to + offset));
    }
}

/// Puts a fixture's member in the place of the network's own.
fn install(network: &Network, fixture: &Path, index: usize) {
    let folder = network.folder(index);
    fs::remove_dir_all(&folder).unwrap();
    copy(&fixture.join(format!("node-{index}")), &folder);
    fs::set_permissions(folder.join("key.toml"), fs::Permissions::from_mode(0o600)).unwrap();
    move_ports(&folder, index, 7000, network.base_port);
}

/// Starts a fixture that is a committee of one.
fn start_from(fixture: &Path) -> Network {
    let mut network = Network::init();
    install(&network, fixture, 0);
    network.start([0]);
    network
}

/// It was killed with a transaction accepted and not yet ordered.
#[test]
fn a_member_folder_and_a_proof_of_format_1_still_work() {
    let fixture = Path::new(FORMAT_1);
    let network = start_from(fixture);
    let log = network.settled_log();
    let before = fs::read_to_string(fixture.join("log.jsonl")).unwrap();
    assert!(log.starts_with(&before.lines().map(|line| serde_json::from_str(line).unwrap()).collect::<Vec<Value>>()));
    assert_eq!(transactions(&log), ["first", "second", "third", "fourth", "pending"].map(str::as_bytes));
    let [genesis, proof] = ["node-0/genesis.toml", "proof.json"].map(|name| format!("{FORMAT_1}/{name}"));
    assert!(succeeds(&["verify", "--genesis", &genesis, &proof], b"").contains("position 1 of certified commit 0"));
}

#[test]
fn a_stored_sealing_key_still_opens_what_was_sealed_to_it() {
    let fixture = format!("{FORMAT_1}/sealed");
    let network = start_from(Path::new(&fixture));
    succeeds(&["submit", "--hex", "--node", &network.clients[0].url(), &format!("{fixture}/envelope.hex")], b"");
    assert_eq!(transactions(&network.settled_log()), ["opened", "later"].map(str::as_bytes));
    succeeds(
        &["verify", "--genesis", &format!("{fixture}/node-0/genesis.toml"), &format!("{fixture}/sealing-key.json")],
        b"",
    );
}

/// Its sealing key became active through approvals, which rules 1 do not have.
#[test]
fn a_member_folder_under_rules_2_keeps_its_log_and_its_sealing_key() {
    let network = start_from(Path::new(RULES_2));
    let url = network.clients[0].url();
    let genesis = format!("{RULES_2}/node-0/genesis.toml");
    succeeds(&["submit", "--sealed", "--genesis", &genesis, "--node", &url], b"later");
    assert_eq!(transactions(&network.settled_log()), ["plain", "opened", "later"].map(str::as_bytes));
    let stored: Value = serde_json::from_slice(&fs::read(format!("{RULES_2}/sealing-key.json")).unwrap()).unwrap();
    assert_eq!(network.clients[0].get("/v1/sealing-key").json()["public_key"], stored["public_key"]);
    succeeds(&["verify", "--genesis", &genesis, &format!("{RULES_2}/sealing-key.json")], b"");
}

#[test]
fn one_node_proves_its_stored_openings_whether_or_not_their_format_had_proofs() {
    for fixture in [&format!("{FORMAT_1}/sealed"), RULES_2, FORMAT_2] {
        let network = start_from(Path::new(fixture));
        let answer = network.clients[0].with(&format!("Accept: {CERTIFIED_V2}")).get("/v1/certified?follow=false");
        let mut stream = BytesMut::from(&answer.body[..]);
        let mut frames = std::iter::from_fn(|| Frame::take(&mut stream).unwrap());
        assert!(frames.any(|frame| matches!(frame, Frame::OpeningProof(Some(_)))), "{fixture}");
        let url = network.clients[0].url();
        let genesis = format!("{fixture}/node-0/genesis.toml");
        let printed = succeeds(&["tail", "--node", &url, "--genesis", &genesis], b"");
        assert!(printed.contains("\"opened\"  (sealed)"), "{printed}");
    }
}

/// Stores members 0 to 2 of four twice: after member 3's enclave has frozen two of them, and after their recovery.
fn store_a_recovery(fixture: &Path) {
    let store = |network: &mut Network, name: &str| {
        network.kill(0..4);
        fs::create_dir(fixture.join(name)).unwrap();
        for index in 0..3 {
            let folder = fixture.join(format!("{name}/node-{index}"));
            copy(&network.folder(index), &folder);
            fs::remove_file(folder.join("data/lock")).unwrap();
            move_ports(&folder, index, network.base_port, 7000);
        }
    };
    let mut network = Network::init();
    let enclave = CopiedEnclave::serve();
    enclave.start_all(&mut network);
    network.seal(0, "before");
    network.settled_log();
    network.kill([2, 3]);
    enclave.equivocate(&network, 0);
    eventually(|| is_frozen(&network, 1));
    assert_eq!(network.clients[1].post("/v1/transactions", b"while frozen").status, 202);
    store(&mut network, "frozen");

    network.start(0..3);
    network.clients[..3].iter().for_each(|client| eventually(|| client.count("era") == 1));
    let id = network.clients[1].order("while frozen")["id"].take();
    let proof = network.clients[1].get(&format!("/v1/transactions/{}/proof", id.as_str().unwrap()));
    fs::write(fixture.join("proof.json"), proof.body).unwrap();
    network.settled_log();
    store(&mut network, "recovered");
}

fn assert_stored_recovery_works(fixture: &Path) {
    let genesis = fixture.join("frozen/node-0/genesis.toml");
    let [genesis, proof] = [genesis, fixture.join("proof.json")].map(|path| path.to_str().unwrap().to_owned());
    assert!(succeeds(&["verify", "--genesis", &genesis, &proof], b"").contains("certified commit 1"));
    for name in ["frozen", "recovered"] {
        let mut network = Network::init();
        let dials = (0..4).map(|peer| format!("--dial={peer}=127.0.0.1:{}", network.base_port + 10 * peer));
        let dials: Vec<_> = dials.collect();
        for index in 0..3 {
            install(&network, &fixture.join(name), index);
            network.start_with(index, Command::new(RORQUAL), &dials);
            eventually(|| network.clients[index].is_up());
            assert!(index > 0 || is_frozen(&network, 0) == (name == "frozen"));
        }
        network.clients[..3].iter().for_each(|client| eventually(|| client.count("era") == 1));
        network.settled_log();
        succeeds(&["submit", "--sealed", "--genesis", &genesis, "--node", &network.clients[0].url()], b"later");
        assert_eq!(transactions(&network.settled_log()), ["before", "while frozen", "later"].map(str::as_bytes));
        assert!(network.operate("change propose node-0 --pardon 3 --out c").contains("is convicted"));
    }
}

#[test]
fn members_that_were_stored_during_and_after_a_recovery_under_rules_3_go_on() {
    assert_stored_recovery_works(Path::new(RULES_3));
}

/// To make a new fixture, name a folder that does not exist yet in `RORQUAL_NEW_FIXTURE`.
#[test]
fn a_recovery_that_this_release_stores_can_serve_as_a_fixture() {
    let scratch = tempfile::tempdir().unwrap();
    let fixture = std::env::var_os("RORQUAL_NEW_FIXTURE").map_or(scratch.path().join("fixture"), Into::into);
    fs::create_dir(&fixture).unwrap();
    store_a_recovery(&fixture);
    assert_stored_recovery_works(&fixture);
}

#[test]
fn released_messages_keep_their_meaning() {
    let files = ["messages.txt", "messages-without-tee.txt", "sealed/messages.txt"]
        .map(|name| fs::read_to_string(format!("{FORMAT_1}/{name}")).unwrap());
    for line in files.iter().flat_map(|file| file.lines()) {
        let (kind, bytes) = line.split_once(' ').unwrap();
        // The fixtures name each kind as its release did.
        let kind = if kind == "Receipts" { "Haves" } else { kind };
        let bytes = Bytes::from(hex::decode(bytes).unwrap());
        let message = Message::decode(bytes.clone()).unwrap();
        assert!(format!("{message:?}").starts_with(kind) && message.encode().contiguous() == bytes, "{kind}");
    }
}
