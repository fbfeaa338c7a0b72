//! Decides when a member's bytes leave, over all the links that share its uplink. Small messages leave at once. Bulk
//! is released at the pacer's rate, and the stream, the direct lane and the repair lane each have a share of that.

use std::sync::Arc;

use rorqual_protocol::{Action, Message, Outflow};
use rorqual_types::codec::Framed;
use rorqual_types::{Chain, MemberId, MemberSet, SignedVertex};

use crate::bucket::Bucket;
use crate::estimates::Estimates;
use crate::fair_queue::{Class, FairQueue};
use crate::frame::{Frame, Lane};
use crate::link::{Link, LinkView};
use crate::links::Links;
use crate::pacer::{Limit, Pacer};
use crate::probe::{Echo, Pacing};
use crate::route::Route;
use crate::stream::Stream;

/// Less of the stream than a piece waits for its vertex. A write costs the processor as much however small it is, so
/// pieces grow with the committee, as long as one takes the uplink no more than `LONGEST_PIECE_US`.
const PIECE_BYTES_PER_PAIR: usize = 160;
const LONGEST_PIECE_US: u64 = 20_000;
const LEAST_PIECE_BYTES: usize = 512;
const MAX_PIECE_BYTES: usize = 1 << 20;
/// For each such step by which busy processors delay a probe, pieces grow by their own size, up to `MAX_BUSY_FACTOR`.
const BUSY_STEP_US: u64 = 5_000;
const MAX_BUSY_FACTOR: u64 = 16;
/// A link is behind while more than this many pieces wait for its socket.
const LEAD_PIECES: usize = 3;
/// The stream waits for peers that trail a quorum, so that all get a vertex at once and none needs repair. A faulty
/// peer can trail on purpose, so the stream still goes at this many thirds of the pacer's rate.
const STRAGGLER_THIRDS: u64 = 2;
/// A peer gets no further answer while this much waits for it, or half a second's worth if that is more.
const LEAST_REPAIR_BACKLOG_BYTES: usize = 1 << 20;

/// An uplink holds all that a member has yet to write to its peers.
///
/// After any call that changes it, call [`Self::poll`] and wake the writers that [`Self::take_woken`] names.
pub struct Uplink {
    chain: Arc<Chain>,
    me: MemberId,
    links: Links,
    stream: Stream,
    estimates: Estimates,
    pacer: Pacer,
    fair_queue: FairQueue,
    /// All bulk is paid from this bucket, which fills at the pacer's rate.
    bucket: Bucket,
    /// The stream is paid from this bucket too. While it has tokens, the stream does not wait for stragglers.
    straggler_bucket: Bucket,
    /// This counts all the bulk that was ever released, over all links.
    released_bytes: u64,
    /// This is the time of the last poll, which also set the three fields below.
    polled_us: u64,
    /// This is what kept the stream from going on. It is never [`Limit::Rate`].
    hold: Option<Limit>,
    /// This is true if bulk was left waiting for tokens in a lane.
    is_contended: bool,
    /// This is when waiting bulk will have tokens, or `u64::MAX` if none waits for them.
    deadline_us: u64,
}

impl Uplink {
    pub fn new(chain: Arc<Chain>, me: MemberId) -> Self {
        let pacer = Pacer::new();
        Self {
            links: Links::new(chain.committee().size()),
            chain,
            me,
            stream: Stream::default(),
            estimates: Estimates::default(),
            fair_queue: FairQueue::new(me),
            bucket: Bucket::new(pacer.bytes_per_s()),
            straggler_bucket: Bucket::new(pacer.bytes_per_s()),
            pacer,
            released_bytes: 0,
            polled_us: 0,
            hold: None,
            is_contended: false,
            deadline_us: u64::MAX,
        }
    }

    /// Starts a link for a new connection. Whatever waited for the peer's last connection is lost.
    pub fn open(&mut self, now_us: u64, peer: MemberId) {
        self.links.insert(peer, Link::new(now_us, self.stream.released()));
    }

    /// Ends the link to a peer, and returns whether it was open.
    pub fn close(&mut self, peer: MemberId) -> bool {
        self.links.remove(peer)
    }

    /// Performs an action that sends or streams, and ignores any other.
    pub fn perform(&mut self, now_us: u64, action: &Action) {
        match action {
            Action::Send { to, message } => self.send(now_us, *to, message),
            Action::Stream(payload) => self.stream.push(payload),
            _ => {}
        }
    }

    /// Queues a message for each of these peers that has a link.
    pub fn send(&mut self, now_us: u64, to: MemberSet, message: &Message) {
        match Route::of(message) {
            Route::Small(frame) => {
                self.links.for_each(to, |link| link.push_small(frame.clone()));
                self.links.wake(to);
            }
            Route::Stream(vertex) => {
                let served = self.send_by_range(now_us, to, vertex);
                self.send_in_lane(to - served, Lane::Direct, message);
            }
            Route::Lane(lane) => self.send_in_lane(to, lane, message),
        }
    }

