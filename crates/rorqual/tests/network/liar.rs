//! A node that relays a member, and changes what it says.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::thread;

use crate::client::Client;

/// Each `truth` in an answer becomes `lie`, which is as long.
pub fn liar(member: Client, truth: impl Into<Vec<u8>>, lie: impl Into<Vec<u8>>) -> Client {
    let (listener, truth, lie) = (TcpListener::bind("127.0.0.1:0").unwrap(), truth.into(), lie.into());
    let address = listener.local_addr().unwrap();
    thread::spawn(move || {
        for reader in listener.incoming().flatten() {
            let (truth, lie) = (truth.clone(), lie.clone());
            thread::spawn(move || relay(reader, member, &truth, &lie));
        }
    });
    Client(address)
}

fn relay(mut reader: TcpStream, member: Client, truth: &[u8], lie: &[u8]) -> Option<()> {
    let (mut request, mut head) = (BufReader::new(reader.try_clone().ok()?), String::new());
    while !head.ends_with("\r\n\r\n") {
        request.read_line(&mut head).ok().filter(|bytes| *bytes > 0)?;
    }
    let length = head.lines().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
    let (mut body, mut words) = (vec![0; length.unwrap_or(0)], head.split(' '));
    request.read_exact(&mut body).ok()?;
    let (mut answer, mut bytes) = (member.send(words.next()?, words.next()?, &body).ok()?, vec![0; 1 << 16]);
    loop {
        let length = answer.read(&mut bytes).ok().filter(|length| *length > 0)?;
        while let Some(at) = bytes[..length].windows(truth.len()).position(|window| window == truth) {
            bytes[at..at + lie.len()].copy_from_slice(lie);
        }
        reader.write_all(&bytes[..length]).ok()?;
    }
}
