//! Each member in a network namespace of its own, on a bridge in one more. The test reaches each API through a relay
//! that enters the namespace.

use std::fs::File;
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::os::fd::AsFd;
use std::process::Command;
use std::{io, thread};

use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

pub struct Namespaces {
    prefix: String,
    count: usize,
}

impl Namespaces {
    /// Number I has 10.0.0.(I+1) and fd00::(I+1).
    pub fn new(test: &str, count: usize) -> Self {
        let spaces = Self { prefix: format!("rorqual-{test}-{}-", std::process::id()), count };
        let hub = spaces.name(count);
        (0..=count).for_each(|index| ip(&format!("netns add {}", spaces.name(index))));
        ip(&format!("-n {hub} link add hub up type bridge"));
        for (index, name) in (0..count).map(|index| (index, spaces.name(index))) {
            ip(&format!("-n {hub} link add port{index} up master hub type veth peer name wire netns {name}"));
            ip(&format!("-n {name} address add 10.0.0.{}/24 dev wire", index + 1));
            ip(&format!("-n {name} address add fd00::{}/64 dev wire nodad", index + 1));
            ip(&format!("-n {name} link set wire up"));
            ip(&format!("-n {name} link set lo up"));
        }
        spaces
    }

    pub fn name(&self, index: usize) -> String {
        format!("{}{index}", self.prefix)
    }

    /// Packets from each of `from` to each of `to` go to a hardware address that nobody has.
    pub fn set_loss(&self, from: &[usize], to: &[usize], is_lost: bool) {
        for (from, to) in from.iter().flat_map(|from| to.iter().map(move |to| (self.name(*from), to + 1))) {
            let (verb, target) =
                if is_lost { ("replace", "lladdr 02:00:00:00:00:99 nud permanent") } else { ("delete", "") };
            ip(&format!("-n {from} neighbour {verb} 10.0.0.{to} dev wire {target}"));
        }
    }

    pub fn relay(&self, outside: SocketAddr, index: usize, address: SocketAddr) {
        let listener = TcpListener::bind(outside).unwrap();
        let space = File::open(format!("/run/netns/{}", self.name(index))).unwrap();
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
        (0..=self.count)
            .for_each(|index| drop(Command::new("ip").args(["netns", "delete", &self.name(index)]).status()));
    }
}

pub fn ip(args: &str) {
    assert!(Command::new("ip").args(args.split_whitespace()).status().unwrap().success(), "ip {args}");
}
