//! Named tokens, rates, addresses, origins, and reloading them.

use std::fs::{self, Permissions};
use std::io::Read;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use rustix::process::Signal;

use crate::client::*;
use crate::guard::{TLS, https, naming, self_sign, set};
use crate::harness::*;

const MIB: usize = 1 << 20;

fn token(name: &str) -> String {
    format!("{name}-0123456789abcdef")
}

fn holding(client: Client, name: &str) -> Call {
    client.with(&format!("Authorization: Bearer {}", token(name)))
}

/// Returns what it has added to member 0's settings.
fn add_client(network: &Network, name: &str, settings: &str) -> String {
    fs::write(network.folder(0).join(name), token(name)).unwrap();
    let table = format!("\n[[api.client]]\nname = '{name}'\ntoken_file = '{name}'\n{settings}\n");
    network.append_config(0, &table);
    table
}

#[test]
fn a_named_token_may_do_what_it_is_given_at_its_own_rate() {
    let network = Network::init();
    add_client(&network, "reader", "may = ['read']\nconnections = 2");
    add_client(&network, "writer", "may = ['submit']");
    add_client(&network, "slow", "may = ['read', 'submit']\nrequests_per_second = 1");
    add_client(&network, "narrow", "may = 'submit'\nbytes_per_second = '1KiB'");
    let network = network.start_all();
    let client = network.clients[0];
    let [reader, writer, slow, narrow] = ["reader", "writer", "slow", "narrow"].map(|name| holding(client, name));

    client.get("/v1/status").assert_error(401, "needs a token");
    reader.post("/v1/transactions", b"no").assert_error(403, "may not submit");
    writer.get("/v1/commits").assert_error(403, "may not read");
    let options = ["--node", &client.url(), "--token-file", &network.file("node-0/writer")];
    succeeds(&[&["submit", "--sealed", "--genesis", &network.file("genesis.toml")], &options[..]].concat(), b"yes");
    assert!(String::from_utf8(reader.get("/v1/commits").body).unwrap().contains(&hex::encode("yes")));

    let _streams = [0; 2].map(|_| reader.send("GET", "/v1/commits?follow=true", b"").unwrap());
    eventually(|| reader.get("/v1/status").status == 429);
    eventually(|| slow.get("/v1/status").status == 429);
    assert_eq!(narrow.post("/v1/transactions", &vec![1; MIB]).status, 202);
    let refusal = narrow.post("/v1/transactions", b"more");
    refusal.assert_error(429, "1024 submitted bytes a second");
    assert!(refusal.header("retry-after").unwrap().parse::<u64>().unwrap() > 900);
    assert!((0..20).all(|nth| writer.post("/v1/transactions", &[nth]).status == 202));
}

#[test]
fn tokens_reload_and_no_mistake_opens_the_api() {
    let network = Network::init();
    let first = add_client(&network, "first", "may = ['read']");
    let network = network.start_all();
    let client = network.clients[0];
    let config = network.folder(0).join("config.toml");
    let mut stream = holding(client, "first").send("GET", "/v1/commits?follow=true", b"").unwrap();
    stream.read_exact(&mut [0; 12]).unwrap();
    assert!(network.log(0).contains("first is readable by every user"));

    network.members[0].as_ref().unwrap().signal(Signal::HUP);
    let second = add_client(&network, "second", "may = ['read']");
    eventually(|| holding(client, "second").get("/v1/status").status == 200);
    fs::write(network.folder(0).join("second"), "short").unwrap();
    eventually(|| holding(client, "second").get("/v1/status").json()["reload_error"].is_string());
    assert!(network.log(0).contains("keeps its earlier settings"));
    fs::write(network.folder(0).join("second"), token("third")).unwrap();
    eventually(|| holding(client, "third").get("/v1/status").status == 200);
    assert_eq!(holding(client, "second").get("/v1/status").status, 401);

    fs::remove_file(network.folder(0).join("second")).unwrap();
    eventually(|| holding(client, "third").get("/v1/status").status == 401);
    edit(&config, &first, "");
    edit(&config, &second, "");
    eventually(|| holding(client, "first").get("/v1/status").status == 401);
    eventually(|| network.log(0).contains("after a restart anyone is"));
    client.get("/v1/status").assert_error(401, "needs a token");
    network.clients[1].order("secret");
    let mut rest = Vec::new();
    let _ = stream.read_to_end(&mut rest);
    assert!(!String::from_utf8_lossy(&rest).contains(&hex::encode("secret")));
}

