//! Accepts links, finds out whose each is, and gives it a task.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use rorqual_types::crypto::PublicKey;
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;
use tokio_util::task::AbortOnDropHandle;

use super::links::Links;
use super::receive::{self, MAX_WAITING_BYTES};
use super::wire::{DUPLICATE_BYTE, handshake_limit};
use super::{handover, hello, tls};
use crate::util::listening::accept;

/// One more handshake ends the oldest, so that idle strangers cannot keep a member out.
const MAX_HANDSHAKES: usize = 256;
/// The TLS library reads 4 KiB at a time, which would be a system call each.
const READ_BUFFER_BYTES: usize = 128 << 10;

type Stream = TlsStream<BufReader<TcpStream>>;

/// A former member may hand over this much in one era, or two of this member's mempools if that is more.
const LEAST_QUOTA_BYTES: usize = 256 << 20;

/// Holds the limits of one key, which has a seat or has had one. They outlast its links, so that a new link does not
/// reset them.
struct KeyState {
    /// Bounds the bytes of its messages that wait for the protocol's task.
    waiting: Arc<Semaphore>,
    /// A former member may still hand over this much.
    quota_bytes: Arc<AtomicUsize>,
    /// A key's new link replaces its old one, which ends it.
    link: Option<AbortOnDropHandle<()>>,
}

/// Accepts links until it is dropped. Every link that it has accepted ends with it.
pub(super) async fn serve(listener: Arc<TcpListener>, acceptor: TlsAcceptor, links: Arc<Links>, mempool_bytes: usize) {
    let mut inbound = BTreeMap::<PublicKey, KeyState>::new();
    let mut handshakes = VecDeque::<AbortHandle>::new();
    let mut greeting = JoinSet::new();
    loop {
        let (key, stream) = tokio::select! {
            (stream, _) = accept(&listener) => {
                handshakes.retain(|handshake| !handshake.is_finished());
                if handshakes.len() == MAX_HANDSHAKES {
                    handshakes.pop_front().inspect(AbortHandle::abort);
                }
                debug_assert!(handshakes.len() < MAX_HANDSHAKES);
                let greet = handshake(stream, acceptor.clone(), Arc::clone(&links));
                handshakes.push_back(greeting.spawn(timeout(handshake_limit(&links.chain), greet)));
                continue;
            }
            // The dialler reports why a handshake fails. A stranger gets no line in this log.
            Some(greeted) = greeting.join_next() => match greeted {
                Ok(Ok(Ok(greeted))) => greeted,
                _ => continue,
            },
        };
        let KeyState { waiting, quota_bytes, link } = inbound.entry(key).or_insert_with(|| KeyState {
            waiting: Arc::new(Semaphore::new(MAX_WAITING_BYTES)),
            quota_bytes: Arc::new(AtomicUsize::new(LEAST_QUOTA_BYTES.max(mempool_bytes.saturating_mul(2)))),
            link: None,
        });
        let task = match links.chain.member_with(&key) {
            Some(peer) if peer == links.me => continue,
            Some(peer) => {
                links.redial_signals[peer.index()].notify_one();
                tokio::spawn(receive::run(peer, stream, Arc::clone(waiting), Arc::clone(&links)))
            }
            None => {
                let inputs = links.inputs.clone();
                let quota_bytes = Arc::clone(quota_bytes);
                tokio::spawn(async move { drop(handover::receive(stream, &inputs, &quota_bytes).await) })
            }
        };
        *link = Some(AbortOnDropHandle::new(task));
    }
}

/// Does the TLS handshake and the greeting, and returns the key that the dialler has proved.
async fn handshake(stream: TcpStream, acceptor: TlsAcceptor, links: Arc<Links>) -> io::Result<(PublicKey, Stream)> {
    stream.set_nodelay(true)?;
    let address = stream.peer_addr()?.ip().to_canonical();
    let mut stream = acceptor.accept(BufReader::with_capacity(READ_BUFFER_BYTES, stream)).await?;
    let key = tls::peer(stream.get_ref().1).ok_or(io::ErrorKind::PermissionDenied)?;
    hello::exchange(&mut stream, &links.chain, &links.endpoint.latest_era).await?;
    let process = stream.read_u64().await?;
    if let Some(peer) = links.chain.member_with(&key) {
        links.contacts.note_link(peer, process, address);
        if links.contacts.duplicated().contains(peer) {
            stream.write_u8(DUPLICATE_BYTE).await?;
            stream.flush().await?;
        }
    }
    Ok((key, stream))
}
