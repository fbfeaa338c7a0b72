//! `rorqual-client`, against real members.

use std::io::Write;
use std::process::Stdio;
use std::time::Duration;

use rorqual_client::{Commit, ErrorKind, Genesis, Log, Node};
use tokio::time::timeout;

use crate::client::*;
use crate::harness::*;
use crate::relays::{liar, older};

pub fn connect(network: &Network, nodes: &[Client]) -> rorqual_client::Client {
    let genesis = Genesis::read(network.path("genesis.toml")).unwrap();
    rorqual_client::Client::new(&genesis, nodes.iter().map(|node| Node::new(&node.url()).unwrap())).unwrap()
}

pub async fn next(log: &mut Log) -> Result<Commit, rorqual_client::Error> {
    timeout(PATIENCE, log.next()).await.unwrap()
}

fn liars(client: &rorqual_client::Client) -> Vec<String> {
    client.liars().iter().map(|node| node.url().into()).collect()
}

fn bytes(commit: &Commit) -> Vec<Vec<u8>> {
    commit.transactions().map(|transaction| transaction.bytes.to_vec()).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn the_log_is_exact_and_submissions_go_on_while_each_member_in_turn_is_killed() {
    let mut network = Network::running();
    let client = connect(&network, &network.clients);
    let load = Load::start(&network.clients, 20);
    let mut log = client.follow(0);
    let mut read = Vec::new();
    let mut receipts = Vec::new();
    for victim in 0..4 {
        read.push(next(&mut log).await.unwrap());
        let submitter = client.clone();
        let text = format!("while {victim} is killed");
        let submitting = tokio::spawn(async move { (submitter.submit(&text).await.unwrap(), text) });
        network.kill([victim]);
        let (receipt, text) = submitting.await.unwrap();
        let after = client.submit(format!("after {victim}")).await.unwrap();
        // Most of these waits are given up half-way.
        while read.len() as u64 <= after.commit {
            read.extend(timeout(Duration::from_micros(100), log.next()).await.map(Result::unwrap));
        }
        receipts.push((receipt, text));
        network.start([victim]);
        network.await_ready([victim]);
    }
    client.send_batch((0..20_000).map(|nth| format!("batch {nth}"))).await.unwrap();
    let mut promised = load.stop();
    promised.extend((0..20_000).map(|nth| format!("batch {nth}").into_bytes()));
    let truth = network.settled_log();
    assert_each_once(&truth, &promised);

    network.kill(0..4);
    network.start(0..4);
    while read.len() < truth.len() {
        read.push(next(&mut log).await.unwrap());
    }
    for (commit, truth) in read.iter().zip(truth.chunks(1)) {
        assert!(truth[0]["index"] == commit.index() && truth[0]["digest"] == hex::encode(commit.digest()));
        assert!(truth[0]["timestamp_ms"] == commit.timestamp_ms() && bytes(commit) == transactions(truth));
    }
    for (receipt, text) in receipts {
        assert_eq!(bytes(&read[receipt.commit as usize])[receipt.position as usize], text.as_bytes());
    }
    assert_eq!(next(&mut client.follow(7)).await.unwrap(), read[7]);
    assert_eq!(next(&mut client.follow_after(6, read[6].digest())).await.unwrap(), read[7]);
    let mut other = client.follow_after(6, read[5].digest());
    for _ in 0..2 {
        assert_eq!(next(&mut other).await.unwrap_err().kind(), ErrorKind::Diverged);
    }
    assert!(client.liars().is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_forged_commit_proof_or_key_is_refused_and_its_sender_is_named() {
    let network = Network::running();
    let member = network.clients[0];
    member.order("pay alice");
    let forger = liar(member, "alice", "chuck");
    assert_eq!(next(&mut connect(&network, &[forger]).follow(0)).await.unwrap_err().kind(), ErrorKind::Forged);
    let client = connect(&network, &[forger, member]);
    assert_eq!(bytes(&next(&mut client.follow(0)).await.unwrap()), [b"pay alice"]);
    assert_eq!(liars(&client), [forger.url()]);

    let misplacer = liar(member, r#""commit":0"#, r#""commit":1"#);
    assert_eq!(connect(&network, &[misplacer]).submit("pay alice").await.unwrap_err().kind(), ErrorKind::Forged);
    let client = connect(&network, &[misplacer, member]);
    assert_eq!((client.submit("pay alice").await.unwrap().commit, liars(&client)), (0, vec![misplacer.url()]));

    eventually(|| member.get("/v1/sealing-key").status == 200);
    let key = member.get("/v1/sealing-key").json()["public_key"].take();
    let eavesdropper = liar(member, key.as_str().unwrap(), "09".repeat(32));
    assert_eq!(connect(&network, &[eavesdropper]).seal("secret").await.unwrap_err().kind(), ErrorKind::Forged);
}

#[tokio::test(flavor = "multi_thread")]
async fn it_seals_and_reads_across_a_change_of_members_and_says_why_it_cannot() {
    let mut network = Network::running();
    let client = connect(&network, &network.clients);
    let mut log = client.follow(0);
    let early = client.seal("sealed before").await.unwrap();
    network.change("--remove 0", &[1, 2, 3]);
    network.await_leaving(0);
    let sealing = client.clone();
    let receipt = client.submit(early).await.unwrap();
    let late = tokio::spawn(async move { sealing.seal("sealed after").await }).await.unwrap();
    client.submit(late.unwrap()).await.unwrap();
    assert_eq!((next(&mut log).await.unwrap().transactions().count(), receipt.commit), (0, 1));
    assert_eq!(next(&mut client.follow(1)).await.unwrap().transactions().next().unwrap().id(), receipt.id);
    for text in ["sealed before", "sealed after"] {
        let commit = next(&mut log).await.unwrap();
        assert!(bytes(&commit) == [text.as_bytes()] && commit.transactions().all(|it| it.was_sealed()));
    }

    assert_eq!(client.submit("").await.unwrap_err().kind(), ErrorKind::Invalid);
    assert_eq!(client.seal(vec![0; 1 << 20]).await.unwrap_err().kind(), ErrorKind::Invalid);
    assert_eq!("version = 1".parse::<Genesis>().unwrap_err().kind(), ErrorKind::Invalid);
    network.kill(1..3);
    let error = client.patience(Duration::from_millis(500)).submit("stalled").await.unwrap_err();
    assert!(error.kind() == ErrorKind::Unavailable && error.to_string().contains("cannot reach"), "{error}");
}

#[tokio::test(flavor = "multi_thread")]
async fn one_members_word_on_a_plaintext_is_taken_only_with_its_proof_or_if_asked() {
    let network = Network::running();
    network.seal(0, "sealed");
    assert_eq!(bytes(&next(&mut connect(&network, &network.clients[..1]).follow(0)).await.unwrap()), [b"sealed"]);
    let client = connect(&network, &[older(network.clients[0])]);
    assert_eq!(next(&mut client.follow(0)).await.unwrap_err().kind(), ErrorKind::Unvouched);
    assert_eq!(bytes(&next(&mut client.trust_openings(true).follow(0)).await.unwrap()), [b"sealed"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_of_another_network_is_sent_nothing_and_is_no_liar() {
    let network = Network::running();
    let client = connect(&Network::init(), &network.clients);
    assert_eq!(client.submit("astray").await.unwrap_err().kind(), ErrorKind::Refused);
    assert_eq!(next(&mut client.follow(0)).await.unwrap_err().kind(), ErrorKind::Refused);
    assert!(client.liars().is_empty() && network.settled_log().is_empty());
}

#[test]
#[ignore = "needs the examples, which .ci/run builds"]
fn the_key_value_example_reads_at_one_member_what_was_written_at_another() {
    let network = Network::running();
    network.clients[0].order("no operation");
    let run = |member: usize, input: &str| {
        let mut command = example("kv");
        command.args([network.file("genesis.toml"), network.clients[member].url()]);
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
        String::from_utf8(child.wait_with_output().unwrap().stdout).unwrap()
    };
    assert_eq!(run(0, "set a 1\nset a two words\nset a 1\nset b 2\n"), "ok\n".repeat(4));
    assert_eq!(run(3, "get a\ndelete b\nget b\n"), "\"1\"\nok\nnone\n");
}
