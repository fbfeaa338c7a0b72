//! What a release wrote must open in every later one. Never regenerate a fixture: add one for each new format.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use bytes::Bytes;
use rorqual_protocol::Message;
use rorqual_types::codec::Framed;
use serde_json::Value;

use crate::client::transactions;
use crate::harness::*;

const FORMAT_1: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/format-1");

/// The fixture is a committee of one, killed with a transaction accepted and not yet ordered.
#[test]
fn a_member_folder_and_a_proof_of_format_1_still_work() {
    let (fixture, mut network) = (Path::new(FORMAT_1), Network::init());
    let folder = network.folder(0);
    fs::remove_dir_all(&folder).unwrap();
    assert!(Command::new("cp").arg("-R").args([&fixture.join("node-0"), &folder]).status().unwrap().success());
    fs::set_permissions(folder.join("key.toml"), fs::Permissions::from_mode(0o600)).unwrap();
    edit(&folder.join("config.toml"), ":7000\"", &format!(":{}\"", network.base_port));
    edit(&folder.join("config.toml"), ":7001\"", &format!(":{}\"", network.base_port + 1));
    network.start([0]);

    let (log, before) = (network.settled_log(), fs::read_to_string(fixture.join("log.jsonl")).unwrap());
    assert!(log.starts_with(&before.lines().map(|line| serde_json::from_str(line).unwrap()).collect::<Vec<Value>>()));
    assert_eq!(transactions(&log), ["first", "second", "third", "fourth", "pending"].map(str::as_bytes));
    let [genesis, proof] = ["node-0/genesis.toml", "proof.json"].map(|name| format!("{FORMAT_1}/{name}"));
    assert!(succeeds(&["verify", "--genesis", &genesis, &proof], b"").contains("position 1 of certified commit 0"));
}

#[test]
fn messages_of_wire_version_1_keep_their_meaning() {
    let files = ["messages.txt", "messages-without-tee.txt"]
        .map(|name| fs::read_to_string(format!("{FORMAT_1}/{name}")).unwrap());
    for line in files.iter().flat_map(|file| file.lines()) {
        let (kind, bytes) = line.split_once(' ').unwrap();
        let bytes = Bytes::from(hex::decode(bytes).unwrap());
        let message = Message::decode(bytes.clone()).unwrap();
        assert!(format!("{message:?}").starts_with(kind) && message.encode().contiguous() == bytes, "{kind}");
    }
}
