//! Uplinks with a rate and a queue. A machine that has one runs the real link layer, frame by frame.
//!
//! TCP is taken to lose nothing, and to take no more bulk while the queue is full. Real TCP does worse.

use std::rc::Rc;

use bytes::Bytes;
use rorqual_link::{Echo, Frame, Inbound, Received, Uplink};
use rorqual_protocol::{Action, Checked, Config, Outflow};
use rorqual_types::{MemberId, MemberSet};

use super::{Happening, World};

const QUEUE_US: u64 = 50_000;
const PACKET_BYTES: usize = 1448;
/// The headers of TCP and IP.
const PACKET_OVERHEAD_BYTES: usize = 52;
/// What TLS adds to a write.
const WRITE_OVERHEAD_BYTES: usize = 22;
const ECHO_BYTES: usize = 9;

struct Connection {
    id: u64,
    /// The receiver's, when it was opened.
    life: u32,
    /// Frames are decoded as they are written, and their messages are delivered when they would have arrived.
    inbound: Inbound,
    /// A cut has swallowed some of its frames.
    is_broken: bool,
}

/// It ends with its machine's life.
pub(crate) struct Sender {
    uplink: Uplink,
    /// By member.
    connections: Vec<Option<Connection>>,
    opened: u64,
    last_with_room: Option<MemberId>,
}

impl Sender {
    pub fn is_congested(&self, peer: MemberId) -> bool {
        self.uplink.is_congested(peer)
    }

    pub fn new(config: &Config) -> Self {
        let connections = config.chain.committee().members().map(|_| None).collect();
        Self { uplink: Uplink::new(config.chain.clone(), config.me), connections, opened: 0, last_with_room: None }
    }
}

/// Names one connection of one machine's life.
#[derive(Clone, Copy)]
pub(crate) struct ConnectionId {
    machine: MemberId,
    life: u32,
    peer: MemberId,
    id: u64,
}

impl World {
    /// Brings the machine's connections in line with its links, and says what they can take.
    pub(super) fn outflow(&mut self, machine: MemberId) -> Outflow {
        let Some(mut sender) = self.hosts[machine.index()].sender.take() else {
            return Outflow::unlimited(2 * self.longest_delay_us);
        };
        self.reconnect(machine, &mut sender);
        sender.uplink.poll(self.now_us);
        self.hosts[machine.index()].sender.insert(sender).uplink.outflow()
    }

    fn reconnect(&self, machine: MemberId, sender: &mut Sender) {
        let era = self.era_at(machine);
        for (peer, to) in (0..).map(MemberId).zip(&self.eras[era].machines) {
            let connection = &mut sender.connections[peer.index()];
            let life = self.hosts[to.index()].life;
            let is_reachable = !self.network.cut[machine.index()].contains(*to)
                && self.hosts[to.index()].member.is_some()
                && self.era_at(*to) == era;
            if !self.links[machine.index()].contains(*to) {
                sender.uplink.close(peer);
                *connection = None;
            } else if connection.as_ref().is_none_or(|it| is_reachable && (it.is_broken || it.life != life)) {
                sender.opened += 1;
                sender.uplink.open(self.now_us, peer);
                *connection =
                    Some(Connection { id: sender.opened, life, inbound: Inbound::default(), is_broken: false });
            }
            connection.iter_mut().for_each(|it| it.is_broken |= !is_reachable);
        }
    }

    /// `action` names members by their numbers in the machine's era.
    pub(super) fn give_to_uplink(&mut self, machine: MemberId, action: &Action) {
        let Some(mut sender) = self.hosts[machine.index()].sender.take() else { return };
        self.reconnect(machine, &mut sender);
        sender.uplink.perform(self.now_us, action);
        self.hosts[machine.index()].sender = Some(sender);
        self.unpolled.insert(machine);
    }

