//! Gives uplinks a rate and a queue. A machine that has such an uplink runs the real link layer, frame by frame.
//!
//! TCP is taken to lose nothing, and to take no more bulk while the queue is full. Real TCP does worse.

use std::rc::Rc;

use bytes::Bytes;
use rorqual_link::{Echo, Frame, Received};
use rorqual_protocol::{Action, Checked, Outflow};
use rorqual_types::{MemberId, MemberSet};

use super::World;
use super::parts::{Connection, ConnectionId, Sender, SimEvent};

/// An uplink's queue is full when it holds this much time's worth.
const QUEUE_US: u64 = 50_000;
const PACKET_BYTES: usize = 1448;
/// The headers of TCP and IP add this much to a packet.
const PACKET_OVERHEAD_BYTES: usize = 52;
/// TLS adds this much to a write.
const WRITE_OVERHEAD_BYTES: usize = 22;
const ECHO_BYTES: usize = 9;

impl World {
    /// Brings the machine's connections in line with its links, and returns what they can take.
    pub(super) fn outflow(&mut self, machine: MemberId) -> Outflow {
        let Some(mut sender) = self.hosts[machine.index()].sender.take() else {
            return Outflow::unlimited(self.network.longest_round_trip_us());
        };
        self.reconnect(machine, &mut sender);
        sender.uplink.poll(self.now_us);
        self.hosts[machine.index()].sender.insert(sender).uplink.outflow()
    }

    /// Opens and closes the machine's connections, so that it has one for each link that it believes it has.
    fn reconnect(&self, machine: MemberId, sender: &mut Sender) {
        let era = self.era_at(machine);
        for (peer, to) in (0..).map(MemberId).zip(&self.eras[era].machines) {
            if self.network.connected[machine.index()].contains(*to) {
                let receiver = &self.hosts[to.index()];
                let is_reachable = !self.network.cut[machine.index()].contains(*to)
                    && receiver.member.is_some()
                    && self.era_at(*to) == era;
                sender.keep_open(self.now_us, peer, receiver.incarnation, is_reachable);
            } else {
                sender.close(peer);
            }
        }
    }

    /// Gives an action to the machine's uplink, if that has a rate. `action` names members by their numbers in the
    /// machine's era.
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
            if frames.is_empty() || !self.write(machine, peer, sender.connection(peer), &frames) {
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

    /// Adds a write to the queue of the machine's uplink, and returns when its last byte will have left.
    fn occupy(&mut self, machine: MemberId, bytes: usize) -> u64 {
        let host = &mut self.hosts[machine.index()];
        let bytes = bytes + WRITE_OVERHEAD_BYTES;
        let bits = 8 * (bytes + bytes.div_ceil(PACKET_BYTES) * PACKET_OVERHEAD_BYTES) as u64;
        let time_us = self.scenario.uplink_bits_per_s(machine).map_or(0, |rate| (bits * 1_000_000).div_ceil(rate));
        host.busy_until_us = host.busy_until_us.max(self.now_us) + time_us;
        host.busy_until_us
    }

    /// Writes frames to a peer and schedules their arrival. Returns whether there is a connection.
    fn write(
        &mut self,
        machine: MemberId,
        peer: MemberId,
        connection: Option<&mut Connection>,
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
        let incarnation = connection.incarnation;
        for frame in frames {
            let frame = Bytes::from(frame.chunks().map(|chunk| &chunk[..]).collect::<Vec<_>>().concat());
            match connection.inbound.receive(frame.slice(4..)) {
                Ok(Received::Message(message)) => match Checked::new(&config.chain, config.me, message) {
                    Ok(it) => self.queue.push(arrival_us, SimEvent::Arrival { to, incarnation, message: Rc::new(it) }),
                    Err(invalid) => self.checks.fail(format!("the link of member {machine} made {invalid}")),
                },
                // A probe is the first frame of its write, and so arrives before the rest.
                Ok(Received::Probe) => {
                    let from = ConnectionId {
                        machine,
                        incarnation: self.hosts[machine.index()].incarnation,
                        peer,
                        serial: connection.serial,
                    };
                    self.queue.push(arrival_us - (left_us - began_us), SimEvent::Probe { to, incarnation, from });
                }
                Ok(Received::Nothing) => {}
                Err(malformed) => self.checks.fail(format!("the link of member {machine} made {malformed}")),
            }
        }
        true
    }

    /// Sends the machine's clock back on the connection that a probe came on.
    pub(super) fn answer_probe(&mut self, machine: MemberId, to: ConnectionId) {
        let left_us = self.occupy(machine, ECHO_BYTES);
        let arrival_us = self.network.arrival_us(&mut self.random, left_us, machine, to.machine);
        self.queue.push(arrival_us, SimEvent::Echo { to, clock_us: self.now_us });
    }

    /// Gives the answer to a probe to its sender's uplink, if that still has the same connection.
    pub(super) fn on_echo(&mut self, to: ConnectionId, clock_us: u64) {
        let host = &mut self.hosts[to.machine.index()];
        if let Some(sender) = host.sender.as_mut().filter(|_| host.incarnation == to.incarnation)
            && sender.connection(to.peer).is_some_and(|connection| connection.serial == to.serial)
        {
            sender.uplink.on_echo(self.now_us, to.peer, Echo { clock_us, tcp_queue_us: None });
            self.unpolled.insert(to.machine);
        }
    }
}
