//! This node's end of its links: it dials a member and greets it, whether or not the node has a seat.

use std::io;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use anyhow::{Context, Result};
use rorqual_api::remote::connect_tcp;
use rorqual_api::sealer::random;
use rorqual_types::crypto::PublicKey;
use rorqual_types::{Chain, Seat};
use rustls::pki_types::ServerName;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::client::TlsStream;
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::hello;
use super::tls::TlsIdentity;
use super::wire::handshake_limit;
use crate::latest_era::LatestEra;

/// TLS gathers up to this many encrypted bytes for one system call.
const WRITE_BUFFER_BYTES: usize = 256 << 10;

pub(crate) struct Endpoint {
    identity: TlsIdentity,
    /// This number is drawn at each start, and tells this process from any other with its key.
    process: [u8; 8],
    /// These members are dialled at another address than the committee gives. A later entry wins.
    address_overrides: Vec<(PublicKey, String)>,
    pub latest_era: Arc<LatestEra>,
}

impl Endpoint {
    pub fn new(
        seed: &[u8; 32],
        address_overrides: Vec<(PublicKey, String)>,
        latest_era: Arc<LatestEra>,
    ) -> Result<Self> {
        let process = *random()?.first_chunk().context("there is too little randomness")?;
        Ok(Self { identity: TlsIdentity::new(seed)?, process, address_overrides, latest_era })
    }

    pub(super) fn acceptor(&self, chain: &Chain) -> Result<TlsAcceptor> {
        Ok(self.identity.server_config(chain)?.into())
    }

    pub(super) fn address<'a>(&'a self, seat: &'a Seat) -> &'a str {
        let overridden = self.address_overrides.iter().rfind(|(key, _)| *key == seat.identity.signing);
        overridden.map_or(&seat.address, |(_, address)| address)
    }

    /// Connects to a member and greets it. It succeeds only if both are in `chain`'s era. The member's name is looked
    /// up again each time.
    pub(super) async fn dial(&self, chain: &Chain, seat: &Seat) -> io::Result<TlsStream<TcpStream>> {
        let connector =
            TlsConnector::from(self.identity.client_config(seat.identity.signing).map_err(io::Error::other)?);
        let handshake = async {
            let stream = connect_tcp(self.address(seat)).await?;
            stream.set_nodelay(true)?;
            // The peer is known by its key, so the name is never sent or checked.
            let name = ServerName::from(IpAddr::from(Ipv4Addr::UNSPECIFIED));
            let mut stream =
                connector.connect_with(name, stream, |link| link.set_buffer_limit(Some(WRITE_BUFFER_BYTES))).await?;
            hello::exchange(&mut stream, chain, &self.latest_era).await?;
            stream.write_all(&self.process).await?;
            stream.flush().await.map(|()| stream)
        };
        let limit = handshake_limit(chain);
        timeout(limit, handshake)
            .await
            .map_err(|_| io::Error::other(format!("it has not answered within {limit:?}")))?
    }
}
