//! What every transaction or every vertex costs. Run with `cargo bench -p rorqual`.

use std::sync::Arc;

use bytes::Bytes;
use divan::counter::{BytesCount, ItemsCount};
use divan::{Bencher, black_box};
use rorqual_protocol::{Config, Now, Record, Window};
use rorqual_sim::Scenario;
use rorqual_store::{Retention, Store};
use rorqual_types::crypto::{Curve25519, Scheme};
use rorqual_types::erasure::Coder;
use rorqual_types::{Chain, Committee, Digest, Genesis, MemberId, Payload, Seat, Vertex, transaction_id};

const VERTEX_BYTES: usize = 1 << 20;

fn main() {
    divan::main();
}

fn genesis(members: u8) -> Genesis {
    let seat = |seed| Seat { identity: Curve25519.signer(&[seed; 32]).identity(), weight: 1, address: String::new() };
    Genesis::new([0; 32], Committee::new((0..members).map(seat).collect()).expect("the committee is valid"))
}

fn payload(transaction_bytes: usize) -> Payload {
    let transactions = vec![vec![7; transaction_bytes]; VERTEX_BYTES / transaction_bytes];
    Payload::from_transactions(transactions).expect("the size is within the limit")
}

fn body() -> Bytes {
    payload(512).blob().contiguous()
}

#[divan::bench(args = [32, 512, 100_000])]
fn hash_transactions(bencher: Bencher, bytes: usize) {
    let payload = payload(bytes);
    bencher.counter(ItemsCount::new(payload.count())).bench(|| payload.ids());
}

#[divan::bench]
fn hash_vertex(bencher: Bencher) {
    let body = body();
    bencher.counter(BytesCount::of_slice(&body)).bench(|| Vertex::digest_body(&[&body]));
}

#[divan::bench(args = [4, 10, 100])]
fn encode_and_hash_shares(bencher: Bencher, members: u8) {
    let committee = genesis(members).committee;
    let body = body();
    let mut coder = Coder::default();
    bencher.counter(BytesCount::of_slice(&body)).bench_local(|| coder.root(&committee, &body));
}

#[divan::bench]
fn sign(bencher: Bencher) {
    let signer = Curve25519.signer(&[1; 32]);
    bencher.bench(|| signer.sign(black_box(&Digest::default())));
}

#[divan::bench]
fn verify(bencher: Bencher) {
    let signer = Curve25519.signer(&[1; 32]);
    let message = Digest::default();
    let key = signer.identity().signing;
    let signature = signer.sign(&message);
    bencher.bench(|| Curve25519.verify(black_box(&key), &message, &signature));
}

#[divan::bench]
fn deduplicate_in_a_full_window(bencher: Bencher) {
    const IDS: usize = 2048;
    let mut window = Window::new(&genesis(1));
    let mut numbers = 0u64..;
    let mut fresh =
        |count| numbers.by_ref().take(count).map(|it| transaction_id(&it.to_le_bytes())).collect::<Vec<_>>();
    window.extend(&fresh(5 * Genesis::DEFAULT_DUPLICATE_WINDOW as usize / 2));
    bencher.counter(ItemsCount::new(IDS)).with_inputs(|| fresh(IDS)).bench_local_refs(|ids| window.extend(ids));
}

#[divan::bench]
fn write_and_sync(bencher: Bencher) {
    let chain = Arc::new(Chain::new(genesis(1), &Curve25519).expect("the genesis is valid"));
    let signer = Curve25519.signer(&[0; 32]).into();
    let config = Config::new(chain, MemberId(0), signer);
    let folder = tempfile::tempdir().expect("a folder is made");
    let (mut store, _) = Store::open(folder.path(), config, Retention::default(), Now::default()).expect("it opens");
    let record = Record::Accepted { batch: 0, payload: payload(512) };
    bencher
        .counter(BytesCount::new(VERTEX_BYTES))
        .bench_local(|| store.write(vec![record.clone()], true).expect("it is written"));
}

/// All members' state machines and the simulator around them, counted in vertices.
#[divan::bench(args = [4, 10], sample_count = 5)]
fn simulate_forty_rounds(bencher: Bencher, members: usize) {
    let mut scenario = Scenario::new(members);
    scenario.duration_us = 2_000_000;
    bencher.counter(ItemsCount::new(40 * members)).bench(|| rorqual_sim::run(scenario.clone(), |_| ()));
}
