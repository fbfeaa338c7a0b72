//! The links on which this member hears its peers. Messages are decoded and checked here, off the protocol's task.

use std::collections::{BTreeMap, VecDeque};
use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::time::Duration;

use rorqual_link::Received;
use rorqual_protocol::{Checked, Event, Invalid, Message};
use rorqual_types::MemberId;
use rorqual_types::codec::Framed;
use rorqual_types::crypto::PublicKey;
use rorqual_types::limits::MAX_FRAME_BYTES;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Mutex, Semaphore, SetOnce};
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;
use tokio_util::task::AbortOnDropHandle;

use super::tips::Unchecked;
use super::{DUPLICATE_BYTE, ECHO_BYTE, KEEPALIVE, KEEPALIVE_BYTE, Links, bequest, handshake_limit, hello, tls};
use crate::chunks::{read_body, read_length};
use crate::listening::accept;

/// One more ends the oldest, so that idle strangers cannot keep a member out.
const MAX_HANDSHAKES: usize = 256;
/// Of one peer's messages that wait for the protocol's task. Above it the link is not read.
const MAX_WAITING_BYTES: usize = MAX_FRAME_BYTES + MESSAGE_OVERHEAD_BYTES;
const MESSAGE_OVERHEAD_BYTES: usize = 4096;
/// The TLS library reads 4 KiB at a time, which would be a system call each.
const READ_BUFFER_BYTES: usize = 128 << 10;
/// The slowest link on which the largest message does not time out.
const LEAST_BYTES_PER_SECOND: usize = 64 << 10;

type Stream = TlsStream<BufReader<TcpStream>>;

/// What a former member may hand over in one era, if that is more than two of this member's mempools.
const LEAST_QUOTA_BYTES: usize = 256 << 20;

/// Of one key, which has a seat or has had one.
struct Inbound {
    waiting: Arc<Semaphore>,
    quota_bytes: Arc<AtomicUsize>,
    /// A peer's new link replaces its old one.
    link: Option<AbortOnDropHandle<()>>,
}

/// Every link that it has accepted ends with it.
pub(super) async fn serve(listener: Arc<TcpListener>, acceptor: TlsAcceptor, links: Arc<Links>, mempool_bytes: usize) {
    let (mut inbound, mut handshakes) = (BTreeMap::<PublicKey, Inbound>::new(), VecDeque::<AbortHandle>::new());
    let mut greeting = JoinSet::new();
    loop {
        let (key, stream) = tokio::select! {
            (stream, _) = accept(&listener) => {
                handshakes.retain(|handshake| !handshake.is_finished());
                if handshakes.len() == MAX_HANDSHAKES {
                    handshakes.pop_front().inspect(AbortHandle::abort);
                }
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
        let Inbound { waiting, quota_bytes, link } = inbound.entry(key).or_insert_with(|| Inbound {
            waiting: Arc::new(Semaphore::new(MAX_WAITING_BYTES)),
            quota_bytes: Arc::new(AtomicUsize::new(LEAST_QUOTA_BYTES.max(mempool_bytes.saturating_mul(2)))),
            link: None,
        });
        let task = match links.chain.member_with(&key) {
            Some(peer) if peer == links.me => continue,
            Some(peer) => {
                links.doorbells[peer.index()].notify_one();
                tokio::spawn(hear(peer, stream, Arc::clone(waiting), Arc::clone(&links)))
            }
            None => {
                let (inputs, quota_bytes) = (links.inputs.clone(), Arc::clone(quota_bytes));
                tokio::spawn(async move { drop(bequest::inherit(stream, &inputs, &quota_bytes).await) })
            }
        };
        *link = Some(AbortOnDropHandle::new(task));
    }
}

async fn handshake(stream: TcpStream, acceptor: TlsAcceptor, links: Arc<Links>) -> io::Result<(PublicKey, Stream)> {
    stream.set_nodelay(true)?;
    let address = stream.peer_addr()?.ip().to_canonical();
    let mut stream = acceptor.accept(BufReader::with_capacity(READ_BUFFER_BYTES, stream)).await?;
    let key = tls::peer(stream.get_ref().1).ok_or(io::ErrorKind::PermissionDenied)?;
    hello::exchange(&mut stream, &links.chain, &links.caller.lineage).await?;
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

async fn hear(peer: MemberId, stream: Stream, waiting: Arc<Semaphore>, links: Arc<Links>) {
    let (mut reading, writing) = tokio::io::split(stream);
    let writing = Mutex::new(writing);
    let verdict = Arc::new(SetOnce::<Invalid>::new());
    let keep_alive = async {
        loop {
            sleep(KEEPALIVE).await;
            answer(&writing, &[KEEPALIVE_BYTE]).await?;
        }
    };
    let Err(error): io::Result<Infallible> = tokio::select! {
        ended = keep_alive => ended,
        ended = read_messages(peer, &mut reading, &writing, &waiting, &verdict, &links) => ended,
        what = verdict.wait() => Err(invalid(what)),
    };
    if error.kind() == io::ErrorKind::InvalidData {
        tracing::warn!("dropped the link from member {peer}, which sent {error}");
    }
}

fn invalid(what: impl std::fmt::Display) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, what.to_string())
}

async fn answer(stream: &Mutex<impl AsyncWrite + Unpin>, bytes: &[u8]) -> io::Result<()> {
    let mut stream = stream.lock().await;
    stream.write_all(bytes).await?;
    stream.flush().await
}

async fn read_messages(
    peer: MemberId,
    stream: &mut (impl AsyncRead + Unpin),
    answers: &Mutex<impl AsyncWrite + Unpin>,
    waiting: &Arc<Semaphore>,
    verdict: &Arc<SetOnce<Invalid>>,
    links: &Links,
) -> io::Result<Infallible> {
    let mut inbound = rorqual_link::Inbound::default();
    loop {
        let length = timeout(links.silence_limit(), read_length(stream)).await??;
        let limit = links.silence_limit() + Duration::from_secs((length / LEAST_BYTES_PER_SECOND) as u64);
        let frame = timeout(limit, read_body(stream, length)).await??;
        match inbound.receive(frame).map_err(invalid)? {
            Received::Message(message) => {
                if matches!(message, Message::Status(_)) {
                    links.contacts.note_heard(peer);
                }
                let cost_bytes = MAX_WAITING_BYTES.min(message.encoded_len() + MESSAGE_OVERHEAD_BYTES);
                let permit = Arc::clone(waiting).acquire_many_owned(cost_bytes as u32).await;
                if let Message::TipSignature(tip, signature) = message {
                    let verdict = Arc::clone(verdict);
                    let _ = links.tip_signatures.send(Unchecked {
                        from: peer,
                        tip,
                        signature,
                        permit: permit.ok(),
                        verdict,
                    });
                    continue;
                }
                let checked = Checked::new(&links.chain, peer, message).map_err(invalid)?;
                links.inputs.tell_holding(Event::Message(checked), permit.ok());
            }
            Received::Probe => {
                let echo = [&[ECHO_BYTE][..], &links.effects.uplink.now_us().to_be_bytes()].concat();
                timeout(links.silence_limit(), answer(answers, &echo)).await??;
            }
            Received::Nothing => {}
        }
    }
}
