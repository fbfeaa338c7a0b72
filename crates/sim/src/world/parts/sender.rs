//! A machine whose uplink has a rate runs the real link layer, over the virtual connections here.

use rorqual_link::{Inbound, Uplink};
use rorqual_protocol::Config;
use rorqual_types::MemberId;

pub(crate) struct Connection {
    /// No other connection of the same [`Sender`] has this number.
    pub serial: u64,
    /// The receiver was in this incarnation when the connection was opened.
    pub incarnation: u32,
    /// Frames are decoded as they are written, and their messages are delivered when they would have arrived.
    pub inbound: Inbound,
    /// Its receiver has been unreachable since it was opened, so nothing more arrives on it.
    pub is_broken: bool,
}

/// This names one connection of one incarnation of a machine.
#[derive(Clone, Copy)]
pub(crate) struct ConnectionId {
    pub machine: MemberId,
    pub incarnation: u32,
    /// This is the receiver's number in the sender's era.
    pub peer: MemberId,
    pub serial: u64,
}

/// A sender lasts until its machine crashes. It names peers by their numbers in its era.
pub(crate) struct Sender {
    pub uplink: Uplink,
    /// A peer has a connection here exactly while `uplink` has a link to it.
    connections: Vec<Option<Connection>>,
    /// This is the serial number of the latest connection.
    opened: u64,
    /// This peer was the last to write while the uplink's queue had room. The next turn goes to the one after it.
    pub last_with_room: Option<MemberId>,
}

impl Sender {
    pub fn new(config: &Config) -> Self {
        let connections = config.chain.committee().members().map(|_| None).collect();
        Self { uplink: Uplink::new(config.chain.clone(), config.me), connections, opened: 0, last_with_room: None }
    }

    pub fn connection(&mut self, peer: MemberId) -> Option<&mut Connection> {
        self.connections[peer.index()].as_mut()
    }

    /// Makes sure that a peer has a connection. A broken or outdated one is replaced once the peer is reachable.
    pub fn keep_open(&mut self, now_us: u64, peer: MemberId, incarnation: u32, is_reachable: bool) {
        let connection = &mut self.connections[peer.index()];
        if connection.as_ref().is_none_or(|it| is_reachable && (it.is_broken || it.incarnation != incarnation)) {
            self.opened += 1;
            self.uplink.open(now_us, peer);
            let inbound = Inbound::default();
            *connection = Some(Connection { serial: self.opened, incarnation, inbound, is_broken: false });
        }
        connection.iter_mut().for_each(|it| it.is_broken |= !is_reachable);
    }

    pub fn close(&mut self, peer: MemberId) {
        let had_link = self.uplink.close(peer);
        let connection = self.connections[peer.index()].take();
        debug_assert_eq!(had_link, connection.is_some());
    }
}