#[test]
fn a_token_stays_withdrawn_beside_a_mistake_and_through_a_restart() {
    let mut network = Network::init();
    ["kept", "leaked"].into_iter().for_each(|name| drop(add_client(&network, name, "may = ['read']")));
    network.start([0]);
    let client = network.clients[0];
    let folder = network.folder(0);
    let answer = |name| holding(client, name).get("/v1/status").status;
    fs::write(folder.join("kept"), "short").unwrap();
    fs::remove_file(folder.join("leaked")).unwrap();
    eventually(|| answer("leaked") == 401);
    assert_eq!(answer("kept"), 200);
    network.kill([0]);
    fs::write(folder.join("kept"), token("kept")).unwrap();
    network.start([0]);
    assert_eq!([answer("kept"), answer("leaked"), client.get("/v1/status").status], [200, 401, 401]);
}

#[test]
fn a_follower_goes_on_through_the_rotation_of_its_token() {
    let network = Network::init();
    let api = Client(free_address());
    ["old", "new"].into_iter().for_each(|name| drop(add_client(&network, name, "may = ['read']")));
    let network = network.start_all();
    fs::write(network.path("token"), token("old")).unwrap();
    let _follower = network.follow("f", api, &network.clients[..1], "--token-file token");
    eventually(|| api.is_ready());
    fs::write(network.path("token"), token("new")).unwrap();
    fs::remove_file(network.folder(0).join("old")).unwrap();
    eventually(|| holding(network.clients[0], "old").get("/v1/status").status == 401);
    network.clients[1].order("after");
    eventually(|| api.count("commits") == 1);
}

#[test]
fn a_renewed_certificate_is_served_without_a_restart() {
    let mut network = Network::init();
    let own = self_sign(&network, &naming("127.0.0.1"));
    fs::set_permissions(network.folder(0).join("api.key"), Permissions::from_mode(0o644)).unwrap();
    set(&network, 0, TLS);
    network.start([0]);
    let url = https(network.clients[0]);
    let old = network.file("old.crt");
    fs::copy(&own, &old).unwrap();
    succeeds(&["status", "--node", &url, "--ca", &old], b"");
    self_sign(&network, &naming("127.0.0.1"));
    eventually(|| rorqual(&["status", "--node", &url, "--ca", &own], b"").status.success());
    fails(&["status", "--node", &url, "--ca", &old], b"", "trusted issuer");
    assert!(network.log(0).contains("api.key is readable by every user"));
}

#[test]
fn each_address_has_its_own_limits_also_behind_a_trusted_proxy() {
    let mut network = Network::init();
    set(&network, 0, "trusted_proxies = ['127.0.0.9']\nfirst_request_timeout = '1h'");
    network.append_config(0, "[api.per_address]\nconnections = 2\nbytes_per_second = '1KiB'\nexempt = ['127.0.0.1']");
    network.start([0]);
    let client = network.clients[0];
    let proxied = |forwarded: &str| client.from(9).with(&format!("X-Forwarded-For: {forwarded}"));
    let spend = |call: Call| [0, 1].map(|byte| call.post("/v1/transactions", &vec![byte; MIB]).status);
    assert_eq!(spend(client.from(2)), [202, 429]);
    assert_eq!(spend(client.from(2).with("X-Forwarded-For: 192.0.2.1")), [429, 429]);
    assert_eq!(spend(proxied("192.0.2.1")), [202, 429]);
    assert_eq!(spend(proxied("192.0.2.7, 192.0.2.1")), [429, 429]);
    assert_eq!(spend(proxied("2001:db8::1")), [202, 429]);
    assert_eq!(spend(proxied("2001:db8::2")), [429, 429]);
    assert_eq!(spend(client.from(1)), [202, 202]);

    for (call, cause) in [(client.from(3), "2 connections"), (proxied("192.0.2.3"), "2 requests under way")] {
        let mut streams = [0; 2].map(|_| call.send("GET", "/v1/commits?follow=true", b"").unwrap());
        streams.iter_mut().for_each(|stream| stream.read_exact(&mut [0; 12]).unwrap());
        call.get("/v1/status").assert_error(429, cause);
        assert_eq!([client.from(4), proxied("192.0.2.4")].map(|other| other.get("/v1/status").status), [200; 2]);
        drop(streams);
        eventually(|| call.get("/v1/status").status == 200);
    }
}

