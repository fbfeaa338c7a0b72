//! No wait is without end, and no slow party holds up the rest.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::process::Command;
use std::time::Duration;
use std::{fs, io};

use rustix::fs::{OFlags, fcntl_setfl};
use rustix::net::{AddressFamily, SocketType, bind, listen, socket};
use rustix::process::Signal;

use crate::client::*;
use crate::harness::*;
use crate::relays::dawdler;

#[test]
fn a_member_whose_log_nobody_reads_still_orders_and_stops() {
    let mut network = Network::init();
    let (_unread, mut pipe) = io::pipe().unwrap();
    fcntl_setfl(&pipe, OFlags::NONBLOCK).unwrap();
    while pipe.write(b"x").is_ok() {}
    fcntl_setfl(&pipe, OFlags::empty()).unwrap();
    network.members[0] = Some(Process(network.command("run node-0 --log-level debug").stderr(pipe).spawn().unwrap()));
    network.start(1..4);
    network.await_ready(0..4);
    network.clients[0].order("unlogged");
    network.members[0].as_ref().unwrap().signal(Signal::TERM);
    network.await_leaving(0);
}

/// Alone, the slow node would take over ten minutes.
#[test]
fn a_slow_node_holds_up_no_reader_that_has_another() {
    let network = Network::running();
    let api = Client(free_address());
    (0..100).for_each(|nth| drop(network.clients[0].order(format!("{nth:>3000}"))));
    let nodes = [dawdler(network.clients[0]), network.clients[1]];
    let _follower = network.follow("f", api, &nodes, "");
    let tail = format!("tail --node {} --node {}", nodes[0].url(), nodes[1].url());
    let _tails = [("plain", ""), ("verified", "--genesis genesis.toml")]
        .map(|(name, options)| network.spawn(&format!("{tail} {options}"), name));
    eventually(|| api.count("commits") == 100);
    eventually(|| ["plain", "verified"].iter().all(|name| network.read(name).contains("\n99.0 ")));
    assert!(network.read("f.log").contains("it is slow"));
}

#[test]
fn readers_notice_a_frozen_member_and_say_so_or_move_on() {
    let network = Network::running();
    let api = Client(free_address());
    let [frozen, other] = [0, 1].map(|index| network.clients[index]);
    frozen.order("before");
    let _follower = network.follow("f", api, &[frozen], "");
    let both = format!("tail -f --node {} --node {}", frozen.url(), other.url());
    let tails = [
        ("alone", format!("tail -f --node {}", frozen.url())),
        ("verified", format!("{both} --genesis genesis.toml")),
        ("plain", both),
    ];
    let _tails = tails.each_ref().map(|(name, line)| network.spawn(line, name));
    eventually(|| api.is_ready() && tails.iter().all(|(name, _)| network.read(name).contains("before")));

    network.members[0].as_ref().unwrap().signal(Signal::STOP);
    other.order("after");
    eventually(|| ["plain", "verified"].iter().all(|name| network.read(name).contains("\"after\"")));
    eventually(|| network.read("alone").contains("did not answer") && api.status()["state"] == "cut_off");
    network.members[0].as_ref().unwrap().signal(Signal::CONT);
    eventually(|| network.read("alone").contains("\"after\"") && api.is_ready());
}

#[test]
fn the_abci_driver_says_when_its_application_has_frozen() {
    let network = Network::running();
    let app = TcpListener::bind("127.0.0.1:0").unwrap();
    let line = format!("abci --node {} --app {}", network.clients[0].url(), app.local_addr().unwrap());
    let _driver = network.spawn(&line, "driver.log");
    eventually(|| network.read("driver.log").contains("the application has not answered"));
}

/// The system drops what comes to a listener whose backlog is full.
fn drop_packets(address: SocketAddr) -> impl Sized {
    let listener = socket(AddressFamily::INET, SocketType::STREAM, None).unwrap();
    bind(&listener, &address).unwrap();
    listen(&listener, 0).unwrap();
    let queued = std::iter::from_fn(|| TcpStream::connect_timeout(&address, Duration::from_millis(300)).ok());
    (queued.collect::<Vec<_>>(), listener)
}

#[test]
#[cfg(target_os = "linux")]
#[ignore = "needs the examples, which .ci/run builds"]
fn a_names_second_address_is_tried_while_the_first_drops_packets() {
    let mut network = Network::init();
    let ports = [network.base_port, network.base_port + 1];
    let _deaf = ports.map(|port| drop_packets(([127, 0, 0, 2], port).into()));
    crate::guard::set(&network, 0, "hosts = ['two.test']");
    network.start([0]);
    network.start_with(1, network.with_faults(), &[format!("--dial=0=two.test:{}", ports[0])]);
    eventually(|| network.log(1).contains("linked to member 0"));
    let status = network.with_faults().args(["status", "--node", &format!("two.test:{}", ports[1])]).output().unwrap();
    assert!(status.status.success(), "{status:?}");
}

#[test]
#[ignore = "needs nginx, which .ci/run installs"]
fn readers_follow_the_log_and_clients_are_told_apart_behind_nginx() {
    let mut network = Network::init();
    crate::guard::set(&network, 0, "trusted_proxies = '127.0.0.1'\nper_address.bytes_per_second = '1KiB'");
    network = network.start_all();
    let proxy = Client(free_address());
    let api = Client(free_address());
    let temporary: String =
        ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|kind| format!("{kind}_temp_path {kind};")).concat();
    let listen = proxy.0;
    let member = network.clients[0].url();
    let settings = format!(
        "daemon off; master_process off; pid nginx.pid; events {{}} http {{ access_log off; {temporary} server {{
            listen {listen};
            location / {{ proxy_pass {member}; }}
            location /told/ {{ proxy_pass {member}/; proxy_set_header X-Forwarded-For $proxy_add_x_forwarded_for; }}
        }} }}"
    );
    fs::write(network.path("nginx.conf"), settings).unwrap();
    let mut nginx = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../../target/nginx/usr/sbin/nginx"));
    let _nginx = Process(nginx.args(["-p", &network.file(""), "-c", "nginx.conf", "-e", "stderr"]).spawn().unwrap());
    eventually(|| proxy.is_ready());

    let _follower = network.follow("f", api, &[proxy], "");
    let _tail = network.spawn(&format!("tail --follow --node {}", proxy.url()), "tail");
    let mut curl = proxy.send("GET", "/v1/commits?follow=true", b"").unwrap();
    for (count, text) in (1..).zip(["one", "two"]) {
        network.clients[1].order(text);
        eventually(|| network.read("tail").contains(text) && api.count("commits") == count && api.is_ready());
    }
    curl.read_exact(&mut [0; 500]).unwrap();

    let post = |source: u8, byte| proxy.from(source).post("/told/v1/transactions", &[byte; 100_000]).status;
    assert_eq!([post(2, 0), post(2, 1), post(3, 2)], [202, 429, 202]);
}
