//! A blocking HTTP client that shares no code with the product.

use std::collections::HashSet;
use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use rustix::net::{AddressFamily, SocketType, bind, connect, socket};
use serde_json::Value;

use crate::harness::PATIENCE;

#[derive(Debug)]
pub struct Answer {
    pub status: u16,
    pub head: String,
    pub body: Vec<u8>,
}

impl Answer {
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body)
            .unwrap_or_else(|_| panic!("{} {}", self.status, String::from_utf8_lossy(&self.body)))
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.head.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
    }

    #[track_caller]
    pub fn assert_error(&self, status: u16, cause: &str) {
        let error = self.json()["error"].to_string();
        assert!(self.status == status && error.contains(cause), "{} {error}", self.status);
    }
}

pub fn read_answer(mut stream: TcpStream) -> io::Result<Answer> {
    let mut bytes = Vec::new();
    stream.read_to_end(&mut bytes)?;
    let end = bytes.windows(4).position(|it| it == b"\r\n\r\n").ok_or(io::ErrorKind::UnexpectedEof)?;
    let head = String::from_utf8_lossy(&bytes[..end]).to_lowercase();
    Ok(Answer { status: head[9..12].parse().unwrap(), head, body: bytes.split_off(end + 4) })
}

/// Requests with headers of their own, or from another address on loopback.
#[derive(Clone)]
pub struct Call {
    to: SocketAddr,
    source: Option<u8>,
    headers: String,
}

impl Call {
    pub fn with(self, header: &str) -> Self {
        Self { headers: format!("{}{header}\r\n", self.headers), ..self }
    }

    fn connect(&self) -> io::Result<TcpStream> {
        let Some(source) = self.source else { return TcpStream::connect_timeout(&self.to, PATIENCE) };
        let stream = TcpStream::from(socket(AddressFamily::INET, SocketType::STREAM, None)?);
        // Or a member that another test starts meanwhile would keep the connection open.
        rustix::io::fcntl_setfd(&stream, rustix::io::FdFlags::CLOEXEC)?;
        bind(&stream, &SocketAddr::from(([127, 0, 0, source], 0)))?;
        connect(&stream, &self.to)?;
        Ok(stream)
    }

    /// HTTP/1.0, so that an answer is not chunked and ends with the connection.
    pub fn send(&self, method: &str, path: &str, body: &[u8]) -> io::Result<TcpStream> {
        let mut stream = self.connect()?;
        stream.set_read_timeout(Some(PATIENCE))?;
        let head = format!("{method} {path} HTTP/1.0\r\n{}Content-Length: {}\r\n\r\n", self.headers, body.len());
        stream.write_all(&[head.as_bytes(), body].concat())?;
        Ok(stream)
    }

    pub fn request(&self, method: &str, path: &str, body: &[u8]) -> io::Result<Answer> {
        read_answer(self.send(method, path, body)?)
    }

    pub fn get(&self, path: &str) -> Answer {
        self.request("GET", path, b"").unwrap()
    }

    pub fn post(&self, path: &str, body: &[u8]) -> Answer {
        self.request("POST", path, body).unwrap()
    }
}

#[derive(Clone, Copy)]
pub struct Client(pub SocketAddr);

impl Client {
    pub fn url(self) -> String {
        format!("http://{}", self.0)
    }

    fn call(self) -> Call {
        Call { to: self.0, source: None, headers: String::new() }
    }

    pub fn with(self, header: &str) -> Call {
        self.call().with(header)
    }

    /// From 127.0.0.`source`.
    pub fn from(self, source: u8) -> Call {
        Call { source: Some(source), ..self.call() }
    }

    pub fn send(self, method: &str, path: &str, body: &[u8]) -> io::Result<TcpStream> {
        self.call().send(method, path, body)
    }

    pub fn request(self, method: &str, path: &str, body: &[u8]) -> io::Result<Answer> {
        self.call().request(method, path, body)
    }

    pub fn get(self, path: &str) -> Answer {
        self.call().get(path)
    }

