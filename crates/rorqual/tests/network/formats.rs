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
use crate::harness::*;

const FORMAT_1: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/format-1");
const FORMAT_2: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/format-2");
const RULES_2: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/rules-2");

/// Each fixture is a committee of one.
fn start_from(fixture: &Path) -> Network {
    let mut network = Network::init();
    let folder = network.folder(0);
    fs::remove_dir_all(&folder).unwrap();
    assert!(Command::new("cp").arg("-R").args([&fixture.join("node-0"), &folder]).status().unwrap().success());
    fs::set_permissions(folder.join("key.toml"), fs::Permissions::from_mode(0o600)).unwrap();
    edit(&folder.join("config.toml"), ":7000\"", &format!(":{}\"", network.base_port));
    edit(&folder.join("config.toml"), ":7001\"", &format!(":{}\"", network.base_port + 1));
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
