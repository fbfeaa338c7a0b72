//! TLS, the token, limits on clients, and the drain.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::process::{Command, Stdio};
use std::thread;
use std::time::Duration;

use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair, date_time_ymd};
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::client::*;
use crate::harness::*;

pub const TOKEN: &str = "c2VjcmV0+/of-a_test.only~==";
pub const TLS: &str = "certificate_file = 'api.crt'\nkey_file = 'api.key'";
const MIB: usize = 1 << 20;

pub fn set(network: &Network, index: usize, settings: &str) {
    edit(&network.folder(index).join("config.toml"), "\n[api]\n", &format!("\n[api]\n{settings}\n"));
}

/// In member 0's folder. Gives its path.
fn write(network: &Network, name: &str, content: impl AsRef<[u8]>) -> String {
    let path = network.folder(0).join(name);
    fs::write(&path, content).unwrap();
    path.to_str().unwrap().into()
}

pub fn require_token(network: &Network, index: usize) {
    fs::write(network.folder(index).join("api.token"), format!("{TOKEN}\n")).unwrap();
    set(network, index, "token_file = 'api.token'");
}

pub fn order_with_token(client: Client, transaction: &str) {
    let headers = format!("Authorization: Bearer {TOKEN}\r\nContent-Length: {}", transaction.len());
    let request = format!("POST /v1/transactions?wait=ordered HTTP/1.0\r\n{headers}\r\n\r\n{transaction}");
    assert_eq!(answer(open(client, &request)).status, 200);
}

pub fn naming(name: &str) -> CertificateParams {
    CertificateParams::new([name.to_owned()]).unwrap()
}

/// As `openssl req -x509` makes one.
fn authority(name: &str) -> CertificateParams {
    let mut params = naming(name);
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.distinguished_name.push(DnType::CommonName, name);
    params
}

/// Gives the certificate's path.
pub fn self_sign(network: &Network, params: &CertificateParams) -> String {
    let key = KeyPair::generate().unwrap();
    write(network, "api.key", key.serialize_pem());
    write(network, "api.crt", params.self_signed(&key).unwrap().pem())
}

pub fn https(client: Client) -> String {
    format!("https://{}", client.0)
}

fn open(client: Client, start: &str) -> TcpStream {
    let mut stream = TcpStream::connect(client.0).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(start.as_bytes()).unwrap();
    stream
}

fn head(stream: &mut impl Read) -> String {
    let mut head = Vec::new();
    let mut byte = [0];
    while !head.ends_with(b"\r\n\r\n") {
        stream.read_exact(&mut byte).unwrap();
        head.extend(byte);
    }
    String::from_utf8(head).unwrap().to_lowercase()
}

fn answer(mut stream: TcpStream) -> Answer {
    let head = head(&mut stream);
    let mut body = Vec::new();
    stream.read_to_end(&mut body).unwrap();
    Answer { status: head[9..12].parse().unwrap(), head, body }
}

fn follow(client: Client) -> TcpStream {
    let mut stream = open(client, "GET /v1/commits?follow=true HTTP/1.1\r\nHost: member\r\n\r\n");
    assert!(head(&mut stream).starts_with("http/1.1 200"));
    stream
}

/// Panics unless the body ends with its last chunk, as one that is broken off does not.
fn chunked_body(stream: TcpStream) -> Vec<u8> {
    let mut stream = BufReader::new(stream);
    let mut body = Vec::new();
    loop {
        let mut size = String::new();
        stream.read_line(&mut size).unwrap();
        let mut chunk = vec![0; usize::from_str_radix(size.trim(), 16).unwrap() + 2];
        stream.read_exact(&mut chunk).unwrap();
        if chunk.len() == 2 {
            return body;
        }
        body.extend(&chunk[..chunk.len() - 2]);
    }
}

#[track_caller]
fn assert_closed(mut stream: TcpStream) {
    if let Err(error) = stream.read_to_end(&mut Vec::new()) {
        assert_eq!(error.kind(), ErrorKind::ConnectionReset);
    }
}

fn terminate(network: &Network) {
    network.members[0].as_ref().unwrap().signal(Signal::TERM);
}

#[track_caller]
fn assert_exits_cleanly(network: &mut Network) {
    let mut process = network.members[0].take().unwrap();
    eventually(|| process.0.try_wait().unwrap().is_some());
    assert_eq!(process.0.wait().unwrap().code(), Some(0));
}

