//! Links between members. Each member dials every other, and sends only on the links that it dialled.

mod accept;
mod dial;
mod hello;
mod outbox;
mod tls;

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use rorqual_types::{Chain, MemberId};
use tokio::net::TcpListener;
use tokio::sync::Notify;

pub(crate) use outbox::{Outbox, Outboxes};
pub use tls::{client_config, server_config};

use crate::driver::Inputs;
use crate::effects::Effects;

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
/// The dialler sends a status at least this often, and the other end a byte.
const KEEPALIVE: Duration = Duration::from_secs(1);

struct Links {
    chain: Arc<Chain>,
    me: MemberId,
    effects: Arc<Effects>,
    inputs: Inputs,
    /// Rung when a peer dials in, since it can then be dialled too.
    doorbells: Vec<Notify>,
}

impl Links {
    /// TCP alone can take minutes to give up on a link, and as long to use it again after a partition.
    fn silence_limit(&self) -> Duration {
        4 * KEEPALIVE + 5 * Duration::from_micros(self.chain.genesis().delta_us)
    }

    fn handshake_limit(&self) -> Duration {
        HANDSHAKE_TIMEOUT + 6 * Duration::from_micros(self.chain.genesis().delta_us)
    }
}

/// `addresses` has one for each member.
pub(crate) fn start(
    listener: TcpListener,
    addresses: Vec<String>,
    config: &rorqual_protocol::Config,
    seed: &[u8; 32],
    effects: Arc<Effects>,
    inputs: Inputs,
) -> Result<()> {
    let (chain, me) = (Arc::clone(&config.chain), config.me);
    let doorbells = addresses.iter().map(|_| Notify::new()).collect();
    let links = Arc::new(Links { chain, me, effects, inputs, doorbells });
    tokio::spawn(accept::serve(listener, tls::Identity::new(seed)?.acceptor(&links.chain)?, Arc::clone(&links)));
    for ((peer, seat), address) in links.chain.committee().members().zip(links.chain.committee().seats()).zip(addresses)
    {
        if peer != me {
            let connector = client_config(seed, seat.identity.signing)?.into();
            tokio::spawn(dial::keep(peer, address, connector, Arc::clone(&links)));
        }
    }
    Ok(())
}