    pub fn post(self, path: &str, body: &[u8]) -> Answer {
        self.call().post(path, body)
    }

    pub fn is_up(self) -> bool {
        self.request("GET", "/healthz", b"").is_ok()
    }

    pub fn is_ready(self) -> bool {
        self.request("GET", "/readyz", b"").is_ok_and(|answer| answer.status == 200)
    }

    pub fn status(self) -> Value {
        self.get("/v1/status").json()
    }

    pub fn metric(self, name: &str) -> Option<f64> {
        let text = String::from_utf8(self.get("/metrics").body).unwrap();
        text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' ')?.parse().ok())
    }

    pub fn count(self, key: &str) -> u64 {
        self.status()[key].as_u64().unwrap()
    }

    #[track_caller]
    pub fn order(self, transaction: impl AsRef<[u8]>) -> Value {
        let answer = self.post("/v1/transactions?wait=certified", transaction.as_ref());
        assert_eq!(answer.status, 200, "{}", answer.json());
        answer.json()
    }

    pub fn commits(self, from: u64) -> Vec<Value> {
        let answer = self.get(&format!("/v1/commits?from={from}"));
        assert_eq!(answer.status, 200, "{}", answer.json());
        serde_json::Deserializer::from_slice(&answer.body).into_iter().map(Result::unwrap).collect()
    }
}

pub fn batch<T: AsRef<[u8]>>(transactions: impl IntoIterator<Item = T>) -> Vec<u8> {
    transactions.into_iter().flat_map(|it| [&(it.as_ref().len() as u32).to_be_bytes(), it.as_ref()].concat()).collect()
}

pub fn transactions(commits: &[Value]) -> Vec<Vec<u8>> {
    let all = commits.iter().flat_map(|commit| commit["transactions"].as_array().unwrap());
    all.map(|it| hex::decode(it.as_str().unwrap()).unwrap()).collect()
}

#[track_caller]
pub fn assert_each_once(commits: &[Value], promised: &[Vec<u8>]) {
    let logged = transactions(commits);
    let distinct: HashSet<_> = logged.iter().collect();
    assert_eq!(distinct.len(), logged.len(), "a transaction is in the log twice");
    assert_eq!(
        promised.iter().filter(|it| !distinct.contains(it)).count(),
        0,
        "of {} promised, some are lost",
        promised.len()
    );
}

/// Sends batches to each member until it is stopped, and keeps those that got 202.
pub struct Load {
    is_stopped: Arc<AtomicBool>,
    promised: Arc<Mutex<Vec<Vec<u8>>>>,
    threads: Vec<JoinHandle<()>>,
}

impl Load {
    pub fn start(clients: &[Client], transaction_bytes: usize) -> Self {
        let is_stopped = Arc::new(AtomicBool::new(false));
        let promised = Arc::new(Mutex::new(Vec::new()));
        let feed = |&client: &Client| {
            let is_stopped = is_stopped.clone();
            let promised = promised.clone();
            thread::spawn(move || {
                for number in (0..).take_while(|_| !is_stopped.load(Ordering::Relaxed)) {
                    let sent: Vec<_> = (0..4)
                        .map(|nth| format!("{:transaction_bytes$}", format!("{} {number} {nth}", client.0)))
                        .collect();
                    if client.request("POST", "/v1/batches", &batch(&sent)).is_ok_and(|answer| answer.status == 202) {
                        promised.lock().unwrap().extend(sent.into_iter().map(String::into_bytes));
                    }
                    thread::sleep(Duration::from_millis(10));
                }
            })
        };
        Self { threads: clients.iter().map(feed).collect(), is_stopped, promised }
    }

    pub fn stop(mut self) -> Vec<Vec<u8>> {
        self.is_stopped.store(true, Ordering::Relaxed);
        self.threads.drain(..).for_each(|thread| thread.join().unwrap());
        let promised = self.promised.lock().unwrap().clone();
        assert!(!promised.is_empty());
        promised
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.is_stopped.store(true, Ordering::Relaxed);
    }
}