    /// Writes all that may leave now. It follows each poll of the machine's member.
    pub(super) fn write_frames(&mut self, machine: MemberId) {
        let Some(mut sender) = self.hosts[machine.index()].sender.take() else { return };
        let mut writing = self.hosts[machine.index()].config.chain.committee().members().collect::<MemberSet>();
        loop {
            sender.uplink.poll(self.now_us);
            writing = writing | sender.uplink.take_woken();
            // Connections take turns at a full queue.
            let Some(peer) = writing.next_after(sender.last_with_room) else { break };
            let has_room = self.hosts[machine.index()].busy_until_us < self.now_us + QUEUE_US;
            let frames = sender.uplink.take(self.now_us, peer, has_room);
            if frames.is_empty() || !self.write(machine, peer, &mut sender.connections[peer.index()], &frames) {
                writing.remove(peer);
            } else if has_room {
                sender.last_with_room = Some(peer);
            }
        }
        let host = &mut self.hosts[machine.index()];
        let room_us = host.busy_until_us.checked_sub(QUEUE_US).filter(|room_us| *room_us >= self.now_us);
        host.deadline_us = host.deadline_us.min(sender.uplink.deadline_us()).min(room_us.map_or(u64::MAX, |it| it + 1));
        if host.member.as_ref().is_some_and(|member| member.awaited_outflow().is_met(|| sender.uplink.outflow())) {
            self.unpolled.insert(machine);
        }
        host.sender = Some(sender);
    }

    /// Returns when the last of these bytes has passed the machine's uplink.
    fn occupy(&mut self, machine: MemberId, bytes: usize) -> u64 {
        let host = &mut self.hosts[machine.index()];
        let bytes = bytes + WRITE_OVERHEAD_BYTES;
        let bits = 8 * (bytes + bytes.div_ceil(PACKET_BYTES) * PACKET_OVERHEAD_BYTES) as u64;
        let time_us = self.scenario.uplink_bits_per_s(machine).map_or(0, |rate| (bits * 1_000_000).div_ceil(rate));
        host.busy_until_us = host.busy_until_us.max(self.now_us) + time_us;
        host.busy_until_us
    }

    /// Returns whether there is a connection.
    fn write(
        &mut self,
        machine: MemberId,
        peer: MemberId,
        connection: &mut Option<Connection>,
        frames: &[Frame],
    ) -> bool {
        let Some(connection) = connection else { return false };
        let bytes: usize = frames.iter().map(Frame::byte_len).sum();
        let began_us = self.hosts[machine.index()].busy_until_us.max(self.now_us);
        let left_us = self.occupy(machine, bytes);
        self.metrics.wire_bytes += bytes as u64;
        self.metrics
            .trace
            .update([left_us, (bytes as u64) << 16 | u64::from(peer.0)].map(u64::to_le_bytes).as_flattened());
        if connection.is_broken {
            return true;
        }
        let config = self.hosts[machine.index()].config.clone();
        let to = self.eras[self.era_at(machine)].machines[peer.index()];
        let arrival_us = self.network.arrival_us(&mut self.random, left_us, machine, to);
        let life = connection.life;
        for frame in frames {
            let frame = Bytes::from(frame.chunks().map(|chunk| &chunk[..]).collect::<Vec<_>>().concat());
            match connection.inbound.receive(frame.slice(4..)) {
                Ok(Received::Message(message)) => match Checked::new(&config.chain, config.me, message) {
                    Ok(it) => self.queue.push(arrival_us, Happening::Arrival { to, life, message: Rc::new(it) }),
                    Err(invalid) => self.checks.fail(format!("the link of member {machine} made {invalid}")),
                },
                // It is the first frame of its write.
                Ok(Received::Probe) => {
                    let from =
                        ConnectionId { machine, life: self.hosts[machine.index()].life, peer, id: connection.id };
                    self.queue.push(arrival_us - (left_us - began_us), Happening::Probe { to, life, from });
                }
                Ok(Received::Nothing) => {}
                Err(malformed) => self.checks.fail(format!("the link of member {machine} made {malformed}")),
            }
        }
        true
    }

    pub(super) fn echo(&mut self, machine: MemberId, to: ConnectionId) {
        let left_us = self.occupy(machine, ECHO_BYTES);
        let arrival_us = self.network.arrival_us(&mut self.random, left_us, machine, to.machine);
        self.queue.push(arrival_us, Happening::Echo { to, clock_us: self.now_us });
    }

    pub(super) fn on_echo(&mut self, to: ConnectionId, clock_us: u64) {
        let host = &mut self.hosts[to.machine.index()];
        if let Some(sender) = host.sender.as_mut().filter(|_| host.life == to.life)
            && sender.connections[to.peer.index()].as_ref().is_some_and(|connection| connection.id == to.id)
        {
            sender.uplink.on_echo(self.now_us, to.peer, Echo { clock_us, tcp_queue_us: None });
            self.unpolled.insert(to.machine);
        }
    }
}
