//! What clients are told when an era begins by taking back commits. The test stands in for the protocol's task, since
//! real members come to that only by a race.

use std::sync::Arc;

use rorqual_api::commit::{BINARY_COMMITS_V2, JSON_LINES};
use rorqual_api::model::{Submitted, TakenBack};
use rorqual_api::remote::{Remote, Stream, parse_answer};
use rorqual_protocol::record::{CommitRecord, Content, Fact};
use rorqual_protocol::{Archive, Config, Record};
use rorqual_store::Store;
use rorqual_types::commit::{CommitHeader, Tip, committee_digest, ids_root};
use rorqual_types::crypto::{Curve25519, Scheme, Signer};
use rorqual_types::{Chain, Committee, Genesis, MemberId, Payload, Position, Seat};
use tempfile::TempDir;
use tokio::net::TcpListener;

use super::{Api, MemberRole, Role, serve};
use crate::driver::{Inbox, Input, Inputs, Ordered};
use crate::files::{ApiConfig, Retention, watch_policy};
use crate::health::MemberHealth;
use crate::latest_era::LatestEra;
use crate::shared::{SharedState, VisibleLog};
use crate::util::clock::Clock;

struct Node {
    chain: Chain,
    store: Store,
    shared: Arc<SharedState>,
    inbox: Inbox,
    remote: Remote,
    _folder: TempDir,
}

impl Node {
    /// Serves a log with a commit for each of these transactions, of which the first is certified.
    async fn start(transactions: &[&str]) -> Self {
        let folder = TempDir::new().unwrap();
        let signer: Arc<dyn Signer> = Curve25519.signer(&[1; 32]).into();
        let seat = Seat { identity: signer.identity(), weight: 1, address: String::new() };
        let chain = Chain::new(Genesis::new([0; 32], Committee::new(vec![seat]).unwrap()), &Curve25519).unwrap();
        let config = Config::new(chain.clone().into(), MemberId(0), Arc::clone(&signer));
        let data = folder.path().join("data");
        let (store, member) = Store::open(&data, config, Retention::default(), Clock::start().now()).unwrap();

        let shared = Arc::new(SharedState::new().unwrap());
        let (inputs, inbox) = Inputs::channel();
        let health = Arc::new(MemberHealth::new(&member, inputs.clone(), Arc::clone(&shared)));
        let role = Role::Member(MemberRole { inputs, health, mempool_bytes: 1 << 20, signer });
        let latest_era = Arc::new(LatestEra::new(folder.path(), chain.clone()));
        let api = Api::new(latest_era, store.reader(), Arc::clone(&shared), role);
        let policy = watch_policy(folder.path(), &ApiConfig::default(), &shared).unwrap();
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        tokio::spawn(async move { serve(api, &listener, policy, std::future::pending()).await });

        let remote = Remote::new(url.parse().unwrap(), Vec::new(), None).unwrap();
        let mut node = Self { chain, store, shared, inbox, remote, _folder: folder };
        transactions.iter().for_each(|transaction| node.order(transaction));
        node.shared.visible.send_modify(|visible| visible.certified = 1);
        node
    }

    fn order(&mut self, transaction: &str) {
        let reader = self.store.reader();
        let last = reader.log().commits.checked_sub(1).and_then(|index| reader.header(index));
        let tip = last.map_or(Tip::genesis(&self.chain), |last| last.tip());
        let payload = Payload::from_transactions([transaction]).unwrap();
        let ids = payload.ids();
        let header = CommitHeader {
            index: tip.commits,
            previous: tip.digest,
            position: Position::default(),
            vertices_through: 1,
            timestamp_ms: 0,
            transactions_before: tip.commits,
            transaction_count: 1,
            ids_root: ids_root(&ids),
            next_committee: committee_digest(&self.chain),
        };
        let commit = CommitRecord { header, ids, content: Content::Fetched(payload) };
        self.store.write(vec![Record::Commit(commit.into())], true).unwrap();
        self.shared.visible.send_modify(|visible| visible.commits = tip.commits + 1);
    }

