//! The link on which this member sends to one peer.

use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Buf;
use rorqual_link::Echo;
use rorqual_protocol::Event;
use rorqual_types::{MemberId, Seat};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::{Instant, sleep, timeout};

use super::dial_errors::{DialErrorLog, explain};
use super::links::Links;
use super::socket::{SocketMonitor, UNSENT_BYTES};
use super::wire::{DUPLICATE_BYTE, ECHO_BYTE};
use crate::shared::SharedUplink;
use crate::util::backoff::Backoff;
use crate::util::frames::Chunks;

const FIRST_RETRY: Duration = Duration::from_millis(20);
const LONGEST_RETRY: Duration = Duration::from_secs(1);

/// Keeps a link to the peer, and dials again whenever it ends. It never returns.
pub(super) async fn run(peer: MemberId, links: Arc<Links>) {
    let seat = &links.chain.committee().seats()[peer.index()];
    let mut backoff = Backoff::new(FIRST_RETRY, LONGEST_RETRY);
    let mut dial_errors = DialErrorLog::default();
    loop {
        let began = Instant::now();
        let Err(error) = link(peer, seat, &links).await;
        if links.uplink.with(|uplink, _| uplink.close(peer)) {
            links.inputs.send_event(Event::Disconnected(peer));
            tracing::warn!("lost the link to member {peer}: {}", explain(&error));
            dial_errors = DialErrorLog::default();
        } else {
            dial_errors.note(peer, links.endpoint.address(seat), &error);
        }
        if began.elapsed() > LONGEST_RETRY {
            backoff.reset();
        }
        // A peer that keeps dialling in can shorten the wait to this, and no further.
        sleep(FIRST_RETRY).await;
        let _ = timeout(backoff.next_delay(), links.redial_signals[peer.index()].notified()).await;
    }
}

/// Dials the peer, and then sends to it until the link fails.
async fn link(peer: MemberId, seat: &Seat, links: &Links) -> io::Result<Infallible> {
    let stream = links.endpoint.dial(&links.chain, seat).await?;
    let monitor = SocketMonitor::new(stream.get_ref().0)?;
    let (reading, writing) = tokio::io::split(stream);
    let uplink = &links.uplink;
    uplink.with(|uplink, now_us| uplink.open(now_us, peer));
    links.inputs.send_event(Event::Connected(peer));
    tracing::info!("linked to member {peer}");
    tokio::select! {
        ended = read_echoes(peer, reading, links, &monitor) => ended,
        ended = write_frames(peer, writing, uplink, &monitor) => ended,
        never = monitor.postpone_bbr_pauses() => Ok(never),
    }
}

async fn read_echoes(
    peer: MemberId,
    mut stream: impl AsyncRead + Unpin,
    links: &Links,
    monitor: &SocketMonitor,
) -> io::Result<Infallible> {
    loop {
        let next = async {
            match stream.read_u8().await? {
                ECHO_BYTE => return stream.read_u64().await.map(Some),
                DUPLICATE_BYTE => links.contacts.note_warning(peer),
                _ => {}
            }
            Ok(None)
        };
        let echo = timeout(links.silence_limit(), next).await.map_err(|_| io::Error::other("it has gone silent"))??;
        if let Some(clock_us) = echo {
            let echo = Echo { clock_us, tcp_queue_us: monitor.queue_us() };
            links.uplink.with(|uplink, now_us| uplink.on_echo(now_us, peer, echo));
        }
    }
}

async fn write_frames(
    peer: MemberId,
    mut stream: impl AsyncWrite + Unpin,
    uplink: &SharedUplink,
    monitor: &SocketMonitor,
) -> io::Result<Infallible> {
    // Counts what was written since the socket last had room. To ask after every small write would cost too much.
    let mut written_bytes = 0;
    loop {
        if written_bytes >= UNSENT_BYTES / 2 && !monitor.is_full() {
            written_bytes = 0;
        }
        let is_full = written_bytes >= UNSENT_BYTES / 2;
        let mut chunks = Chunks::of_frames(&uplink.with(|uplink, now_us| uplink.take(now_us, peer, !is_full)));
        if chunks.has_remaining() {
            written_bytes += chunks.remaining();
            stream.write_all_buf(&mut chunks).await?;
            stream.flush().await?;
            continue;
        }
        tokio::select! {
            () = uplink.more_for(peer) => {}
            room = monitor.room(), if is_full => room?,
        }
    }
}