#[test]
fn a_client_that_has_filled_the_mempool_keeps_no_other_out() {
    let mut network = Network::init();
    edit(&network.folder(0).join("config.toml"), "\"32MiB\"", "\"2MiB\"");
    network.start([0]);
    let client = network.clients[0];
    let fill = |source: u8| {
        let transaction = |nth: u32| format!("{source} {nth:>4000}");
        let sent = |nth: &u32| client.from(source).post("/v1/batches", &batch([transaction(*nth)])).status == 202;
        (0..).take_while(sent).map(|nth| transaction(nth).into_bytes()).collect::<Vec<_>>()
    };
    let promised = [2, 3, 4].map(fill);
    let counts = promised.each_ref().map(Vec::len);
    assert!(counts[0] > 470 && counts[1] > 30 && counts[2] > 20, "{counts:?}");
    assert!(client.status()["mempool"]["bytes"].as_u64().unwrap() <= (2 * MIB + MIB / 2) as u64);
    network.start(1..4);
    assert_each_once(&network.settled_log(), &promised.concat());
}

#[test]
fn a_web_page_gets_in_only_from_an_origin_that_is_allowed() {
    let mut network = Network::init();
    set(&network, 0, "origins = ['HTTPS://App.example:443/']\nhosts = ['member.example']");
    network.start([0, 1]);
    for client in &network.clients[..2] {
        for origin in ["https://evil.example", "null", "http://127.0.0.1:1"] {
            let call = client.with(&format!("Host: {}\r\nOrigin: {origin}", client.0));
            call.post("/v1/transactions", b"forged").assert_error(403, "`origins`");
            assert_eq!(
                call.request("OPTIONS", "/v1/batches", b"").unwrap().header("access-control-allow-origin"),
                None
            );
        }
        for host in ["evil.example:7001", "localhost.evil.example", "127.0.0.1.evil.example", "evil.example."] {
            client.with(&format!("Host: {host}")).get("/v1/commits").assert_error(403, "`hosts`");
        }
        for host in ["localhost:7001", "[::1]:7001", "127.0.0.1", "member", "a.localhost"] {
            let call = client.with(&format!("Host: {host}\r\nOrigin: http://{host}"));
            assert_eq!(call.get("/v1/commits").status, 200, "{host}");
        }
        assert_eq!(client.status()["mempool"]["transactions"], 0);
    }
    let page = network.clients[0].with("Host: Member.example\r\nOrigin: https://app.example");
    let answers =
        [page.request("OPTIONS", "/v1/batches", b"").unwrap(), page.post("/v1/transactions", b"a"), page.get("/none")];
    assert_eq!(answers.each_ref().map(|answer| answer.status), [204, 202, 404]);
    assert!(answers.iter().all(|it| it.header("access-control-allow-origin") == Some("https://app.example")));
}

#[test]
#[ignore = "needs openssl"]
fn the_settings_in_the_docs_work_when_they_are_pasted() {
    const PAGE: &str = include_str!("../../../../docs/access.md");
    let blocks = |kind: &str| {
        let fence = format!("```{kind}\n");
        let starts = PAGE.split(&fence).skip(1);
        starts.map(|rest| rest.split("```").next().unwrap().to_owned()).collect::<Vec<_>>()
    };
    let mut network = Network::init();
    for script in blocks("sh").into_iter().filter(|script| script.contains("openssl")) {
        assert!(
            Command::new("sh").args(["-ec", &script]).current_dir(network.folder(0)).output().unwrap().status.success()
        );
    }
    assert_eq!(blocks("toml").len(), 4);
    for block in blocks("toml") {
        network.append_config(0, &block);
        network.start([0]);
        network.operate(&format!(
            "status --node {} --ca node-0/api.crt --token-file node-0/api.token",
            https(network.clients[0])
        ));
        network.kill([0]);
    }
    assert!(!network.log(0).contains("readable by every user"));
}
