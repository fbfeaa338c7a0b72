//! `rorqual abci`, against tendermint-abci's server.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::{fs, thread};

use tendermint_abci::{Application, ServerBuilder};
use tendermint_proto::v0_38::abci::*;

use crate::client::*;
use crate::harness::*;

fn line(member: Client, app: SocketAddr) -> String {
    format!("abci --node {} --app {app}", member.url())
}

#[test]
#[ignore = "needs the examples, which .ci/run builds"]
fn four_copies_of_a_key_value_store_agree_after_a_driver_and_an_application_are_killed() {
    let network = Network::running();
    let addresses = [0; 4].map(|_| free_address());
    let serve = |nth: usize| Process(example("abci_kvstore").arg(addresses[nth].to_string()).spawn().unwrap());
    let drive = |nth: usize| network.spawn(&line(network.clients[nth], addresses[nth]), "drivers.log");
    let mut apps = [0, 1, 2, 3].map(serve);
    let mut drivers = [0, 1, 2, 3].map(drive);
    let state = |nth: usize| {
        let output = example("abci_kvstore").args([&addresses[nth].to_string(), "colour"]).output().unwrap();
        String::from_utf8(output.stdout).unwrap()
    };
    let assert_agree = || {
        let log = network.settled_log();
        let last = String::from_utf8(transactions(&log).pop().unwrap()).unwrap();
        let expected = format!("{} {:?}\n", log.len(), last.strip_prefix("colour=").unwrap());
        (0..4).for_each(|nth| eventually(|| state(nth) == expected));
    };

    thread::scope(|scope| {
        for (nth, client) in network.clients.iter().enumerate() {
            scope.spawn(move || (0..100).for_each(|round| drop(client.order(format!("colour={nth}.{round}")))));
        }
        eventually(|| [1, 2].iter().all(|nth| state(*nth).contains('.')));
        drivers[1].0.kill().unwrap();
        apps[2].0.kill().unwrap();
        drivers[1].await_exit();
        apps[2].await_exit();
        drivers[1] = drive(1);
        apps[2] = serve(2);
    });
    assert_agree();

    // It keeps nothing on disk, and the log is quiet.
    apps[3].0.kill().unwrap();
    apps[3].await_exit();
    apps[3] = serve(3);
    assert_agree();
}

#[derive(Default)]
struct Calls {
    height: i64,
    beginnings: Vec<RequestInitChain>,
    blocks: Vec<RequestFinalizeBlock>,
}

#[derive(Clone, Default)]
pub struct Recorder(Arc<Mutex<Calls>>);

impl Application for Recorder {
    fn info(&self, _: RequestInfo) -> ResponseInfo {
        ResponseInfo { last_block_height: self.height(), ..Default::default() }
    }

    fn init_chain(&self, request: RequestInitChain) -> ResponseInitChain {
        self.0.lock().unwrap().beginnings.push(request);
        Default::default()
    }

    fn finalize_block(&self, request: RequestFinalizeBlock) -> ResponseFinalizeBlock {
        self.0.lock().unwrap().blocks.push(request);
        Default::default()
    }

    fn commit(&self) -> ResponseCommit {
        self.0.lock().unwrap().height += 1;
        Default::default()
    }
}

impl Recorder {
    pub fn serve(height: i64) -> (Self, SocketAddr) {
        let recorder = Self(Arc::new(Mutex::new(Calls { height, ..Calls::default() })));
        let server = ServerBuilder::default().bind("127.0.0.1:0", recorder.clone()).unwrap();
        let address = server.local_addr().parse().unwrap();
        thread::spawn(move || server.listen().unwrap());
        (recorder, address)
    }

    /// Returns the hash of each block that it has been given, in hex.
    pub fn hashes(&self) -> Vec<String> {
        self.0.lock().unwrap().blocks.iter().map(|block| hex::encode(&block.hash)).collect()
    }

    pub fn height(&self) -> i64 {
        self.0.lock().unwrap().height
    }
}

#[test]
fn each_commit_is_one_block_and_an_application_goes_on_from_its_height() {
    let network = Network::running();
    let members = &network.clients;
    members[0].order("plain");
    network.seal(0, "sealed");
    members[0].order(b"rorqual-sealed\0\x01 void");
    network.change("--weight 0=2", &[0, 1, 2]);
    members[1].order("later");
    let log = network.settled_log();

    let (fresh, at_fresh) = Recorder::serve(0);
    let (resumed, at_resumed) = Recorder::serve(2);
    fs::write(network.path("state.json"), "{}").unwrap();
    let checking = format!("{} --node {} --genesis genesis.toml", line(members[1], at_resumed), members[2].url());
    let _drivers = [line(members[0], at_fresh) + " --chain-id ours --app-state state.json", checking]
        .map(|line| network.spawn(&line, "drivers.log"));
    eventually(|| fresh.height() == 5 && resumed.height() == 5);

    let fresh = fresh.0.lock().unwrap();
    let resumed = resumed.0.lock().unwrap();
    let [first] = &fresh.beginnings[..] else { panic!("{:?}", fresh.beginnings) };
    assert_eq!((&*first.chain_id, &first.app_state_bytes[..], first.initial_height), ("ours", &b"{}"[..], 1));
    let run: Vec<_> = fresh.blocks.iter().map(|block| (block.height, block.txs.concat())).collect();
    assert_eq!(run, (1..).zip(["plain", "sealed", "", "", "later"].map(Vec::from)).collect::<Vec<_>>());
    for (block, commit) in fresh.blocks.iter().zip(&log) {
        let time = block.time.unwrap();
        assert_eq!(commit["digest"], hex::encode(&block.hash));
        assert_eq!(commit["timestamp_ms"], time.seconds * 1000 + i64::from(time.nanos) / 1_000_000);
    }
    assert!(resumed.beginnings.is_empty() && resumed.blocks == fresh.blocks[2..]);
}

#[test]
fn an_application_that_is_ahead_or_needs_pruned_history_is_told_so() {
    let network = Network::running();
    let follower = Client(free_address());
    let member = network.clients[0];
    ["one", "two"].into_iter().for_each(|text| drop(member.order(text)));
    network.refuses(&line(member, Recorder::serve(3).1), "height 3, ahead of the log, which has 2 commits");

    let late = format!("follow late --genesis genesis.toml --from 1 --api {} --node {}", follower.0, member.url());
    let _follower = network.spawn(&late, "follower.log");
    eventually(|| follower.is_up() && follower.count("commits") == 2);
    network.refuses(&line(follower, Recorder::serve(3).1), "ahead of the log");
    network.refuses(&line(follower, Recorder::serve(0).1), "needs height 1, which is pruned");
}
