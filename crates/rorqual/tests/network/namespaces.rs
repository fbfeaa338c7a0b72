//! Each member in a network namespace of its own, on a bridge in a fifth. Faults are routes that drop packets, so
//! no connection is told of them. The test reaches each API through a relay that enters the namespace.

use std::fs::File;
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::os::fd::AsFd;
use std::process::Command;
use std::time::Duration;
use std::{io, thread};

use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

use crate::client::*;
use crate::harness::*;

struct Namespaces {
    prefix: String,
}

impl Namespaces {
    fn new() -> Self {
        let spaces = Self { prefix: format!("rorqual-test-{}-", std::process::id()) };
        let hub = spaces.name(4);
        (0..5).for_each(|index| ip(&format!("netns add {}", spaces.name(index))));
        ip(&format!("-n {hub} link add hub up type bridge"));
        for (index, name) in (0..4).map(|index| (index, spaces.name(index))) {
            ip(&format!("-n {hub} link add port{index} up master hub type veth peer name wire netns {name}"));
            ip(&format!("-n {name} address add 10.0.0.{}/24 dev wire", index + 1));
            ip(&format!("-n {name} link set wire up"));
            ip(&format!("-n {name} link set lo up"));
        }
        spaces
    }

    fn name(&self, index: usize) -> String {
        format!("{}{index}", self.prefix)
    }

    /// Packets from each of `from` to each of `to` go to a hardware address that nobody has.
    fn set_loss(&self, from: &[usize], to: &[usize], is_lost: bool) {
        for (from, to) in from.iter().flat_map(|from| to.iter().map(move |to| (self.name(*from), to + 1))) {
            let (verb, target) =
                if is_lost { ("replace", "lladdr 02:00:00:00:00:99 nud permanent") } else { ("delete", "") };
            ip(&format!("-n {from} neighbour {verb} 10.0.0.{to} dev wire {target}"));
        }
    }

    fn relay(&self, index: usize, address: SocketAddr) {
        let (listener, space) =
            (TcpListener::bind(address).unwrap(), File::open(format!("/run/netns/{}", self.name(index))).unwrap());
        thread::spawn(move || {
            move_into_link_name_space(space.as_fd(), Some(LinkNameSpaceType::Network)).unwrap();
            for outer in listener.incoming().flatten() {
                let Ok(inner) = TcpStream::connect(address) else { continue };
                for (mut from, mut to) in [(outer.try_clone().unwrap(), inner.try_clone().unwrap()), (inner, outer)] {
                    thread::spawn(move || (io::copy(&mut from, &mut to), to.shutdown(Shutdown::Write)));
                }
            }
        });
    }
}

impl Drop for Namespaces {
    fn drop(&mut self) {
        (0..5).for_each(|index| drop(Command::new("ip").args(["netns", "delete", &self.name(index)]).status()));
    }
}

fn ip(args: &str) {
    assert!(Command::new("ip").args(args.split_whitespace()).status().unwrap().success(), "ip {args}");
}

#[test]
#[ignore = "needs root and iproute2"]
fn one_log_through_partitions_and_one_way_loss() {
    let (spaces, mut network) = (Namespaces::new(), Network::init());
    for index in 0..4 {
        let (old, new) =
            (format!("127.0.0.1:{}", network.base_port + 10 * index as u16), format!("10.0.0.{}:7000", index + 1));
        network.edit_genesis(&old, &new);
        edit(&network.folder(index).join("config.toml"), &old, &new);
    }
    for index in 0..4 {
        let mut command = Command::new("ip");
        command.args(["netns", "exec", &spaces.name(index), RORQUAL]);
        network.start_with(index, command, &[]);
        spaces.relay(index, network.clients[index].0);
    }
    network.await_ready(0..4);
    let (clients, mut shown) = (&network.clients, Vec::new());
    let load = Load::start(clients, 20);
    let mut order_everywhere = |label: &str| {
        for (index, client) in clients.iter().enumerate() {
            shown.push(client.commits(0));
            client.order(format!("{label} {index}"));
        }
    };
    let await_no_quorum = |index: usize| eventually(|| clients[index].status()["state"] == "no_quorum");

    for (label, from, to, both_ways) in [
        ("halves", &[0, 1][..], &[2, 3][..], true),
        ("alone", &[3], &[0, 1, 2], true),
        ("mute", &[0], &[1, 2, 3], false),
    ] {
        let set_loss = |is_lost| {
            spaces.set_loss(from, to, is_lost);
            both_ways.then(|| spaces.set_loss(to, from, is_lost));
        };
        set_loss(true);
        await_no_quorum(from[0]);
        let stuck_at = clients[from[0]].count("certified_commits");
        if to.len() == 3 {
            clients[to[0]].order(format!("while {label}"));
        } else {
            await_no_quorum(to[0]);
        }
        assert_eq!(clients[from[0]].count("certified_commits"), stuck_at);
        set_loss(false);
        order_everywhere(label);
    }

    // One pair stays cut while the others' links lose packets in bursts.
    spaces.set_loss(&[1], &[2], true);
    for burst in 0..30 {
        let (from, to) = ([[0, 3][burst % 2]], [1 + burst / 2 % 2]);
        spaces.set_loss(&from, &to, true);
        thread::sleep(Duration::from_millis(100));
        spaces.set_loss(&from, &to, false);
    }
    order_everywhere("lossy");
    spaces.set_loss(&[1], &[2], false);

    let (promised, log) = (load.stop(), network.settled_log());
    assert!(shown.iter().all(|shown| log.starts_with(shown)));
    assert_each_once(&log, &promised);
    assert_eq!(clients[0].count("term"), 0);
}
