//! An enclave's life as a process: it is kept from being dumped, serves, and wipes its secrets at the end.

use std::io::{self, ErrorKind};
use std::net::{Shutdown, SocketAddr};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::thread;

use nix::errno::Errno;
use nix::sys::prctl;
use nix::sys::resource::{Resource, setrlimit};
use nix::sys::signal::{SigSet, Signal};
use rorqual_types::Digest;
use rorqual_types::boundary::Platform;
use rorqual_types::crypto::PublicKey;
use zeroize::Zeroizing;

use crate::server::wipe_stack;
pub use crate::stderr::tell;
use crate::{Address, Listener, SOFTWARE_WARNING, Server, platform};

/// Serves until SIGTERM or Ctrl-C. The process must have no other thread yet.
pub fn listen(platform: Platform, address: &Address, host: Option<PublicKey>) -> io::Result<()> {
    // A resolver reads files, and may load code, that no measurement covers.
    if platform != Platform::Software && matches!(address, Address::Tcp(name) if name.parse::<SocketAddr>().is_err()) {
        return Err(io::Error::other(format!("{address} is a name; on hardware, give an IP address")));
    }
    let stop = harden()?;
    let server = start(platform, host);
    wipe_stack();
    let listener = Listener::start(server?, address)
        .map_err(|error| io::Error::other(format!("cannot listen on {address}; free it or choose another: {error}")))?;
    tell(format_args!("enclave listening on {}", listener.address()));
    if platform == Platform::Software {
        tell(format_args!("warning: {SOFTWARE_WARNING}"));
    }
    stop.wait()?;
    Ok(())
}

/// Serves a software enclave on the Unix socket that is standard input, until that closes or a signal comes.
pub fn serve_parent() -> io::Result<()> {
    let stop = harden()?;
    let server = start(Platform::Software, None);
    wipe_stack();
    let server = server?;
    let stream = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
    let to_close = stream.try_clone()?;
    thread::Builder::new().spawn(move || stop.wait().map(|_| to_close.shutdown(Shutdown::Both)))?;
    let error = server.serve(stream, false);
    match error.kind() {
        ErrorKind::UnexpectedEof | ErrorKind::BrokenPipe | ErrorKind::ConnectionReset => Ok(()),
        _ => Err(io::Error::other(format!("the enclave lost its host: {error}"))),
    }
}

/// Parses a host's signing key from hex.
pub fn parse_host(text: &str) -> Result<PublicKey, String> {
    let key = Digest::from_hex(text).map(|bytes| PublicKey(bytes.0));
    key.ok_or_else(|| {
        format!("{text:?} is not a host's key; copy the 64 hex digits of its `signing_key` in the genesis")
    })
}

/// Forbids core dumps, and returns the signals to wait for. It blocks those, so that they cannot end the process before
/// its secrets are wiped.
fn harden() -> io::Result<SigSet> {
    setrlimit(Resource::RLIMIT_CORE, 0, 0)?;
    // A core that is piped to a program ignores the limit. Gramine has no prctl, and SGX memory cannot be dumped.
    match prctl::set_dumpable(false) {
        Ok(()) | Err(Errno::ENOSYS) => {}
        Err(error) => return Err(error.into()),
    }
    let stop = Signal::SIGTERM | Signal::SIGINT;
    stop.thread_block()?;
    Ok(stop)
}

/// Draws a seed and makes the server. It is not inlined, so that what it leaves on the stack lies where `wipe_stack`
/// reaches.
#[inline(never)]
fn start(platform: Platform, host: Option<PublicKey>) -> io::Result<Server> {
    let mut seed = Zeroizing::new([0; 32]);
    let hardware = platform::open(platform, &mut seed)
        .map_err(|error| io::Error::other(format!("cannot run on {}: {error}", platform.name())))?;
    Ok(Server::new(hardware, &seed, host))
}
