//! Nodes that relay a member, and change what it says or how fast.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use crate::client::Client;

/// What a relay is asked.
pub struct Asked {
    pub method: String,
    pub path: String,
    pub accept: String,
    pub body: Vec<u8>,
}

/// Each connection takes one request.
pub fn serve(answer: impl Fn(Asked, TcpStream) -> Option<()> + Send + Sync + 'static) -> Client {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let answer = Arc::new(answer);
    let address = listener.local_addr().unwrap();
    thread::spawn(move || {
        for reader in listener.incoming().flatten() {
            let answer = Arc::clone(&answer);
            thread::spawn(move || answer(read_request(&reader)?, reader));
        }
    });
    Client(address)
}

fn read_request(reader: &TcpStream) -> Option<Asked> {
    let mut request = BufReader::new(reader);
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        request.read_line(&mut head).ok().filter(|bytes| *bytes > 0)?;
    }
    let header = |name: &str| head.lines().find_map(|line| line.strip_prefix(name));
    let mut body = vec![0; header("content-length: ").map_or(0, |length| length.parse().unwrap())];
    request.read_exact(&mut body).ok()?;
    let mut words = head.split(' ').map(String::from);
    Some(Asked { method: words.next()?, path: words.next()?, accept: header("accept: ").unwrap_or("*/*").into(), body })
}

/// `pass_on` gets each piece of the member's answer.
pub fn relay(member: Client, asked: &Asked, mut pass_on: impl FnMut(&mut [u8]) -> Option<()>) -> Option<()> {
    let call = member.with(&format!("Accept: {}", asked.accept));
    let mut answer = call.send(&asked.method, &asked.path, &asked.body).ok()?;
    let mut bytes = vec![0; 1 << 16];
    loop {
        let length = answer.read(&mut bytes).ok().filter(|length| *length > 0)?;
        pass_on(&mut bytes[..length])?;
    }
}

/// Each `truth` in an answer becomes `lie`, which is as long.
pub fn liar(member: Client, truth: impl Into<Vec<u8>>, lie: impl Into<Vec<u8>>) -> Client {
    let truth = truth.into();
    let lie = lie.into();
    serve(move |asked, mut reader| {
        relay(member, &asked, |bytes| {
            while let Some(at) = bytes.windows(truth.len()).position(|window| window == truth) {
                bytes[at..at + lie.len()].copy_from_slice(&lie);
            }
            reader.write_all(bytes).ok()
        })
    })
}

/// It sends the true log at 500 bytes a second, and all else at once.
pub fn dawdler(member: Client) -> Client {
    serve(move |asked, mut reader| {
        let is_log = asked.path.starts_with("/v1/certified") || asked.path.starts_with("/v1/commits");
        relay(member, &asked, |bytes| {
            bytes.chunks(50).try_for_each(|piece| {
                thread::sleep(Duration::from_millis(if is_log { 100 } else { 0 }));
                reader.write_all(piece).ok()
            })
        })
    })
}

/// As a member of the last release, it has no tip and sends no proofs of openings.
pub fn older(member: Client) -> Client {
    serve(move |asked, mut reader| {
        let path = asked.path.replace("/v1/tip", "/v1/unknown");
        let accept = asked.accept.replace("certified.v2", "unknown");
        relay(member, &Asked { path, accept, ..asked }, |bytes| reader.write_all(bytes).ok())
    })
}
