//! The link on which this member sends to one peer.

use std::convert::Infallible;
use std::io;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use rorqual_protocol::Event;
use rorqual_types::MemberId;
use rustls::pki_types::ServerName;
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep, timeout};
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use super::{Links, hello};

const FIRST_RETRY: Duration = Duration::from_millis(20);
const LAST_RETRY: Duration = Duration::from_secs(1);
/// Encrypted bytes for one system call.
const WRITE_BUFFER_BYTES: usize = 256 << 10;

pub(super) async fn keep(peer: MemberId, address: String, connector: TlsConnector, links: Arc<Links>) {
    let (mut retry, mut last_complaint) = (FIRST_RETRY, String::new());
    loop {
        let began = Instant::now();
        let Err(error) = link(peer, &address, &connector, &links).await;
        let complaint = explain(&error);
        if links.effects.peers.of(peer).close() {
            links.inputs.tell(Event::Disconnected(peer));
            tracing::warn!("lost the link to member {peer}: {complaint}");
        } else if complaint != last_complaint {
            tracing::info!("cannot reach member {peer} at {address}: {complaint}");
        }
        last_complaint = complaint;
        retry = if began.elapsed() > LAST_RETRY { FIRST_RETRY } else { LAST_RETRY.min(2 * retry) };
        sleep(FIRST_RETRY).await;
        let _ = timeout(retry, links.doorbells[peer.index()].notified()).await;
    }
}

fn explain(error: &io::Error) -> String {
    match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(rustls::Error::InvalidCertificate(_)) => "whoever listens there does not have that member's key".into(),
        Some(rustls::Error::AlertReceived(_)) => {
            "it does not know this member's key; compare the two genesis files".into()
        }
        _ if error.kind() == io::ErrorKind::UnexpectedEof => "it closed the link".into(),
        _ => error.to_string(),
    }
}

/// The name is looked up again each time.
pub(super) async fn connect(address: &str, connector: &TlsConnector) -> io::Result<TlsStream<TcpStream>> {
    let stream = TcpStream::connect(address).await?;
    stream.set_nodelay(true)?;
    // The peer is known by its key, so the name is never sent or checked.
    let name = ServerName::from(std::net::IpAddr::from(Ipv4Addr::UNSPECIFIED));
    connector.connect_with(name, stream, |connection| connection.set_buffer_limit(Some(WRITE_BUFFER_BYTES))).await
}

async fn link(peer: MemberId, address: &str, connector: &TlsConnector, links: &Links) -> io::Result<Infallible> {
    let handshake = async {
        let mut stream = connect(address, connector).await?;
        hello::exchange(&mut stream, &links.chain).await.map(|()| stream)
    };
    let (mut reading, mut writing) = tokio::io::split(timeout(links.handshake_limit(), handshake).await??);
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
