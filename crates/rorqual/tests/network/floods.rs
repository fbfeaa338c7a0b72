//! No client can grow a node.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::{fs, thread};

use crate::client::*;
use crate::harness::*;

/// Its ids take 8 MB.
fn many_small() -> Vec<u8> {
    batch((0..250_000u32).map(|nth| nth.to_be_bytes()[1..].to_vec()))
}

#[test]
fn waits_on_a_stalled_chain_are_limited_and_end_with_their_clients() {
    let mut network = Network::init();
    network.start([0]);
    let client = network.clients[0];
    let body = many_small();
    let metric = |name| client.metric(name).unwrap();
    let mut waiting = Vec::new();
    let refusal = loop {
        let answered = || metric("rorqual_accepted_transactions_total") + metric("rorqual_limited_requests_total");
        let before = answered();
        let stream = client.send("POST", "/v1/batches?wait=ordered", &body).unwrap();
        eventually(|| answered() > before || metric("rorqual_refused_requests_total") > 0.0);
        if metric("rorqual_refused_requests_total") > 0.0 {
            break read_answer(stream).unwrap();
        }
        waiting.push(stream);
    };
    refusal.assert_error(429, "are waited for");
    assert!(metric("rorqual_accepted_transactions_total") <= 7.0 * 250_000.0);

    drop(waiting);
    network.start(1..4);
    eventually(|| client.post("/v1/batches?wait=ordered", &body).status == 200);
}

#[test]
fn repeats_of_an_ordered_batch_are_limited_for_their_sender_alone() {
    let network = Network::running();
    let client = network.clients[0];
    let body = many_small();
    assert_eq!(client.post("/v1/batches?wait=ordered", &body).status, 200);
    eventually(|| client.post("/v1/batches", &body).json()["error"].to_string().contains("repeated transactions"));
    assert_eq!(client.from(2).post("/v1/transactions", b"new").status, 202);
}

#[test]
#[cfg(target_os = "linux")]
fn requests_for_proofs_share_a_few_threads_even_once_their_clients_have_gone() {
    let network = Network::running();
    let client = network.clients[0];
    assert_eq!(client.post("/v1/batches?wait=certified", &many_small()).status, 200);
    let tasks = format!("/proc/{}/task", network.members[0].as_ref().unwrap().0.id());
    let threads = || fs::read_dir(&tasks).unwrap().count();
    let before = threads();
    let ask = || client.send("GET", "/v1/commits/0/transactions/1/proof", b"").unwrap();
    let kept: Vec<_> = (0..300).map(|_| (ask(), ask()).0).collect();
    assert!(kept.into_iter().all(|stream| read_answer(stream).unwrap().status == 200));
    // A thread that has finished may not be idle yet when the next read starts.
    assert!(threads() < before + 24, "{before} threads, and then {}", threads());
}

#[test]
fn an_oversized_body_gets_its_answer_before_it_is_sent() {
    let mut network = Network::init();
    network.start([0]);
    for (route, length) in [("transactions", (1 << 20) + 1), ("batches", 60 << 20), ("batches", u64::MAX / 4)] {
        let mut stream = TcpStream::connect(network.clients[0].0).unwrap();
        write!(stream, "POST /v1/{route} HTTP/1.1\r\nContent-Length: {length}\r\n\r\n").unwrap();
        let mut line = [0; 12];
        stream.read_exact(&mut line).unwrap();
        assert_eq!(&line, b"HTTP/1.1 413");
    }

    // This body has no length and no end.
    let mut stream = TcpStream::connect(network.clients[0].0).unwrap();
    write!(stream, "POST /v1/transactions HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n200000\r\n").unwrap();
    let mut sending = stream.try_clone().unwrap();
    thread::spawn(move || sending.write_all(&[7; (1 << 20) + 1]));
    let mut line = [0; 12];
    stream.read_exact(&mut line).unwrap();
    assert_eq!(&line, b"HTTP/1.1 413");
}
