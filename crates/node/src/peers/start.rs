//! Starts one era's links.

use std::sync::{Arc, mpsc};

use anyhow::Result;
use rorqual_protocol::Config;
use tokio::net::TcpListener;
use tokio::sync::Notify;
use tokio::task::JoinSet;

use super::links::Links;
use super::{Endpoint, accept, dial, tips};
use crate::driver::Inputs;
use crate::shared::{SharedState, SharedUplink};
use crate::util::threads::spawn_thread;

/// Starts to accept peers and to dial each. The links end when the returned set is shut down or dropped.
pub(crate) fn start(
    listener: &Arc<TcpListener>,
    endpoint: &Arc<Endpoint>,
    config: &Config,
    shared: &SharedState,
    uplink: &Arc<SharedUplink>,
    inputs: &Inputs,
) -> Result<JoinSet<()>> {
    let chain = &config.chain;
    let me = config.me;
    let acceptor = endpoint.acceptor(chain)?;
    let (tip_signatures, unchecked) = mpsc::channel();
    spawn_thread("tips", {
        let chain = Arc::clone(chain);
        let inputs = inputs.clone();
        move || tips::run(&chain, me, &unchecked, &inputs)
    })?;
    let links = Arc::new(Links {
        chain: Arc::clone(chain),
        me,
        endpoint: Arc::clone(endpoint),
        uplink: Arc::clone(uplink),
        contacts: shared.begin_contacts(chain),
        inputs: inputs.clone(),
        tip_signatures,
        redial_signals: chain.committee().members().map(|_| Notify::new()).collect(),
    });
    let mut tasks = JoinSet::new();
    tasks.spawn(accept::serve(Arc::clone(listener), acceptor, Arc::clone(&links), config.tuning.mempool_bytes));
    for peer in links.chain.committee().everyone().without(me).iter() {
        tasks.spawn(dial::run(peer, Arc::clone(&links)));
    }
    Ok(tasks)
}