#[test]
fn a_token_guards_all_but_the_probes_and_the_dashboards_files() {
    let mut network = Network::init();
    require_token(&network, 0);
    network.start([0]);
    let client = network.clients[0];
    let get_with = |path: &str, credentials: &str| {
        answer(open(client, &format!("GET {path} HTTP/1.0\r\nAuthorization: {credentials}\r\n\r\n")))
    };
    for path in ["/v1/status", "/v1/commits", "/metrics", "/openapi.json", "/dashboard/state"] {
        let refusal = client.get(path);
        refusal.assert_error(401, "needs a token");
        assert!(refusal.head.contains("www-authenticate: bearer"));
        assert_eq!(get_with(path, &format!("bearer  {TOKEN}")).status, 200, "{path}");
    }
    client.get("/nowhere").assert_error(401, "needs a token");
    client.post("/v1/batches", &batch(vec![vec![1; MIB]; 15])).assert_error(401, "needs a token");
    for wrong in [&TOKEN[1..], &TOKEN[..TOKEN.len() - 1], &format!("{TOKEN}="), &TOKEN.to_uppercase()] {
        get_with("/v1/status", &format!("Bearer {wrong}")).assert_error(401, "token is wrong");
    }
    get_with("/v1/status", &format!("Basic {TOKEN}")).assert_error(401, "needs a token");
    assert_eq!(["/healthz", "/", "/dashboard/token.js"].map(|path| client.get(path).status), [200; 3]);
    client.get("/readyz").assert_error(503, "quorum");

    let bearer = format!("Bearer {TOKEN}");
    assert_eq!(get_with("/v1/status", &bearer).json()["mempool"]["transactions"], 0);
    let description = get_with("/openapi.json", &bearer).json();
    assert_eq!(description["components"]["securitySchemes"]["token"]["scheme"], "bearer");
    assert_eq!(description["security"], json!([{ "token": [] }, {}]));
    assert_eq!(description["paths"]["/readyz"]["get"]["security"], json!([]));
    assert!(!network.log(0).contains(TOKEN));
}

