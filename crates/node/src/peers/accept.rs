//! The links on which this member hears its peers. Messages are decoded and checked here, off the protocol's thread.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::io;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use rorqual_protocol::{Checked, Event, Message};
use rorqual_types::MemberId;
use rorqual_types::codec::Framed;
use rorqual_types::limits::MAX_FRAME_BYTES;
use tokio::io::{AsyncRead, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::task::AbortHandle;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;

use super::{KEEPALIVE, Links, hello, tls};
use crate::chunks::{read_body, read_length};
use crate::driver::Input;
use crate::lock;

/// One more ends the oldest, so that idle strangers cannot keep a member out.
const MAX_HANDSHAKES: usize = 256;
/// Of one peer's messages that wait for the protocol's thread. Above it the link is not read.
const MAX_WAITING_BYTES: usize = MAX_FRAME_BYTES + MESSAGE_OVERHEAD_BYTES;
const MESSAGE_OVERHEAD_BYTES: usize = 4096;
/// The TLS library reads 4 KiB at a time, which would be a system call each.
const READ_BUFFER_BYTES: usize = 128 << 10;
/// The slowest link on which the largest message does not time out.
const LEAST_BYTES_PER_SECOND: usize = 64 << 10;

type Stream = TlsStream<BufReader<TcpStream>>;

struct Inbound {
    waiting: Arc<Semaphore>,
    /// A peer's new link replaces its old one.
    link: Mutex<Option<AbortHandle>>,
}

pub(super) async fn serve(listener: TcpListener, acceptor: TlsAcceptor, links: Arc<Links>) {
    let inbound = |_| Inbound { waiting: Arc::new(Semaphore::new(MAX_WAITING_BYTES)), link: Mutex::default() };
    let inbound: Arc<[Inbound]> = links.chain.committee().members().map(inbound).collect();
    let mut handshakes: VecDeque<AbortHandle> = VecDeque::new();
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            sleep(Duration::from_millis(100)).await;
            continue;
        };
        handshakes.retain(|handshake| !handshake.is_finished());
        if handshakes.len() == MAX_HANDSHAKES {
            handshakes.pop_front().inspect(AbortHandle::abort);
        }
        let (acceptor, links, inbound) = (acceptor.clone(), Arc::clone(&links), Arc::clone(&inbound));
        let admit = async move {
            // The dialler reports why a handshake fails. A stranger gets no line in this log.
            if let Ok(Ok((peer, stream))) = timeout(links.handshake_limit(), handshake(stream, &acceptor, &links)).await
            {
                links.doorbells[peer.index()].notify_one();
                let Inbound { waiting, link } = &inbound[peer.index()];
                let hearing = tokio::spawn(hear(peer, stream, Arc::clone(waiting), links));
                lock(link).replace(hearing.abort_handle()).inspect(AbortHandle::abort);
            }
        };
        handshakes.push_back(tokio::spawn(admit).abort_handle());
    }
}

async fn handshake(stream: TcpStream, acceptor: &TlsAcceptor, links: &Links) -> io::Result<(MemberId, Stream)> {
    stream.set_nodelay(true)?;
    let mut stream = acceptor.accept(BufReader::with_capacity(READ_BUFFER_BYTES, stream)).await?;
    let peer = tls::peer(&links.chain, stream.get_ref().1).filter(|peer| *peer != links.me);
    let peer = peer.ok_or(io::ErrorKind::PermissionDenied)?;
    hello::exchange(&mut stream, &links.chain).await?;
    Ok((peer, stream))
}

async fn hear(peer: MemberId, stream: Stream, waiting: Arc<Semaphore>, links: Arc<Links>) {
    let (mut reading, mut writing) = tokio::io::split(stream);
    let keep_alive = async {
        loop {
            sleep(KEEPALIVE).await;
            writing.write_u8(0).await?;
            writing.flush().await?;
        }
    };
    let Err(error): io::Result<Infallible> = tokio::select! {
        ended = keep_alive => ended,
        ended = read_messages(peer, &mut reading, &waiting, &links) => ended,
    };
    if error.kind() == io::ErrorKind::InvalidData {
        tracing::warn!("dropped the link from member {peer}, which sent {error}");
    }
}

async fn read_messages(
    peer: MemberId,
    stream: &mut (impl AsyncRead + Unpin),
    waiting: &Arc<Semaphore>,
    links: &Links,
) -> io::Result<Infallible> {
    let invalid = |what: String| io::Error::new(io::ErrorKind::InvalidData, what);
    loop {
        let length = timeout(links.silence_limit(), read_length(stream)).await??;
        let permit = Arc::clone(waiting).acquire_many_owned((length + MESSAGE_OVERHEAD_BYTES) as u32).await;
        let limit = links.silence_limit() + Duration::from_secs((length / LEAST_BYTES_PER_SECOND) as u64);
        let frame = timeout(limit, read_body(stream, length)).await??;
        let message = Message::decode(frame).map_err(|error| invalid(format!("a malformed message: {error}")))?;
        let checked = Checked::new(&links.chain, peer, message).map_err(|error| invalid(error.to_string()))?;
        links.inputs.send(Input::Event(Event::Message(checked), permit.ok()));
    }
}
