//! Puts a proxy before each member's peer port, which delays all bytes in both directions.

mod pipe;
mod relay;
mod timer;

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use mio::net::TcpListener;
use mio::{Poll, Waker};
use rustix::process::{Resource, getrlimit, setrlimit};

use relay::Relay;

/// One thread serves all links, since it shares its cores with the members. Dropping this stops it.
pub struct Proxies {
    pub addresses: Vec<SocketAddr>,
    stop: Waker,
    thread: Option<JoinHandle<io::Result<()>>>,
}

impl Proxies {
    pub fn start(ports: impl Iterator<Item = u16>, delay: Duration) -> io::Result<Self> {
        let mut addresses = Vec::new();
        let mut listeners = Vec::new();
        for port in ports {
            let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0).into())?;
            addresses.push(listener.local_addr()?);
            listeners.push((listener, SocketAddr::from((Ipv4Addr::LOCALHOST, port))));
        }
        raise_file_limit(listeners.len() as u64);
        let poll = Poll::new()?;
        let stop = Waker::new(poll.registry(), relay::STOP)?;
        let relay = Relay::new(poll, listeners, delay)?;
        let thread = thread::Builder::new().name("proxy".into()).spawn(|| relay.run())?;
        Ok(Self { addresses, stop, thread: Some(thread) })
    }

    /// Returns the error that ended the proxy early, if one did.
    pub fn stop(&mut self) -> io::Result<()> {
        let Some(thread) = self.thread.take() else { return Ok(()) };
        self.stop.wake()?;
        thread.join().unwrap_or_else(|_| Err(io::Error::other("its thread panicked")))
    }
}

impl Drop for Proxies {
    fn drop(&mut self) {
        let _ = self.stop();
    }
}

/// Each connection takes two sockets here, so a large committee passes the usual soft limit of 1024.
fn raise_file_limit(members: u64) {
    let mut limit = getrlimit(Resource::Nofile);
    let wanted = (10_240 + 4 * members * members).min(limit.maximum.unwrap_or(u64::MAX));
    limit.current = limit.current.map(|current| current.max(wanted));
    // If this fails, the relay reports the socket that it cannot open.
    let _ = setrlimit(Resource::Nofile, limit);
}
