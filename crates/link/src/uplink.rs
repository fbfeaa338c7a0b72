//! All of a member's outgoing links, which share one uplink. Small messages leave at once. Bulk leaves at the pacer's
//! rate, and the stream, the direct lane and the repair lane each have a share of that.

use std::sync::Arc;

use rorqual_protocol::{Action, Message, Outflow};
use rorqual_types::codec::Framed;
use rorqual_types::{Chain, MemberId, MemberSet, SignedVertex};

use crate::bucket::Bucket;
use crate::frame::{Frame, Lane};
use crate::link::{Link, LinkView};
use crate::pacer::{Feedback, Limit, Pacer};
use crate::probe::{Echo, Pacing, Probes};
use crate::stream::Stream;

/// Larger messages are bulk, whatever their kind.
const MAX_SMALL_BYTES: usize = 16 << 10;
/// Less of the stream than a piece waits for its vertex. A write costs the processor as much however small it is, so
/// pieces grow with the committee, as long as one takes the uplink no more than `LONGEST_PIECE_US`.
const PIECE_BYTES_PER_PAIR: usize = 160;
const LONGEST_PIECE_US: u64 = 20_000;
const LEAST_PIECE_BYTES: usize = 512;
/// For each step by which busy processors delay a probe, pieces are larger by their own size, up to this many times.
const BUSY_STEP_US: u64 = 5_000;
const MAX_BUSY_FACTOR: u64 = 16;
/// A link is behind while more than this many pieces wait for its socket.
const LEAD_PIECES: usize = 3;
const MAX_PIECE_BYTES: usize = 1 << 20;
/// The stream waits for peers that trail a quorum, so that all get a vertex at once and none needs repair. A faulty
/// peer can trail on purpose, so the stream still goes at this many thirds of the pacer's rate.
const STRAGGLER_THIRDS: u64 = 2;
/// A peer gets no further answer while this much waits for it, or half a second's worth if that is more.
const LEAST_REPAIR_BACKLOG_BYTES: usize = 1 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Class {
    Stream,
    Lane(Lane),
}

/// Each with what a byte of it counts. Beside the stream, repair so gets a quarter of the rate. A byte that is handed
/// over saves n−1 of the stream, so the direct lane gets most.
const CLASSES: [(Class, u64); 3] =
    [(Class::Stream, 4), (Class::Lane(Lane::Direct), 1), (Class::Lane(Lane::Repair), 12)];

/// After any call that changes it, call [`Self::poll`] and wake the writers that [`Self::take_woken`] names.
pub struct Uplink {
    chain: Arc<Chain>,
    me: MemberId,
    /// By peer. It is `None` while there is no connection.
    links: Vec<Option<Link>>,
    open: MemberSet,
    stream: Stream,
    pacer: Pacer,
    /// All bulk is paid from the first, and the stream from the second too.
    bucket: Bucket,
    straggler_bucket: Bucket,
    released_bytes: u64,
    /// For each of [`CLASSES`], how far it is ahead of its share.
    served: [u64; 3],
    /// The peer that each lane served last.
    turns: [MemberId; 2],
    polled_us: u64,
    /// What kept the stream from going on at the last poll, other than the pacer's rate.
    hold: Option<Limit>,
    /// Whether the last poll left bulk waiting in a lane for tokens.
    is_contended: bool,
    /// Those that f+1 links reach: without any queue, and at the last probe.
    round_trip_us: u64,
    latest_round_trip_us: u64,
    /// A moving average of the part of that queue which TCP does not see.
    busy_us: u64,
    deadline_us: u64,
    woken: MemberSet,
}

impl Uplink {
    pub fn new(chain: Arc<Chain>, me: MemberId) -> Self {
        let pacer = Pacer::new();
        Self {
            links: chain.committee().members().map(|_| None).collect(),
            chain,
            me,
            open: MemberSet::EMPTY,
            stream: Stream::default(),
            bucket: Bucket::new(pacer.bytes_per_s()),
            straggler_bucket: Bucket::new(pacer.bytes_per_s()),
            released_bytes: 0,
            pacer,
            served: [0; 3],
            turns: [me; 2],
            polled_us: 0,
            hold: None,
            is_contended: false,
            round_trip_us: 0,
            latest_round_trip_us: 0,
            busy_us: 0,
            deadline_us: u64::MAX,
            woken: MemberSet::EMPTY,
        }
    }

