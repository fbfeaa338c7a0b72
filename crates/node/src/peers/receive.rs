//! The link on which this member receives from one peer. Messages are decoded and checked here, off the protocol's
//! task.

use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use rorqual_link::Received;
use rorqual_protocol::{Checked, Event, Invalid, Message};
use rorqual_types::MemberId;
use rorqual_types::codec::Framed;
use rorqual_types::limits::MAX_FRAME_BYTES;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::sync::{Mutex, Semaphore, SetOnce};
use tokio::time::{sleep, timeout};

use super::links::Links;
use super::tips::Unchecked;
use super::wire::{ECHO_BYTE, KEEPALIVE, KEEPALIVE_BYTE};
use crate::util::frames::{read_body, read_length};

/// Bounds one peer's messages that wait for the protocol's task. Above it the link is not read.
pub(super) const MAX_WAITING_BYTES: usize = MAX_FRAME_BYTES + MESSAGE_OVERHEAD_BYTES;
const MESSAGE_OVERHEAD_BYTES: usize = 4096;
/// On a slower link than this, the largest message times out.
const LEAST_BYTES_PER_SECOND: usize = 64 << 10;

/// Passes the peer's messages to the protocol, until the link fails or the peer sends something invalid.
pub(super) async fn run(
    peer: MemberId,
    stream: impl AsyncRead + AsyncWrite,
    waiting: Arc<Semaphore>,
    links: Arc<Links>,
) {
    let (mut reading, writing) = tokio::io::split(stream);
    let writing = Mutex::new(writing);
    let rejection = Arc::new(SetOnce::<Invalid>::new());
    let keep_alive = async {
        loop {
            sleep(KEEPALIVE).await;
            answer(&writing, &[KEEPALIVE_BYTE]).await?;
        }
    };
    let Err(error): io::Result<Infallible> = tokio::select! {
        ended = keep_alive => ended,
        ended = read_messages(peer, &mut reading, &writing, &waiting, &rejection, &links) => ended,
        what = rejection.wait() => Err(invalid(what)),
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
    rejection: &Arc<SetOnce<Invalid>>,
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
                    links.contacts.note_status(peer);
                }
                let cost_bytes = MAX_WAITING_BYTES.min(message.encoded_len() + MESSAGE_OVERHEAD_BYTES);
                let permit = Arc::clone(waiting).acquire_many_owned(cost_bytes as u32).await;
                if let Message::TipSignature(tip, signature) = message {
                    let rejection = Arc::clone(rejection);
                    let _ = links.tip_signatures.send(Unchecked {
                        from: peer,
                        tip,
                        signature,
                        permit: permit.ok(),
                        rejection,
                    });
                    continue;
                }
                let checked = Checked::new(&links.chain, peer, message).map_err(invalid)?;
                links.inputs.send_event_with_permit(Event::Message(checked), permit.ok());
            }
            Received::Probe => {
                let echo = [&[ECHO_BYTE][..], &links.uplink.now_us().to_be_bytes()].concat();
                timeout(links.silence_limit(), answer(answers, &echo)).await??;
            }
            Received::Nothing => {}
        }
    }
}
