use std::fs;
use std::io::{Read, Write};
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::{Arc, Mutex};
use std::thread;

use rorqual_protocol::WIRE_VERSION;
use rorqual_types::envelope::MARKER;
use rustls::StreamOwned;
use serde_json::json;

use crate::client::*;
use crate::harness::*;
use crate::links::answer_as;

const SECRET: &str = "buy all of it before anyone knows";

fn genesis(network: &Network) -> String {
    network.path("genesis.toml").display().to_string()
}

fn await_key(client: Client) -> Vec<u8> {
    eventually(|| client.get("/v1/sealing-key").status == 200);
    client.get("/v1/sealing-key").body
}

fn holds(bytes: &[u8], wanted: &[u8]) -> bool {
    [wanted, hex::encode(wanted).as_bytes()].iter().any(|form| bytes.windows(form.len()).any(|it| it == *form))
}

fn any_file_holds(folder: &Path, wanted: &[u8]) -> bool {
    fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).any(|path| {
        if path.is_dir() { any_file_holds(&path, wanted) } else { fs::read(path).is_ok_and(|it| holds(&it, wanted)) }
    })
}

/// Takes a dead member's place until both live ones have dialled it, and keeps all that they say inside TLS.
fn listen_as(network: &Network, index: usize) -> Vec<Arc<Mutex<Vec<u8>>>> {
    let record = |mut link: StreamOwned<_, _>| {
        let said = Arc::new(Mutex::new(Vec::new()));
        let kept = said.clone();
        let mut buffer = [0; 4096];
        thread::spawn(move || {
            while let Ok(bytes @ 1..) = link.read(&mut buffer) {
                kept.lock().unwrap().extend(&buffer[..bytes]);
            }
        });
        said
    };
    answer_as(network, index, WIRE_VERSION).take(2).map(record).collect()
}

#[test]
fn sealed_without_a_quorum_it_is_nowhere_in_the_clear_and_opens_after_all_are_killed() {
    let mut network = Network::running();
    let client = network.clients[0];
    await_key(client);
    // Only a member that has gone idle is sure to have a round left to propose in.
    eventually(|| {
        let round = client.count("round");
        thread::sleep(std::time::Duration::from_millis(1500));
        client.count("round") == round
    });
    network.kill([2, 3]);
    let said = listen_as(&network, 3);
    let any_message_holds = |wanted: &[u8]| said.iter().any(|it| holds(&it.lock().unwrap(), wanted));

    let mut submit = Command::new(RORQUAL);
    submit.args(["submit", "--sealed", "--genesis", &genesis(&network), "--node", &client.url()]);
    let mut submit = Process(submit.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap());
    submit.0.stdin.take().unwrap().write_all(SECRET.as_bytes()).unwrap();
    eventually(|| any_file_holds(&network.folder(1), &MARKER) && any_message_holds(&MARKER));
    assert_eq!(client.status()["mempool"]["transactions"], 1);
    assert!(client.commits(0).is_empty());

    network.kill([0, 1]);
    assert!(!any_file_holds(network.root.path(), SECRET.as_bytes()) && !any_message_holds(SECRET.as_bytes()));
    network.start(0..4);
    eventually(|| submit.0.try_wait().unwrap().is_some());
    assert!(submit.0.wait().unwrap().success());
    assert_eq!(transactions(&network.settled_log()), [SECRET.as_bytes()]);
    assert!(any_file_holds(network.root.path(), SECRET.as_bytes()));
}

#[test]
fn the_log_gives_sealed_ones_opened_or_void_and_keeps_their_envelopes() {
    let mut network = Network::init_with(&["--without-tee", "1"]).start_all();
    let client = network.clients[3];
    let genesis = genesis(&network);
    client.order("plain");
    succeeds(&["submit", "--sealed", "--genesis", &genesis, "--node", &client.url()], b"secret");
    let void = client.order([&MARKER[..], b"junk"].concat());

    let log = network.settled_log();
    assert_eq!(transactions(&log), ["plain", "secret", ""].map(str::as_bytes));
    assert!(log[0].get("sealed").is_none());
    assert_eq!(log[2]["sealed"], json!([{ "position": 0, "id": void["id"], "void": true }]));
    let envelope = transactions(&[client.get("/v1/commits?from=1&limit=1&envelopes=true").json()]).remove(0);
    let again = client.order(&envelope);
    assert_eq!(
        (&again["commit"], &log[1]["sealed"]),
        (&json!(1), &json!([{ "position": 0, "id": again["id"], "void": false }]))
    );
    let proof = client.get(&format!("/v1/transactions/{}/proof", again["id"].as_str().unwrap())).body;
    assert!(succeeds(&["verify", "--genesis", &genesis, "-"], &proof).contains("certified commit 1"));
    assert_eq!(
        succeeds(&["tail", "--node", &client.url()], b""),
        "0.0  \"plain\"\n1.0  \"secret\"  (sealed)\n2.0  (sealed, void)\n"
    );

    network.kill(0..4);
    fs::remove_dir_all(network.folder(0).join("data")).unwrap();
    network.start(0..4);
    assert_eq!(network.settled_log(), log);
}

#[test]
fn a_key_that_the_genesis_does_not_vouch_for_is_refused() {
    let network = Network::running();
    let other = Network::init_with(&["--broadcast", "pull"]).start_all();
    let url = network.clients[0].url();
    let ours = genesis(&network);
    let mut key: serde_json::Value = serde_json::from_slice(&await_key(network.clients[0])).unwrap();
    fails(&["submit", "--sealed", "--genesis", &genesis(&other), "--node", &url], b"x", "sealing key is not that of");
    fails(&["submit", "--sealed", "--node", &url], b"x", "--genesis");
    fails(&["submit", "--sealed", "--genesis", &ours, "--node", &url], &vec![b'x'; 1 << 20], "1 to 1048512 bytes");
    fails(
        &["submit", "--sealed", "--genesis", &genesis(&other), "--node", &other.clients[0].url()],
        b"x",
        "no enclaves",
    );

    let true_key = key["public_key"].as_str().unwrap().to_string();
    let false_key = "09".repeat(32);
    key["public_key"] = json!(false_key);
    fails(&["verify", "--genesis", &ours, "-"], key.to_string().as_bytes(), "not the one in its checkpoint");
    fails(
        &["verify", "--genesis", &ours, "-"],
        key.to_string().replace(&true_key, &false_key).as_bytes(),
        "has not signed",
    );
    assert!(network.settled_log().is_empty());
}

#[test]
#[ignore = "needs Python with pyhpke, which .ci/run installs"]
fn what_python_seals_is_opened() {
    let network = Network::running();
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..");
    let key = succeeds(&["verify", "--json", "--genesis", &genesis(&network), "-"], &await_key(network.clients[0]));
    fs::write(network.path("key.json"), key).unwrap();
    let mut python = Command::new(root.join("target/python/bin/python"));
    let sealed = python.arg(root.join("examples/seal.py")).arg(network.path("key.json")).arg(SECRET).output().unwrap();
    assert!(sealed.status.success(), "{}", String::from_utf8_lossy(&sealed.stderr));
    succeeds(&["submit", "--hex", "--node", &network.clients[1].url()], &sealed.stdout);
    assert_eq!(transactions(&network.settled_log()), [SECRET.as_bytes()]);
}