    /// For a new connection. What waited for the last one is lost.
    pub fn open(&mut self, now_us: u64, peer: MemberId) {
        self.links[peer.index()] = Some(Link::new(now_us, self.stream.released()));
        self.open.insert(peer);
    }

    /// Returns whether it was open.
    pub fn close(&mut self, peer: MemberId) -> bool {
        self.open.remove(peer);
        self.links[peer.index()].take().is_some()
    }

    fn link(&self, peer: MemberId) -> Option<&Link> {
        self.links[peer.index()].as_ref()
    }

    fn for_each(&mut self, peers: MemberSet, mut change: impl FnMut(&mut Link)) {
        peers.iter().for_each(|peer| self.links[peer.index()].iter_mut().for_each(&mut change));
    }

    /// It passes over any action that is not for the links.
    pub fn perform(&mut self, now_us: u64, action: &Action) {
        match action {
            Action::Send { to, message } => self.send(now_us, *to, message),
            Action::Stream(payload) => self.stream.push(payload),
            _ => {}
        }
    }

    pub fn send(&mut self, now_us: u64, to: MemberSet, message: &Message) {
        let lane = match message {
            Message::Vertex(vertex) if !vertex.payload.is_empty() => {
                let rest = to - self.send_by_range(now_us, to, vertex);
                return self.send_in_lane(rest, Lane::Direct, message);
            }
            Message::Handover(_) | Message::Chunk(_) => Lane::Direct,
            // The end of an answer must not pass its vertices.
            Message::Relay(_) | Message::SyncEnd { .. } | Message::Share { .. } | Message::Commits { .. } => {
                Lane::Repair
            }
            _ => {
                let frame = Frame::message(message);
                if frame.byte_len() <= MAX_SMALL_BYTES {
                    self.woken = self.woken | to;
                    return self.for_each(to, |link| link.push_small(frame.clone()));
                }
                if matches!(message, Message::Vertex(_)) { Lane::Direct } else { Lane::Repair }
            }
        };
        self.send_in_lane(to, lane, message);
    }

    fn send_in_lane(&mut self, to: MemberSet, lane: Lane, message: &Message) {
        // A share is soon stale, and a peer that still lacks the vertex pulls it.
        let to = to.filter(|peer| !matches!(message, Message::Share { .. }) || !self.is_congested(peer));
        if !to.is_empty() {
            let encoded = message.encode();
            let digest =
                if let Message::Vertex(it) | Message::Relay(it) = message { Some(it.seal.digest()) } else { None };
            self.for_each(to, |link| link.push_waiting(lane, &encoded, digest));
        }
    }

    /// Returns the peers that have been sent the vertex's payload as part of the stream, and so need only the rest.
    fn send_by_range(&mut self, now_us: u64, to: MemberSet, vertex: &SignedVertex) -> MemberSet {
        let Some(range) = self.stream.name(&vertex.payload) else { return MemberSet::EMPTY };
        while self.stream.released() < range.end {
            self.release_stream(now_us, MAX_PIECE_BYTES.min((range.end - self.stream.released()) as usize));
        }
        let to = to.filter(|peer| self.link(peer).is_some_and(|link| link.stream_from <= range.start));
        let frame = Frame::vertex(range.start, range.end, vertex);
        self.for_each(to, |link| link.push_released(now_us, frame.clone()));
        self.woken = self.woken | to;
        to
    }

    /// Returns what that cost the uplink.
    fn release_stream(&mut self, now_us: u64, most_bytes: usize) -> usize {
        let (offset, bytes) = self.stream.release(most_bytes);
        let frame = Frame::piece(offset, bytes);
        self.for_each(self.open, |link| link.push_released(now_us, frame.clone()));
        self.woken = self.woken | self.open;
        let cost_bytes = frame.byte_len() * self.open.len();
        self.straggler_bucket.forgive();
        self.straggler_bucket.spend(cost_bytes);
        self.pay(cost_bytes)
    }

    fn least_piece_bytes(&self) -> usize {
        let peers = self.open.len().max(1);
        let short_bytes = (self.pacer.bytes_per_s() * LONGEST_PIECE_US / 1_000_000) as usize / peers;
        let factor = MAX_BUSY_FACTOR.min(1 + self.busy_us / BUSY_STEP_US) as usize;
        ((PIECE_BYTES_PER_PAIR * peers * peers).min(short_bytes) * factor).clamp(LEAST_PIECE_BYTES, MAX_PIECE_BYTES)
    }

