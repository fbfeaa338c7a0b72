//! Serves a software enclave over a socket.

use std::io::{self, BufReader, Read, Write};
use std::net::TcpListener;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use std::{fs, thread};

use bytes::BytesMut;
use rorqual_types::Digest;
use rorqual_types::boundary::{GREETING, Platform, Refusal, Request, Response};
use rorqual_types::codec::{self, Framed};
use rorqual_types::crypto::Curve25519;
use rorqual_types::limits::MAX_FRAME_BYTES;
use zeroize::Zeroizing;

use crate::{Address, Enclave, Hardware};

pub const SOFTWARE_WARNING: &str =
    "this is a software enclave: it has no TEE hardware behind it, and protects against no malicious operator";

/// A host needs one. The rest are for connections that a dead host left half open.
const MAX_CONNECTIONS: usize = 16;

struct Software {
    started: Instant,
}

impl Hardware for Software {
    fn platform(&self) -> Platform {
        Platform::Software
    }

    fn elapsed_us(&self) -> u64 {
        self.started.elapsed().as_micros() as u64
    }

    /// Anyone can make this, which is why the genesis must allow it.
    fn evidence(&self, binding: &Digest) -> Option<Vec<u8>> {
        Some(binding.0.to_vec())
    }
}

trait Stream: Read + Write + Send {}
impl<T: Read + Write + Send> Stream for T {}

enum Listener {
    Unix(UnixListener),
    Tcp(TcpListener),
}

impl Listener {
    fn accept(&self) -> io::Result<Box<dyn Stream>> {
        Ok(match self {
            Self::Unix(listener) => Box::new(listener.accept()?.0),
            Self::Tcp(listener) => {
                let (stream, _) = listener.accept()?;
                stream.set_nodelay(true)?;
                Box::new(stream)
            }
        })
    }
}

/// A software enclave with a fresh key.
pub struct Server {
    enclave: Mutex<Enclave>,
    hardware: Software,
    connections: AtomicUsize,
}

impl Server {
    pub fn new() -> io::Result<Self> {
        let mut seed = Zeroizing::new([0; 32]);
        getrandom::fill(seed.as_mut()).map_err(|error| io::Error::other(format!("no randomness: {error}")))?;
        Ok(Self {
            enclave: Mutex::new(Enclave::new(&Curve25519, &seed)),
            hardware: Software { started: Instant::now() },
            connections: AtomicUsize::new(0),
        })
    }

    /// Calls `listening` once it is, then serves for ever. Fails only if it cannot listen.
    pub fn listen(self, address: &Address, listening: impl FnOnce()) -> io::Result<()> {
        let listener = match address {
            Address::Unix(path) => Listener::Unix(bind_unix(path)?),
            Address::Tcp(address) => Listener::Tcp(TcpListener::bind(address)?),
        };
        listening();
        let server = Arc::new(self);
        loop {
            match listener.accept() {
                Ok(stream) if server.connections.load(Ordering::Relaxed) < MAX_CONNECTIONS => {
                    server.connections.fetch_add(1, Ordering::Relaxed);
                    let server = Arc::clone(&server);
                    thread::spawn(move || {
                        // However a connection ends, the key and the counter live on.
                        let _ = server.serve(stream);
                        server.connections.fetch_sub(1, Ordering::Relaxed);
                    });
                }
                _ => thread::sleep(Duration::from_millis(50)),
            }
        }
    }

    /// Answers one connection until it ends, and returns why it did.
    pub fn serve(&self, stream: impl Read + Write) -> io::Error {
        let Err(error) = self.converse(&mut BufReader::new(stream));
        error
    }

    fn converse(&self, stream: &mut BufReader<impl Read + Write>) -> io::Result<std::convert::Infallible> {
        stream.get_mut().write_all(&GREETING)?;
        let mut greeting = [0; GREETING.len()];
        stream.read_exact(&mut greeting)?;
        if greeting != GREETING {
            return Err(io::Error::other("the other end is not a host of this version"));
        }
        let mut buffer = BytesMut::new();
        loop {
            let mut length = [0; 4];
            stream.read_exact(&mut length)?;
            let length = u32::from_be_bytes(length) as usize;
            if length > MAX_FRAME_BYTES {
                return Err(io::Error::other(format!("a request of {length} bytes is over {MAX_FRAME_BYTES}")));
            }
            buffer.resize(buffer.len().max(length), 0);
            stream.read_exact(&mut buffer[..length])?;
            let frame = buffer.freeze();
            let response = match Request::decode(frame.slice(..length)) {
                Ok(request) => {
                    let mut enclave = self.enclave.lock().map_err(|_| io::Error::other("the enclave has failed"))?;
                    enclave.handle(&self.hardware, &request)
                }
                Err(_) => Response::Refused(Refusal::Malformed),
            };
            // Nothing else holds it by now, so this takes the same memory back.
            buffer = frame.into();
            let response = codec::to_vec(&response);
            stream.get_mut().write_all(&[&(response.len() as u32).to_be_bytes()[..], &response].concat())?;
        }
    }
}

/// Replaces the socket of a dead enclave, but never a living one's, nor any other file.
fn bind_unix(path: &Path) -> io::Result<UnixListener> {
    let is_socket = fs::symlink_metadata(path).is_ok_and(|metadata| metadata.file_type().is_socket());
    if is_socket && UnixStream::connect(path).is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused) {
        fs::remove_file(path)?;
    }
    let listener = UnixListener::bind(path)?;
    fs::set_permissions(path, fs::Permissions::from_mode(0o600))?;
    Ok(listener)
}