    fn send_in_lane(&mut self, to: MemberSet, lane: Lane, message: &Message) {
        // A share is soon stale, and a peer that still lacks the vertex pulls it.
        let to = to.filter(|peer| !matches!(message, Message::Share { .. }) || !self.is_congested(peer));
        if !to.is_empty() {
            let encoded = message.encode();
            let digest = if let Message::Vertex(it) | Message::Relay(it) = message {
                Some(it.endorsement.digest())
            } else {
                None
            };
            self.links.for_each(to, |link| link.push_waiting(lane, &encoded, digest));
        }
    }

    /// Sends a vertex without its payload to the peers that get that payload in the stream, and returns those peers.
    fn send_by_range(&mut self, now_us: u64, to: MemberSet, vertex: &SignedVertex) -> MemberSet {
        let Some(range) = self.stream.name(&vertex.payload) else { return MemberSet::EMPTY };
        while self.stream.released() < range.end {
            self.release_stream(now_us, MAX_PIECE_BYTES.min((range.end - self.stream.released()) as usize));
        }
        let to = self.links.matching(to, |link| link.stream_from <= range.start);
        let frame = Frame::vertex(range.start, range.end, vertex);
        self.links.for_each(to, |link| link.push_released(now_us, frame.clone()));
        self.links.wake(to);
        to
    }

    /// Takes a peer's answer to a probe, and lets the pacer adjust its rate if that is due.
    pub fn on_echo(&mut self, now_us: u64, peer: MemberId, echo: Echo) {
        let Some(link) = self.links.get_mut(peer) else { return };
        let was_overdue = link.probes.is_overdue(now_us);
        link.probes.on_echo(now_us, echo);
        if was_overdue {
            self.links.wake(MemberSet::only(peer));
        }
        if !self.pacer.wants_feedback(now_us) {
            return;
        }
        let feedback = self.estimates.update(now_us, self.chain.committee(), &self.links, self.pacer.cut_at_us());
        if self.pacer.adjust(now_us, feedback) {
            self.links.for_each(self.links.open(), |link| link.probes.rebase());
        }
    }

    /// Releases the bulk that may leave now.
    pub fn poll(&mut self, now_us: u64) {
        self.polled_us = now_us;
        self.bucket.fill(now_us, self.pacer.bytes_per_s());
        self.straggler_bucket.fill(now_us, self.pacer.bytes_per_s() / 3 * STRAGGLER_THIRDS);
        self.deadline_us = u64::MAX;
        loop {
            let lead_bytes = LEAD_PIECES * self.piece_bytes();
            let behind = self.links.matching(self.links.open(), |link| link.is_behind(now_us, lead_bytes));
            self.hold = self.find_hold(now_us, behind);
            let waiting = Lane::ALL
                .map(|lane| self.links.matching(self.links.open() - behind, |link| link.waiting_bytes(lane) > 0));
            self.is_contended = waiting.iter().any(|peers| !peers.is_empty());
            let next = self.fair_queue.next_class(|class| match class {
                Class::Stream => self.hold.is_none() && self.has_piece(),
                Class::Lane(lane) => !waiting[lane as usize].is_empty(),
            });
            let Some(class) = next.filter(|_| self.bucket.tokens() > 0) else {
                return self.wait(now_us, next.is_some());
            };
            let bytes = match class {
                Class::Stream => self.release_stream(now_us, self.piece_bytes()),
                Class::Lane(lane) => self.release_lane(now_us, lane, waiting[lane as usize]),
            };
            self.fair_queue.charge(class, bytes);
        }
    }

    /// Returns why the stream must wait for the links that are behind, if it must.
    fn find_hold(&self, now_us: u64, behind: MemberSet) -> Option<Limit> {
        if behind.is_empty() {
            None
        } else if !self.chain.committee().is_quorum((self.links.open() - behind).with(self.me)) {
            Some(Limit::Sockets)
        } else {
            let stragglers = self.links.matching(behind, |link| link.is_worth_waiting_for(now_us));
            (!stragglers.is_empty() && self.straggler_bucket.tokens() <= 0).then_some(Limit::Stragglers)
        }
    }

    /// Tells the pacer why bulk waits, if any does, and sets the deadline.
    fn wait(&mut self, now_us: u64, lacks_tokens: bool) {
        debug_assert!(self.hold != Some(Limit::Rate));
        let has_unreleased = self.stream.unreleased_bytes() > 0;
        // What is less than a piece leaves with a vertex, but not before there are tokens for it.
        if lacks_tokens || (has_unreleased && self.bucket.is_in_debt()) {
            self.deadline_us = self.bucket.ready_us();
            self.pacer.note_backlog(now_us, Limit::Rate);
        }
        if self.hold == Some(Limit::Stragglers) {
            self.deadline_us = self.deadline_us.min(self.straggler_bucket.ready_us());
        }
        if let Some(limit) = self.hold.filter(|_| has_unreleased) {
            self.pacer.note_backlog(now_us, limit);
        }
    }