    /// What one link gets of one burst.
    fn piece_bytes(&self) -> usize {
        (self.bucket.burst_bytes() / self.open.len().max(1)).clamp(self.least_piece_bytes(), MAX_PIECE_BYTES)
    }

    pub fn on_echo(&mut self, now_us: u64, peer: MemberId, echo: Echo) {
        let Some(link) = &mut self.links[peer.index()] else { return };
        let was_overdue = link.probes.is_overdue(now_us);
        link.probes.on_echo(now_us, echo);
        if was_overdue {
            self.woken.insert(peer);
        }
        if !self.pacer.wants_feedback(now_us) {
            return;
        }
        let round_trip_us = self.usual(Probes::round_trip_us).unwrap_or(0);
        let answering = self.links.iter().flatten().filter(|link| !link.probes.is_overdue(now_us));
        let feedback = Feedback {
            round_trip_us,
            queue_us: self.usual(|probes| probes.queue_us(self.pacer.cut_at_us())),
            sent_bytes_per_s: answering.filter_map(|link| link.probes.sent_bytes_per_s()).max().unwrap_or(0),
            delivered_bytes_per_s: self.usual(Probes::delivered_bytes_per_s).unwrap_or(0),
        };
        self.round_trip_us = round_trip_us;
        self.latest_round_trip_us = self.usual(Probes::latest_round_trip_us).unwrap_or(0);
        self.busy_us = (7 * self.busy_us + self.usual(|probes| Some(probes.busy_us())).unwrap_or(0)) / 8;
        if self.pacer.adjust(now_us, feedback) {
            self.for_each(self.open, |link| link.probes.rebase());
        }
    }

    /// The highest figure that f+1 links reach. That is the uplink's doing, and not one route's or a faulty peer's.
    fn usual(&self, read: impl Fn(&Probes) -> Option<u64>) -> Option<u64> {
        let committee = self.chain.committee();
        let figure = |peer| self.link(peer).and_then(|link| read(&link.probes));
        // A member that is a quorum by itself has no such links.
        if committee.has_correct(self.open) {
            committee.reached_by_correct(figure)
        } else {
            self.open.iter().filter_map(figure).min()
        }
    }

    /// The frames of the next write to a peer. Without `with_bulk`, which is for a full socket, only small ones.
    pub fn take(&mut self, now_us: u64, peer: MemberId, with_bulk: bool) -> Vec<Frame> {
        let bulk_bytes = if with_bulk { 2 * self.piece_bytes() } else { 0 };
        let has_piece = self.stream.unreleased_bytes() >= self.least_piece_bytes();
        let pacing = Pacing { has_backlog: has_piece || self.is_contended, released_bytes: self.released_bytes };
        self.links[peer.index()].as_mut().map_or_else(Vec::new, |link| link.take(now_us, bulk_bytes, pacing))
    }

    /// Releases the bulk that may leave now.
    pub fn poll(&mut self, now_us: u64) {
        self.polled_us = now_us;
        self.bucket.fill(now_us, self.pacer.bytes_per_s());
        self.straggler_bucket.fill(now_us, self.pacer.bytes_per_s() / 3 * STRAGGLER_THIRDS);
        self.deadline_us = u64::MAX;
        loop {
            let lead_bytes = LEAD_PIECES * self.piece_bytes();
            let behind = self.open.filter(|peer| self.link(peer).is_some_and(|it| it.is_behind(now_us, lead_bytes)));
            self.hold = self.find_hold(now_us, behind);
            let ready = CLASSES.map(|(class, _)| self.has_demand(class, behind));
            self.is_contended = ready[1] || ready[2];
            let next = (0..CLASSES.len()).filter(|nth| ready[*nth]).min_by_key(|nth| self.served[*nth]);
            let Some(nth) = next.filter(|_| self.bucket.tokens() > 0) else {
                return self.wait(now_us, next.is_some());
            };
            // A class that was idle has saved up nothing.
            let least = self.served[nth];
            self.served = self.served.map(|served| served.saturating_sub(least));
            let (class, weight) = CLASSES[nth];
            self.served[nth] = weight * self.release(now_us, class, behind) as u64;
        }
    }

    fn find_hold(&self, now_us: u64, behind: MemberSet) -> Option<Limit> {
        if behind.is_empty() {
            None
        } else if !self.chain.committee().is_quorum((self.open - behind).with(self.me)) {
            Some(Limit::Sockets)
        } else {
            let has_straggler =
                behind.iter().any(|peer| self.link(peer).is_some_and(|it| it.is_worth_waiting_for(now_us)));
            (has_straggler && self.straggler_bucket.tokens() <= 0).then_some(Limit::Stragglers)
        }
    }