#[test]
fn commands_reach_a_member_with_tls_and_a_token() {
    let mut network = Network::init();
    let params = authority("issuer");
    let ca_key = KeyPair::generate().unwrap();
    let key = KeyPair::generate().unwrap();
    let ca = write(&network, "ca.crt", params.self_signed(&ca_key).unwrap().pem());
    let own = naming("127.0.0.1").signed_by(&key, &Issuer::new(params, ca_key)).unwrap().pem();
    let own = write(&network, "api.crt", own.replace('\n', " \r\n  "));
    write(&network, "api.key", format!("\u{feff}{}", key.serialize_pem()));
    set(&network, 0, TLS);
    require_token(&network, 0);
    network.start(0..4);

    let client = network.clients[0];
    let url = https(network.clients[0]);
    let utf16: Vec<_> = format!("\u{feff}{TOKEN}\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let token = write(&network, "from-powershell.token", utf16);
    let options = ["--node", &url, "--ca", &ca, "--token-file", &token];
    assert_eq!(succeeds(&[&["submit"], &options[..]].concat(), b"hello\n"), "1 transaction ordered\n");
    assert_eq!(succeeds(&[&["tail"], &options[..]].concat(), b""), "0.0  \"hello\"\n");
    let mut status = Command::new(RORQUAL);
    let status = status.args(["status", "--json", "--node", &url, "--ca", &own]).env("RORQUAL_TOKEN", TOKEN);
    assert_eq!(serde_json::from_slice::<Value>(&status.output().unwrap().stdout).unwrap()["commits"], 1);
    assert!(network.log(0).contains(&url));

    fails(&["submit", "--node", &url, "--ca", &ca], b"refused\n", "--token-file");
    fails(&["submit", "--node", &url, "--token-file", &token], b"refused\n", "give --ca");
    fails(&["status", "--node", &url, "--ca", &token], b"", "holds no certificate");
    fails(&["status", "--node", &url, "--token-file", &ca], b"", "several lines");
    fails(&["status", "--node", &client.url()], b"", "write https://");
    fails(&["status", "--node", &client.url(), "--ca", &ca], b"", "has no TLS");
    fails(&["status", "--node", &https(network.clients[1])], b"", "does not speak TLS");
}

#[test]
fn a_self_signed_certificate_is_trusted_only_as_itself_with_its_name_and_dates() {
    let mut network = Network::init();
    set(&network, 0, TLS);
    let url = https(network.clients[0]);
    let twin = authority("127.0.0.1").self_signed(&KeyPair::generate().unwrap()).unwrap();
    let twin = write(&network, "twin.crt", twin.pem());
    let mut expired = authority("127.0.0.1");
    expired.not_after = date_time_ymd(2001, 1, 1);
    for (params, refusal) in [
        (authority("127.0.0.1"), None),
        (authority("member.invalid"), Some("another name")),
        (expired, Some("expired")),
    ] {
        let own = self_sign(&network, &params);
        network.start([0]);
        let status = ["status", "--node", &url, "--ca", &own];
        if let Some(cause) = refusal {
            fails(&status, b"", cause);
        } else {
            assert!(succeeds(&status, b"").contains("member   0 of 4"));
            fails(&["status", "--node", &url, "--ca", &twin], b"", "trusted issuer");
        }
        network.kill([0]);
        assert_eq!(network.log(0).contains("so clients refuse it"), refusal == Some("expired"));
    }
}

#[test]
fn wrong_files_and_settings_stop_the_start_and_name_the_cause() {
    let network = Network::init();
    let folder = network.folder(0);
    let config = network.folder(0).join("config.toml");
    let run = ["run", folder.to_str().unwrap()];
    let original = fs::read(&config).unwrap();
    for (settings, cause) in [
        ("certificate_file = 'api.crt'", "`api.key_file` is missing"),
        ("token_file = 'absent'", "cannot read"),
        ("token = 'secret'", "token_file"),
        ("max_connections = 0", "use 1 to 8192"),
        ("max_connections = 8\nmax_readers = 9", "use 1 to 8"),
        ("idle_timeout = '0s'", "out of range"),
    ] {
        set(&network, 0, settings);
        fails(&run, b"", cause);
        fs::write(&config, &original).unwrap();
    }

    set(&network, 0, TLS);
    require_token(&network, 0);
    let other_key = KeyPair::generate().unwrap().serialize_pem();
    for (name, content, cause) in [
        ("api.token", "\n", "is empty"),
        ("api.token", "short", "can be guessed"),
        ("api.token", "RORQUAL_TOKEN=0123456789abcdef", "character 14"),
        ("api.crt", &other_key, "holds no certificate"),
        ("api.crt", "-----BEGIN CERTIFICATE-----\nAAAA\n", "END line is missing"),
        ("api.crt", "-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----", "X.509"),
        ("api.key", "", "holds no private key"),
        ("api.key", &other_key, "is not the key of"),
        ("api.key", &other_key.replace("PRIVATE", "ENCRYPTED PRIVATE"), "passphrase"),
    ] {
        self_sign(&network, &naming("127.0.0.1"));
        write(&network, name, content);
        fails(&run, b"", cause);
    }
}

#[test]
fn silent_slow_and_idle_connections_are_closed_but_not_a_quiet_follower() {
    let mut network = Network::init();
    self_sign(&network, &naming("127.0.0.1"));
    set(&network, 0, &format!("{TLS}\nfirst_request_timeout = '1s'"));
    set(&network, 1, "first_request_timeout = '1s'");
    set(&network, 2, "first_request_timeout = '2s'\nidle_timeout = '2s'");
    network.start(0..4);
    let clients = network.clients.clone();
    let follower = follow(clients[2]);
    let unfinished = [
        open(clients[0], ""),
        open(clients[0], "\x16\x03\x01"),
        open(clients[1], "GET /v1/status HTTP/1.1\r\nHost:"),
        open(clients[2], "GET /healthz HTTP/1.1\r\nHost: member\r\n\r\n"),
    ];
    unfinished.into_iter().for_each(assert_closed);
    clients[2].order("late");
    assert!(BufReader::new(follower).lines().any(|line| line.unwrap().contains(&hex::encode("late"))));

    let mut long = open(clients[3], &format!("GET /healthz HTTP/1.1\r\nCookie: {}\r\n\r\n", "a".repeat(32 << 10)));
    assert!(head(&mut long).starts_with("http/1.1 431"));
}

#[test]
fn readers_and_connections_beyond_their_limits_get_in_once_others_leave() {
    let mut network = Network::init();
    set(&network, 0, "max_connections = 3\nmax_readers = 2\nfirst_request_timeout = '1h'");
    network.start([0]);
    let client = network.clients[0];
    let readers = [follow(client), follow(client)];
    let refusal = client.get("/v1/commits");
    refusal.assert_error(429, "the limit is 2");
    assert!(refusal.head.contains("retry-after"));
    assert_eq!(client.post("/v1/transactions", b"there is room for this").status, 202);

    let _last = open(client, "");
    let mut waiting = client.send("GET", "/healthz", b"").unwrap();
    waiting.set_read_timeout(Some(Duration::from_millis(300))).unwrap();
    assert_eq!(waiting.read(&mut [0]).unwrap_err().kind(), ErrorKind::WouldBlock);
    drop(readers);
    waiting.set_read_timeout(Some(PATIENCE)).unwrap();
    assert_eq!(answer(waiting).status, 200);
    eventually(|| client.get("/v1/commits").status == 200);
}

#[test]
fn a_reader_that_stops_reading_loses_its_place() {
    let mut network = Network::init();
    set(&network, 0, "max_readers = 1\nidle_timeout = '2s'");
    network = network.start_all();
    let client = network.clients[0];
    let stalled = follow(client);
    assert_eq!(client.get("/v1/commits?limit=0").status, 429);
    // More than the system's buffers hold.
    assert_eq!(client.post("/v1/batches", &batch((0..15).map(|byte| vec![byte; MIB]))).status, 202);
    eventually(|| client.get("/v1/commits?limit=0").status == 200);
    assert_closed(stalled);
}

#[test]
fn sigterm_refuses_new_requests_finishes_the_others_and_loses_nothing() {
    let mut network = Network::init();
    set(&network, 0, "drain_timeout = '1h'\nfirst_request_timeout = '1h'");
    network = network.start_all();
    let client = network.clients[0];
    let follower = follow(client);
    let _silent = open(client, "");
    let following = thread::spawn(|| chunked_body(follower));
    let mut idle = open(client, "GET /healthz HTTP/1.1\r\nHost: member\r\n\r\n");
    head(&mut idle);
    let start = "POST /v1/transactions?wait=certified HTTP/1.1\r\nExpect: 100-continue\r\nContent-Length: 9\r\n\r\n";
    let mut under_way = open(client, start);
    assert!(head(&mut under_way).starts_with("http/1.1 100"));
    let load = Load::start(&[client], 20_000);
    eventually(|| client.count("commits") > 5);

    terminate(&network);
    eventually(|| !client.is_ready());
    client.get("/readyz").assert_error(503, "stopping");
    client.post("/v1/transactions", b"too late").assert_error(503, "stopping");
    assert_eq!(client.get("/healthz").status, 200);
    let lines = following.join().unwrap();
    under_way.write_all(b"under way").unwrap();
    assert_eq!(answer(under_way).status, 200);
    assert_exits_cleanly(&mut network);

    let promised = [load.stop(), vec![b"under way".to_vec()]].concat();
    network.start([0]);
    let log = network.settled_log();
    assert_each_once(&log, &promised);
    assert!(!transactions(&log).contains(&b"too late".to_vec()));
    let followed: Vec<Value> = lines.lines().map(|line| serde_json::from_str(&line.unwrap()).unwrap()).collect();
    assert!(lines.ends_with(b"\n") && log.starts_with(&followed));
}

#[test]
fn the_drain_gives_up_on_a_wait_that_cannot_end_and_tail_follows_through_it() {
    let mut network = Network::init();
    set(&network, 0, "drain_timeout = '1s'");
    network = network.start_all();
    let client = network.clients[0];
    let printed = network.path("tail");
    let mut tail = Command::new(RORQUAL);
    tail.args(["tail", "--follow", "--node", &client.url()]).stderr(Stdio::null());
    let _tail = Process(tail.stdout(File::create(&printed).unwrap()).spawn().unwrap());
    client.order("before");
    eventually(|| fs::read_to_string(&printed).unwrap().contains("before"));

    network.kill([2, 3]);
    let waiting = client.send("POST", "/v1/transactions?wait=ordered", b"stalled").unwrap();
    eventually(|| client.status()["mempool"]["transactions"] == 1);
    terminate(&network);
    answer(waiting).assert_error(503, "stopping");
    assert_exits_cleanly(&mut network);

    network.start([0, 2, 3]);
    network.clients[0].order("stalled");
    eventually(|| fs::read_to_string(&printed).unwrap() == "0.0  \"before\"\n1.0  \"stalled\"\n");
}
