//! A node on loopback that gives scripted answers, for tests.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpListener;
use tokio::time::Instant;

use crate::remote::Remote;

/// A request that the mock has received.
#[derive(Clone)]
pub struct Received {
    /// Connections are numbered from 0, in the order in which they were accepted.
    pub connection: usize,
    pub head: String,
    pub at: Instant,
}

pub struct MockNode {
    pub remote: Remote,
    received: Arc<Mutex<Vec<Received>>>,
}

/// Returns an HTTP answer with the body `ok`. Each of `headers` ends in CRLF.
pub fn answer(status: u16, headers: &str) -> String {
    format!("HTTP/1.1 {status} X\r\n{headers}content-length: 2\r\n\r\nok")
}

impl MockNode {
    /// Gives `answers` in order, and repeats the last. It closes the connection after one that is empty or says so.
    pub async fn start(answers: &[String]) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}/prefix", listener.local_addr().unwrap());
        let mock =
            Self { remote: Remote::new(url.parse().unwrap(), Vec::new(), None).unwrap(), received: Arc::default() };
        let received = Arc::clone(&mock.received);
        let answers = answers.to_vec();
        tokio::spawn(async move {
            for connection in 0.. {
                let mut socket = BufReader::new(listener.accept().await.unwrap().0);
                let received = Arc::clone(&received);
                let answers = answers.clone();
                tokio::spawn(async move {
                    loop {
                        let mut head = String::new();
                        while !head.ends_with("\r\n\r\n") {
                            socket.read_line(&mut head).await.ok().filter(|bytes| *bytes > 0)?;
                        }
                        let answer = {
                            let mut received = received.lock();
                            received.push(Received { connection, head, at: Instant::now() });
                            &answers[received.len().min(answers.len()) - 1]
                        };
                        socket.write_all(answer.as_bytes()).await.ok()?;
                        if answer.is_empty() || answer.contains("connection: close") {
                            return Some(());
                        }
                    }
                });
            }
        });
        mock
    }

    pub fn received(&self) -> Vec<Received> {
        self.received.lock().clone()
    }
}
