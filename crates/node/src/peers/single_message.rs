//! A link that carries one message. No running member uses it: it is for a tool that holds a member's folder.

use std::net::{IpAddr, Ipv4Addr};

use anyhow::{Context, Result};
use rorqual_api::remote::connect_tcp;
use rorqual_api::sealer::random;
use rorqual_protocol::Message;
use rorqual_types::{Chain, MemberId};
use rustls::pki_types::ServerName;
use tokio::io::AsyncWriteExt;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

use super::wire::handshake_limit;
use super::{hello, tls};
use crate::util::frames::Chunks;

/// Sends a message to a member of `chain`, as the one whose secret key is `seed`. The link pushes out that member's own,
/// which it then dials again. Nothing confirms the message, and a receiver in another era ignores it.
pub async fn send_single_message(seed: &[u8; 32], chain: &Chain, to: MemberId, message: &Message) -> Result<()> {
    let seat = chain.committee().seat(to).with_context(|| format!("there is no member {to}"))?;
    let connector = TlsConnector::from(tls::client_config(seed, seat.identity.signing)?);
    let process = random()?;
    let send = async {
        let name = ServerName::from(IpAddr::from(Ipv4Addr::UNSPECIFIED));
        let mut stream = connector.connect(name, connect_tcp(&seat.address).await?).await?;
        stream.write_all(&[&hello::greeting(chain), &process[..8]].concat()).await?;
        stream.write_all_buf(&mut Chunks::frame(message)).await?;
        stream.shutdown().await?;
        // Closing with bytes unread would reset the link, and could lose the message.
        let _ = tokio::io::copy(&mut stream, &mut tokio::io::sink()).await;
        Ok::<_, anyhow::Error>(())
    };
    let sent = timeout(handshake_limit(chain), send).await;
    sent.unwrap_or_else(|late| Err(late.into())).with_context(|| format!("cannot send to member {to}"))
}
