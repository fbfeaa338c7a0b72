//! The link on which this member sends to one peer.

use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use rorqual_protocol::Event;
use rorqual_types::{MemberId, Seat};
use tokio::io::AsyncReadExt;
use tokio::time::{Instant, sleep, timeout};

use super::Links;
use super::caller::{Complaints, explain};

const FIRST_RETRY: Duration = Duration::from_millis(20);
const LAST_RETRY: Duration = Duration::from_secs(1);

pub(super) async fn keep(peer: MemberId, links: Arc<Links>) {
    let (seat, mut retry, mut complaints) =
        (&links.chain.committee().seats()[peer.index()], FIRST_RETRY, Complaints::default());
    loop {
        let began = Instant::now();
        let Err(error) = link(peer, seat, &links).await;
        if links.effects.peers.of(peer).close() {
            links.inputs.tell(Event::Disconnected(peer));
            tracing::warn!("lost the link to member {peer}: {}", explain(&error));
            complaints = Complaints::default();
        } else {
            complaints.note(peer, links.caller.address(seat), &error);
        }
        retry = if began.elapsed() > LAST_RETRY { FIRST_RETRY } else { LAST_RETRY.min(2 * retry) };
        sleep(FIRST_RETRY).await;
        let _ = timeout(retry, links.doorbells[peer.index()].notified()).await;
    }
}

async fn link(peer: MemberId, seat: &Seat, links: &Links) -> io::Result<Infallible> {
    let (mut reading, mut writing) = tokio::io::split(links.caller.call(&links.chain, seat).await?);
    let outbox = links.effects.peers.of(peer);
    outbox.open();
    links.inputs.tell(Event::Connected(peer));
    tracing::info!("linked to member {peer}");

    let listen = async {
        loop {
            let keepalive = timeout(links.silence_limit(), reading.read_u8()).await;
            keepalive.map_err(|_| io::Error::other("it has gone silent"))??;
        }
    };
    tokio::select! {
        ended = listen => ended,
        ended = outbox.drain_into(&mut writing) => ended,
    }
}
