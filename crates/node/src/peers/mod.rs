//! Links between members. Each member dials every other, and sends only on the links that it dialled.

mod accept;
mod bequest;
mod caller;
mod dial;
mod hello;
mod socket;
mod tips;
mod tls;
mod uplink;

use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use rorqual_types::{Chain, MemberId};
use tokio::net::TcpListener;
use tokio::sync::Notify;
use tokio::task::JoinSet;

use crate::driver::Inputs;
use crate::effects::Effects;
use crate::health::Contacts;

pub(crate) use bequest::bequeath;
pub(crate) use caller::{Caller, ask_for_news};
pub use tls::{client_config, server_config};
pub(crate) use uplink::SharedUplink;

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
/// The dialler sends a status at least this often, and the other end a byte.
const KEEPALIVE: Duration = Duration::from_secs(1);
/// The things that the other end sends. An echo answers a probe, with a clock as 8 big-endian bytes after it.
const KEEPALIVE_BYTE: u8 = 0;
const ECHO_BYTE: u8 = 1;
/// It says that another process links with the dialler's key.
const DUPLICATE_BYTE: u8 = 2;

struct Links {
    chain: Arc<Chain>,
    me: MemberId,
    caller: Arc<Caller>,
    effects: Arc<Effects>,
    contacts: Arc<Contacts>,
    inputs: Inputs,
    tip_signatures: mpsc::Sender<tips::Unchecked>,
    /// Rung when a peer dials in, since it can then be dialled too.
    doorbells: Vec<Notify>,
}

impl Links {
    fn silence_limit(&self) -> Duration {
        silence_limit(&self.chain)
    }
}

/// TCP alone can take minutes to give up on a link, and as long to use it again after a partition.
pub(crate) fn silence_limit(chain: &Chain) -> Duration {
    4 * KEEPALIVE + 5 * Duration::from_micros(chain.genesis().delta_us)
}

fn handshake_limit(chain: &Chain) -> Duration {
    HANDSHAKE_TIMEOUT + 6 * Duration::from_micros(chain.genesis().delta_us)
}

/// The links of one era. They end with the set.
pub(crate) fn start(
    listener: &Arc<TcpListener>,
    caller: &Arc<Caller>,
    config: &rorqual_protocol::Config,
    effects: &Arc<Effects>,
    inputs: &Inputs,
) -> Result<JoinSet<()>> {
    let (chain, me) = (Arc::clone(&config.chain), config.me);
    let (doorbells, acceptor) =
        (chain.committee().members().map(|_| Notify::new()).collect(), caller.acceptor(&chain)?);
    let (caller, effects, inputs) = (Arc::clone(caller), Arc::clone(effects), inputs.clone());
    let (tip_signatures, unchecked) = mpsc::channel();
    let check_tips = {
        let chain = Arc::clone(&chain);
        let inputs = inputs.clone();
        move || tips::run(&chain, me, &unchecked, &inputs)
    };
    thread::Builder::new().name("tips".into()).spawn(check_tips).context("cannot start a thread")?;
    let contacts = effects.board.begin_contacts(&chain);
    let links = Arc::new(Links { chain, me, caller, effects, contacts, inputs, tip_signatures, doorbells });
    let mut tasks = JoinSet::new();
    tasks.spawn(accept::serve(Arc::clone(listener), acceptor, Arc::clone(&links), config.tuning.mempool_bytes));
    for peer in links.chain.committee().everyone().without(me).iter() {
        tasks.spawn(dial::keep(peer, Arc::clone(&links)));
    }
    Ok(tasks)
}
