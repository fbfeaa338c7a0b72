//! Accepts connections, a thread for each. A new one is never turned away: the oldest of its kind makes room.

use std::net::{Shutdown, SocketAddr, TcpListener};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::Duration;
use std::{fs, io};

use rorqual_types::crypto::PublicKey;
use socket2::{Domain, SockAddr, Socket, Type};

use crate::{Address, Server};

/// Bounds the connections that have not proved the pinned host's key.
const MAX_UNPROVEN_CONNECTIONS: usize = 64;
/// Bounds the pinned host's connections. A host needs one, and older ones are what a dead host left half open.
const MAX_HOST_CONNECTIONS: usize = 2;
const BACKLOG: i32 = 128;
const STACK_BYTES: usize = 1 << 20;
const RETRY_AFTER: Duration = Duration::from_millis(50);

/// Serves until it is dropped, and then closes every connection and wipes the enclave.
pub struct Listener {
    shared: Arc<Shared>,
    accepting: Option<JoinHandle<()>>,
}

/// Holds what the listener and its accepting thread both use.
struct Shared {
    server: Arc<Server>,
    socket: Socket,
    address: Address,
    /// Lists the connections, oldest first. It is `None` once the listener has stopped.
    connections: Mutex<Option<Vec<Connection>>>,
}

struct Connection {
    endpoint: Arc<Endpoint>,
    thread: JoinHandle<()>,
}

/// Holds what the listener and one connection's thread both use.
struct Endpoint {
    socket: Socket,
    /// Holds the other end's key, once the handshake has proved it.
    proven: OnceLock<PublicKey>,
}

impl Listener {
    pub fn start(server: Server, address: &Address) -> io::Result<Self> {
        let shared = Arc::new(Shared {
            server: Arc::new(server),
            socket: bind(address)?,
            address: address.clone(),
            connections: Mutex::new(Some(Vec::new())),
        });
        let accepting = thread::Builder::new().stack_size(STACK_BYTES).spawn({
            let shared = Arc::clone(&shared);
            move || shared.accept_until_stopped()
        })?;
        Ok(Self { shared, accepting: Some(accepting) })
    }

    /// Returns where it listens, with the port that the system chose for a TCP port 0.
    pub fn address(&self) -> Address {
        let bound: Option<SocketAddr> = self.shared.socket.local_addr().ok().and_then(|bound| bound.as_socket());
        bound.map_or_else(|| self.shared.address.clone(), |bound| Address::Tcp(bound.to_string()))
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.shared.server.wipe();
        let connections = self.shared.connections.lock().unwrap_or_else(PoisonError::into_inner).take();
        connections.into_iter().flatten().for_each(Connection::close);
        // Where a listening socket cannot be shut down, `accept` sleeps on. That thread holds no secret.
        if let (Ok(()), Some(accepting)) = (self.shared.socket.shutdown(Shutdown::Both), self.accepting.take()) {
            let _ = accepting.join();
        }
    }
}

impl Shared {
    fn accept_until_stopped(&self) {
        loop {
            let accepted = self.socket.accept();
            let mut connections = self.connections.lock().unwrap_or_else(PoisonError::into_inner);
            let Some(open) = connections.as_mut() else { return };
            self.make_room(open);
            match accepted.and_then(|(socket, _)| self.start_connection(socket)) {
                Ok(connection) => open.push(connection),
                Err(_) => {
                    drop(connections);
                    thread::sleep(RETRY_AFTER);
                }
            }
        }
    }

    /// Closes the oldest connections, until there is room for one more of either kind.
    fn make_room(&self, open: &mut Vec<Connection>) {
        open.retain(|connection| !connection.thread.is_finished());
        let mut hosts = 0;
        let mut unproven = 0;
        for index in (0..open.len()).rev() {
            let is_host = open[index].endpoint.proven.get().is_some_and(|key| self.server.is_host(key));
            let (count, limit) =
                if is_host { (&mut hosts, MAX_HOST_CONNECTIONS) } else { (&mut unproven, MAX_UNPROVEN_CONNECTIONS) };
            *count += 1;
            if *count >= limit {
                open.remove(index).close();
            }
        }
    }

    fn start_connection(&self, socket: Socket) -> io::Result<Connection> {
        if let Address::Tcp(_) = self.address {
            // It fails only on a connection that has ended already.
            let _ = socket.set_tcp_nodelay(true);
        }
        let endpoint = Arc::new(Endpoint { socket, proven: OnceLock::new() });
        let thread = thread::Builder::new().stack_size(STACK_BYTES).spawn({
            let server = Arc::clone(&self.server);
            let endpoint = Arc::clone(&endpoint);
            let needs_mac = self.address.needs_mac();
            move || {
                server.serve_and_note_key(&endpoint.socket, needs_mac, &endpoint.proven);
                let _ = endpoint.socket.shutdown(Shutdown::Both);
            }
        })?;
        Ok(Connection { endpoint, thread })
    }
}

impl Connection {
    /// Shuts the socket down and waits for the thread, so that threads are bounded as connections are.
    fn close(self) {
        let _ = self.endpoint.socket.shutdown(Shutdown::Both);
        let _ = self.thread.join();
    }
}

/// Returns a listening socket. All three kinds are one `Socket` type, so the code above need not tell them apart.
fn bind(address: &Address) -> io::Result<Socket> {
    let socket = match address {
        Address::Unix(path) => bind_unix(path)?,
        Address::Tcp(address) => return Ok(TcpListener::bind(address)?.into()),
        Address::Vsock { cid, port } => {
            let socket = Socket::new(Domain::VSOCK, Type::STREAM, None)?;
            socket.bind(&SockAddr::vsock(*cid, *port))?;
            socket
        }
    };
    socket.listen(BACKLOG)?;
    Ok(socket)
}

/// Binds a socket that only its owner may use. It replaces the socket of a dead enclave, but never a living one's, nor
/// any other file.
fn bind_unix(path: &Path) -> io::Result<Socket> {
    let is_socket = fs::symlink_metadata(path).is_ok_and(|metadata| metadata.file_type().is_socket());
    if is_socket && UnixStream::connect(path).is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused) {
        fs::remove_file(path)?;
    }
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.bind(&SockAddr::unix(path)?)?;
    fs::set_permissions(path, fs::Permissions::from_mode(0o600))?;
    Ok(socket)
}
