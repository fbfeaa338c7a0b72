//! Connects to a name that may have several addresses, of which some may drop every packet (RFC 8305).

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpStream, ToSocketAddrs, lookup_host};
use tokio::time::timeout;

/// The next address is tried after this long, while the earlier attempts go on.
const HEAD_START: Duration = Duration::from_millis(250);

/// Returns a connection to the first of the name's addresses that accepts. The name is looked up each time, and the
/// caller sets the time limit.
pub async fn connect_tcp(address: impl ToSocketAddrs) -> io::Result<TcpStream> {
    let mut addresses = alternate_families(lookup_host(address).await?.collect()).into_iter();
    let mut attempts = FuturesUnordered::new();
    let mut last_error = io::Error::new(io::ErrorKind::NotFound, "the name has no address");
    loop {
        attempts.extend(addresses.next().map(TcpStream::connect));
        let patience = if addresses.len() > 0 { HEAD_START } else { Duration::MAX };
        match timeout(patience, attempts.next()).await {
            Ok(Some(Ok(stream))) => return Ok(stream),
            Ok(Some(Err(error))) => last_error = error,
            Ok(None) => return Err(last_error),
            Err(_) => {}
        }
    }
}

/// Turns off Nagle's algorithm and turns on keepalive, without which a quiet peer and a vanished one look the same.
pub fn set_socket_options(stream: &TcpStream) -> io::Result<()> {
    let keepalive = TcpKeepalive::new().with_time(Duration::from_secs(30)).with_interval(Duration::from_secs(10));
    SockRef::from(stream).set_tcp_keepalive(&keepalive)?;
    stream.set_nodelay(true)
}

/// Interleaves IPv4 and IPv6 addresses. A whole family is often unreachable, so its addresses must not all come first.
fn alternate_families(addresses: Vec<SocketAddr>) -> Vec<SocketAddr> {
    let mut counts = [0, 0];
    let mut ranked: Vec<_> = addresses.into_iter().map(|address| (0, address)).collect();
    for (rank, address) in &mut ranked {
        let count = &mut counts[usize::from(address.is_ipv6())];
        *count += 1;
        *rank = *count;
    }
    ranked.sort_by_key(|(rank, _)| *rank);
    ranked.into_iter().map(|(_, address)| address).collect()
}

#[cfg(test)]
mod tests {
    use tokio::net::{TcpListener, TcpSocket};

    use super::*;

    #[tokio::test]
    async fn an_address_that_drops_packets_is_passed_over() {
        // The system drops what comes to a listener whose backlog is full.
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
        let full = socket.listen(0).unwrap();
        let mut queued = Vec::new();
        while let Ok(stream) = timeout(HEAD_START, TcpStream::connect(full.local_addr().unwrap())).await {
            queued.push(stream.unwrap());
        }
        let open = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let addresses = [full.local_addr().unwrap(), open.local_addr().unwrap()];
        let stream = timeout(Duration::from_secs(60), connect_tcp(&addresses[..])).await.unwrap().unwrap();
        assert_eq!(stream.peer_addr().unwrap(), addresses[1]);
    }

    #[test]
    fn families_take_turns_in_the_resolvers_order() {
        let parse = |texts: [&str; 4]| texts.map(|text| text.parse::<SocketAddr>().unwrap()).to_vec();
        let sorted = alternate_families(parse(["[::1]:1", "[::1]:2", "[::1]:3", "127.0.0.1:4"]));
        assert_eq!(sorted, parse(["[::1]:1", "127.0.0.1:4", "[::1]:2", "[::1]:3"]));
    }
}