    /// Releases one piece of the stream to every link, and returns how many bytes that costs the uplink.
    fn release_stream(&mut self, now_us: u64, most_bytes: usize) -> usize {
        let (offset, bytes) = self.stream.release(most_bytes);
        let frame = Frame::piece(offset, bytes);
        let open = self.links.open();
        self.links.for_each(open, |link| link.push_released(now_us, frame.clone()));
        self.links.wake(open);
        let cost_bytes = frame.byte_len() * open.len();
        self.straggler_bucket.clear_debt();
        self.straggler_bucket.spend(cost_bytes);
        self.pay(cost_bytes)
    }

    /// Releases about a piece of a lane to the next of the `waiting` peers, and returns how many bytes that was.
    fn release_lane(&mut self, now_us: u64, lane: Lane, waiting: MemberSet) -> usize {
        let piece_bytes = self.piece_bytes();
        let peer = self.fair_queue.next_peer(lane, waiting);
        self.links.wake(MemberSet::only(peer));
        let bytes = self.links.get_mut(peer).map_or(0, |link| link.release(now_us, lane, piece_bytes));
        self.pay(bytes)
    }

    /// Spends tokens on released bytes, and returns their number.
    fn pay(&mut self, bytes: usize) -> usize {
        self.bucket.spend(bytes);
        self.released_bytes += bytes as u64;
        bytes
    }

    /// Returns how many links share the rate. It is at least 1, so that it can divide.
    fn sharing_links(&self) -> usize {
        self.links.open().len().max(1)
    }

    /// Returns the least of the stream that is worth a write of its own.
    fn least_piece_bytes(&self) -> usize {
        let peers = self.sharing_links();
        let short_bytes = (self.pacer.bytes_per_s() * LONGEST_PIECE_US / 1_000_000) as usize / peers;
        let factor = MAX_BUSY_FACTOR.min(1 + self.estimates.busy_us() / BUSY_STEP_US) as usize;
        ((PIECE_BYTES_PER_PAIR * peers * peers).min(short_bytes) * factor).clamp(LEAST_PIECE_BYTES, MAX_PIECE_BYTES)
    }

    /// Returns what one link gets of one burst.
    fn piece_bytes(&self) -> usize {
        (self.bucket.burst_bytes() / self.sharing_links()).clamp(self.least_piece_bytes(), MAX_PIECE_BYTES)
    }

    /// Returns whether enough of the stream waits to be worth a write.
    fn has_piece(&self) -> bool {
        self.stream.unreleased_bytes() >= self.least_piece_bytes()
    }

    /// Returns the frames of the next write to a peer. For a full socket, leave `with_bulk` off to get only small ones.
    pub fn take(&mut self, now_us: u64, peer: MemberId, with_bulk: bool) -> Vec<Frame> {
        let bulk_bytes = if with_bulk { 2 * self.piece_bytes() } else { 0 };
        let pacing = Pacing { has_backlog: self.has_piece() || self.is_contended, released_bytes: self.released_bytes };
        self.links.get_mut(peer).map_or_else(Vec::new, |link| link.take(now_us, bulk_bytes, pacing))
    }

    /// Returns when to poll again, if nothing happens before.
    pub fn deadline_us(&self) -> u64 {
        self.deadline_us
    }

    /// Returns the peers that may have gained frames to [`Self::take`] since the last call.
    pub fn take_woken(&mut self) -> MemberSet {
        self.links.take_woken()
    }

    /// Returns what the member may send, as of the last poll.
    pub fn outflow(&self) -> Outflow {
        let tokens = self.bucket.tokens();
        let spare_bytes = if self.is_contended { 0 } else { tokens.max(0) as usize / self.sharing_links() };
        // Less than a piece is never released by itself, so a vertex must be able to take that much.
        let may_leave = self.hold.is_none() && !self.bucket.is_in_debt();
        let leaving_bytes = if may_leave { spare_bytes.max(self.least_piece_bytes()) } else { 0 };
        let is_free = |link: &Link| {
            link.waiting_bytes(Lane::Direct) < 2 * self.piece_bytes() && !link.probes.is_overdue(self.polled_us)
        };
        let round_trips = self.links.iter().filter_map(|link| link.probes.round_trip_us());
        Outflow {
            left_until: self.stream.released() + leaving_bytes as u64,
            wanted_until: self.stream.released() + (leaving_bytes + 2 * self.piece_bytes()) as u64,
            stream_bytes_per_s: self.pacer.bytes_per_s() / self.sharing_links() as u64,
            free: self.links.matching(self.links.open(), is_free),
            round_trip_us: self.estimates.round_trip_us(),
            congestion_us: self.estimates.congestion_us(),
            longest_round_trip_us: round_trips.max().unwrap_or(0),
        }
    }

    /// Returns whether a peer has no link, or so much repair waits for it that more would only be stale.
    pub fn is_congested(&self, peer: MemberId) -> bool {
        let most_bytes = LEAST_REPAIR_BACKLOG_BYTES.max(self.pacer.bytes_per_s().min(16 << 20) as usize / 2);
        self.links.get(peer).is_none_or(|link| link.waiting_bytes(Lane::Repair) > most_bytes)
    }

    /// Returns a link's figures, or `None` while there is no connection or for a number that is no member's.
    pub fn view(&self, now_us: u64, peer: MemberId) -> Option<LinkView> {
        self.links.get(peer).map(|link| link.view(now_us))
    }
}
