//! Calls a member and greets it, whether or not the caller has a seat.

use std::io;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use rorqual_api::remote::connect_tcp;
use rorqual_api::sealer::random;
use rorqual_types::crypto::PublicKey;
use rorqual_types::{Chain, Seat};
use rustls::pki_types::ServerName;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::task::JoinSet;
use tokio::time::timeout;
use tokio_rustls::client::TlsStream;
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::tls::Identity;
use super::{handshake_limit, hello};
use crate::backoff::Backoff;
use crate::lineage::Lineage;

/// Encrypted bytes for one system call.
const WRITE_BUFFER_BYTES: usize = 256 << 10;
const ASK_EVERY: Duration = Duration::from_millis(250);

pub(crate) struct Caller {
    identity: Identity,
    /// It is drawn at each start.
    process: [u8; 8],
    /// Other addresses than the committee's.
    detours: Vec<(PublicKey, String)>,
    pub lineage: Arc<Lineage>,
}

impl Caller {
    pub fn new(seed: &[u8; 32], detours: Vec<(PublicKey, String)>, lineage: Arc<Lineage>) -> Result<Self> {
        let process = *random()?.first_chunk().context("there is too little randomness")?;
        Ok(Self { identity: Identity::new(seed)?, process, detours, lineage })
    }

    pub(super) fn acceptor(&self, chain: &Chain) -> Result<TlsAcceptor> {
        Ok(self.identity.server_config(chain)?.into())
    }

    pub(super) fn address<'a>(&'a self, seat: &'a Seat) -> &'a str {
        let detour = self.detours.iter().rfind(|(key, _)| *key == seat.identity.signing);
        detour.map_or(&seat.address, |(_, address)| address)
    }

    /// Succeeds only if both are in `chain`'s era. The name is looked up again each time.
    pub(super) async fn call(&self, chain: &Chain, seat: &Seat) -> io::Result<TlsStream<TcpStream>> {
        let connector =
            TlsConnector::from(self.identity.client_config(seat.identity.signing).map_err(io::Error::other)?);
        let handshake = async {
            let stream = connect_tcp(self.address(seat)).await?;
            stream.set_nodelay(true)?;
            // The peer is known by its key, so the name is never sent or checked.
            let name = ServerName::from(IpAddr::from(Ipv4Addr::UNSPECIFIED));
            let mut stream =
                connector.connect_with(name, stream, |link| link.set_buffer_limit(Some(WRITE_BUFFER_BYTES))).await?;
            hello::exchange(&mut stream, chain, &self.lineage).await?;
            stream.write_all(&self.process).await?;
            stream.flush().await.map(|()| stream)
        };
        let limit = handshake_limit(chain);
        timeout(limit, handshake)
            .await
            .map_err(|_| io::Error::other(format!("it has not answered within {limit:?}")))?
    }
}

/// Logs why calls fail, once for each run of the same cause.
#[derive(Default)]
pub(super) struct Complaints(String);

impl Complaints {
    pub fn note(&mut self, whom: impl std::fmt::Display, address: &str, error: &io::Error) {
        let complaint = explain(error);
        if complaint != self.0 {
            tracing::info!("cannot reach member {whom} at {address}: {complaint}");
        }
        self.0 = complaint;
    }
}

pub(super) fn explain(error: &io::Error) -> String {
    match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(rustls::Error::InvalidCertificate(_)) => "whoever listens there does not have that member's key".into(),
        Some(rustls::Error::AlertReceived(_)) => "it does not know this member's key; compare the two genesis files, \
                                                  or wait until it has the change that adds this member"
            .into(),
        _ if error.kind() == io::ErrorKind::UnexpectedEof => "it closed the link".into(),
        _ => error.to_string(),
    }
}

/// Greets each member again and again, until the set is dropped. One that is in a later era says so.
pub(crate) fn ask_for_news(caller: &Arc<Caller>, chain: &Arc<Chain>) -> JoinSet<()> {
    let ask = |(member, seat): (usize, Seat)| {
        let (caller, chain, mut complaints) = (Arc::clone(caller), Arc::clone(chain), Complaints::default());
        async move {
            let mut backoff = Backoff::constant(ASK_EVERY);
            loop {
                if let Err(error) = caller.call(&chain, &seat).await {
                    complaints.note(member, caller.address(&seat), &error);
                }
                backoff.sleep().await;
            }
        }
    };
    chain.committee().seats().iter().cloned().enumerate().map(ask).collect()
}