    /// Tells the pacer why bulk waits, if any does, and sets the deadline.
    fn wait(&mut self, now_us: u64, lacks_tokens: bool) {
        let has_unreleased = self.stream.unreleased_bytes() > 0;
        // What is less than a piece leaves with a vertex, but not before there are tokens for it.
        if lacks_tokens || (has_unreleased && self.is_in_debt()) {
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

    fn is_in_debt(&self) -> bool {
        self.bucket.tokens() < -(self.bucket.burst_bytes() as i64)
    }

    fn with_waiting(&self, lane: Lane, behind: MemberSet) -> MemberSet {
        (self.open - behind).filter(|peer| self.link(peer).is_some_and(|link| link.waiting_bytes(lane) > 0))
    }

    fn has_demand(&self, class: Class, behind: MemberSet) -> bool {
        match class {
            Class::Stream => self.hold.is_none() && self.stream.unreleased_bytes() >= self.least_piece_bytes(),
            Class::Lane(lane) => !self.with_waiting(lane, behind).is_empty(),
        }
    }

    /// Returns what that cost the uplink.
    fn release(&mut self, now_us: u64, class: Class, behind: MemberSet) -> usize {
        let piece_bytes = self.piece_bytes();
        let Class::Lane(lane) = class else { return self.release_stream(now_us, piece_bytes) };
        let among = self.with_waiting(lane, behind);
        let turn = &mut self.turns[lane as usize];
        *turn = among.next_after(Some(*turn)).unwrap_or(*turn);
        self.woken.insert(*turn);
        let bytes = self.links[turn.index()].as_mut().map_or(0, |link| link.release(now_us, lane, piece_bytes));
        self.pay(bytes)
    }

    fn pay(&mut self, bytes: usize) -> usize {
        self.bucket.spend(bytes);
        self.released_bytes += bytes as u64;
        bytes
    }

    /// When to poll again, if nothing comes before.
    pub fn deadline_us(&self) -> u64 {
        self.deadline_us
    }

    /// The peers that may have frames to [`Self::take`] since the last call.
    pub fn take_woken(&mut self) -> MemberSet {
        std::mem::take(&mut self.woken) & self.open
    }

    /// What the member may send, as of the last poll.
    pub fn outflow(&self) -> Outflow {
        let tokens = self.bucket.tokens();
        let spare_bytes = if self.is_contended { 0 } else { tokens.max(0) as usize / self.open.len().max(1) };
        // Less than a piece is never released by itself, so a vertex must be able to take that much.
        let may_leave = self.hold.is_none() && !self.is_in_debt();
        let leaving_bytes = if may_leave { spare_bytes.max(self.least_piece_bytes()) } else { 0 };
        let is_free = |link: &Link| {
            link.waiting_bytes(Lane::Direct) < 2 * self.piece_bytes() && !link.probes.is_overdue(self.polled_us)
        };
        let round_trips = self.links.iter().flatten().filter_map(|link| link.probes.round_trip_us());
        Outflow {
            left_until: self.stream.released() + leaving_bytes as u64,
            wanted_until: self.stream.released() + (leaving_bytes + 2 * self.piece_bytes()) as u64,
            stream_bytes_per_s: self.pacer.bytes_per_s() / self.open.len().max(1) as u64,
            free: self.open.filter(|peer| self.link(peer).is_some_and(is_free)),
            round_trip_us: self.round_trip_us,
            congestion_us: self.latest_round_trip_us.saturating_sub(self.round_trip_us),
            longest_round_trip_us: round_trips.max().unwrap_or(0),
        }
    }

    /// Whether so much repair waits for a peer that more would only be stale.
    pub fn is_congested(&self, peer: MemberId) -> bool {
        let most_bytes = LEAST_REPAIR_BACKLOG_BYTES.max(self.pacer.bytes_per_s().min(16 << 20) as usize / 2);
        self.link(peer).is_none_or(|link| link.waiting_bytes(Lane::Repair) > most_bytes)
    }

    /// `None` while there is no connection, or for a number that is no member's.
    pub fn view(&self, now_us: u64, peer: MemberId) -> Option<LinkView> {
        self.links.get(peer.index())?.as_ref().map(|link| link.view(now_us))
    }
}