    /// Begins the next era with only this many of the commits.
    fn begin_era(&mut self, commits: u64) {
        let last = self.store.reader().header(commits - 1);
        self.store.write(vec![Record::Fact(Fact::Reset { last })], true).unwrap();
        self.shared.visible.send_modify(|visible| {
            let taken_back =
                (commits < visible.commits).then(|| TakenBack { first: commits, last: visible.commits - 1 });
            *visible = VisibleLog { commits, era: visible.era + 1, taken_back, ..visible.clone() };
        });
    }

    /// Returns a stream of the log that has been read as far as this transaction.
    async fn read_through(&self, query: &str, transaction: &str) -> Stream {
        let mut stream = self.remote.stream(&format!("/v1/commits?follow=true&{query}"), JSON_LINES).await.unwrap();
        read_through(&mut stream, &hex::encode(transaction)).await;
        stream
    }
}

async fn read_through(stream: &mut Stream, wanted: &str) -> String {
    let mut text = String::new();
    while !(text.contains(wanted) && text.ends_with('\n')) {
        text += str::from_utf8(&stream.chunk().await.unwrap().unwrap()).unwrap();
    }
    text
}

#[tokio::test]
async fn a_stream_that_has_passed_a_commit_which_is_taken_back_ends_with_the_reason() {
    let mut node = Node::start(&["kept", "undone", "undone too"]).await;
    let mut lines = node.read_through("from=0", "undone too").await;
    let mut binary = node.remote.stream("/v1/commits?follow=true&from=2", BINARY_COMMITS_V2).await.unwrap();
    let mut sent = Vec::new();
    while !sent.ends_with(b"undone too") {
        sent.extend(binary.chunk().await.unwrap().unwrap());
    }
    node.begin_era(1);
    let last_line: serde_json::Value = serde_json::from_str(&read_through(&mut lines, "").await).unwrap();
    assert!(last_line["error"].as_str().unwrap().contains("taken back commits 1 to 2"), "{last_line}");
    assert!(lines.chunk().await.is_err() && binary.chunk().await.is_err());
}

#[tokio::test]
async fn a_stream_that_sleeps_through_that_era_is_not_given_the_other_log() {
    let mut node = Node::start(&["kept", "undone"]).await;
    let mut lines = node.read_through("from=0", "undone").await;
    // This runtime has one thread, so the stream sees nothing until the last era.
    node.begin_era(1);
    node.order("other");
    node.order("later");
    node.begin_era(3);
    assert!(read_through(&mut lines, "").await.starts_with(r#"{"error":"this member has taken back commit 1"#));
    assert!(lines.chunk().await.is_err());
}

#[tokio::test]
async fn streams_that_have_passed_nothing_which_is_taken_back_carry_on() {
    let mut node = Node::start(&["kept"]).await;
    let ordered = node.read_through("from=0", "kept").await;
    let certified = node.read_through("finality=certified", "kept").await;
    node.order("undone");
    node.begin_era(1);
    node.order("other");
    node.shared.visible.send_modify(|visible| visible.certified = 2);
    for mut stream in [ordered, certified] {
        let line: serde_json::Value = serde_json::from_str(&read_through(&mut stream, "").await).unwrap();
        assert!(line["index"] == 1 && line["transactions"][0] == hex::encode("other"), "{line}");
    }
}

#[tokio::test]
async fn a_wait_is_answered_with_the_place_in_the_new_era() {
    let mut node = Node::start(&["kept", "moved"]).await;
    let remote = node.remote.clone();
    let answer = tokio::spawn(async move { remote.post("/v1/transactions?wait=certified", "moved".into()).await });
    let Some(Input::Submit(submission)) = node.inbox.next().await else { panic!() };
    submission.stored.send(Ok(())).unwrap();
    submission.wait.unwrap().answer.send(Ordered { era: 0, place: Some((1, 0)) }).unwrap();
    node.begin_era(1);
    node.order("other");
    node.order("moved");
    node.shared.visible.send_modify(|visible| visible.certified = 3);
    let place_anew = async {
        let Some(Input::Await(_, wait)) = node.inbox.next().await else { panic!() };
        wait.answer.send(Ordered { era: 1, place: Some((2, 0)) }).unwrap();
        std::future::pending().await
    };
    let answer = tokio::select! { answer = answer => answer.unwrap().unwrap(), never = place_anew => never };
    assert_eq!(parse_answer::<Submitted>(&answer).unwrap().commit, Some(2));
}
