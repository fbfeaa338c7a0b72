//! Opens a node's ports.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use anyhow::{Result, anyhow};
use rustix::process::{Resource, getrlimit, setrlimit};
use socket2::SockRef;
use tokio::net::{TcpListener, TcpSocket, TcpStream};

use crate::util::backoff::Backoff;

const RETRY_ACCEPT_AFTER: Duration = Duration::from_millis(100);

/// Opens a port. An error names `setting` as the place where the address can be changed.
pub(crate) fn listen(address: SocketAddr, setting: &str) -> Result<TcpListener> {
    let bind = || {
        let (socket, address) = socket_for(address)?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        socket.listen(4096)
    };
    bind().map_err(|error| match error.kind() {
        io::ErrorKind::AddrInUse => {
            anyhow!("port {} is taken; stop what listens on {address}, or change {setting}", address.port())
        }
        _ => anyhow!("cannot listen on {address}: {error}; change {setting}"),
    })
}

/// `[::]` is every address of both families, whatever the system's default, and of IPv4 alone where there is no IPv6.
fn socket_for(address: SocketAddr) -> io::Result<(TcpSocket, SocketAddr)> {
    if address.is_ipv4() {
        return Ok((TcpSocket::new_v4()?, address));
    }
    match TcpSocket::new_v6() {
        Ok(socket) => SockRef::from(&socket).set_only_v6(false).map(|()| (socket, address)),
        Err(_) if address.ip().is_unspecified() => socket_for((Ipv4Addr::UNSPECIFIED, address.port()).into()),
        Err(error) => Err(error),
    }
}

/// Returns the next connection. An error, such as a lack of file descriptors, is retried.
pub(crate) async fn accept(listener: &TcpListener) -> (TcpStream, SocketAddr) {
    let mut backoff = Backoff::constant(RETRY_ACCEPT_AFTER);
    loop {
        match listener.accept().await {
            Ok(accepted) => return accepted,
            Err(_) => backoff.sleep().await,
        }
    }
}

/// Raises the soft limit on open files, since the usual 1024 is below the API's own limit on connections.
pub(crate) fn raise_file_limit() {
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.current.max(Some(limit.maximum.unwrap_or(u64::MAX).min(10_240)));
    let _ = setrlimit(Resource::Nofile, limit);
}
