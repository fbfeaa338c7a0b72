//! A proxy before each member's peer port, which delays all bytes in both directions.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

/// Reads in flight in one direction of one link.
const MAX_DELAYED_READS: usize = 4096;

/// It uses threads, whose sleep is exact, where the runtime's timers round up to a millisecond.
pub struct Proxies {
    pub addresses: Vec<SocketAddr>,
}

impl Proxies {
    pub fn start(ports: impl Iterator<Item = u16>, delay: Duration) -> io::Result<Self> {
        let listen = |port| {
            let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
            let address = listener.local_addr();
            // A member that is not up yet refuses, and its peer dials again.
            thread::spawn(move || listener.incoming().flatten().for_each(|client| drop(join(client, port, delay))));
            address
        };
        Ok(Self { addresses: ports.map(listen).collect::<io::Result<_>>()? })
    }
}

fn join(client: TcpStream, port: u16, delay: Duration) -> io::Result<()> {
    let member = TcpStream::connect((Ipv4Addr::LOCALHOST, port))?;
    forward(client.try_clone()?, member.try_clone()?, delay)?;
    forward(member, client, delay)
}

fn forward(mut from: TcpStream, mut to: TcpStream, delay: Duration) -> io::Result<()> {
    to.set_nodelay(true)?;
    let (sender, delayed) = mpsc::sync_channel::<(Instant, Vec<u8>)>(MAX_DELAYED_READS);
    thread::spawn(move || {
        let mut buffer = vec![0; 256 << 10];
        while let Ok(read @ 1..) = from.read(&mut buffer)
            && sender.send((Instant::now() + delay, buffer[..read].to_vec())).is_ok()
        {}
    });
    thread::spawn(move || {
        let _ = delayed.iter().try_for_each(|(due, bytes)| {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            to.write_all(&bytes)
        });
        to.shutdown(Shutdown::Both)
    });
    Ok(())
}
