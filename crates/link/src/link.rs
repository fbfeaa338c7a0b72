//! A link holds what waits to be written to one peer. Any of it may be dropped, since the protocol repairs every loss.

use std::collections::{BTreeSet, VecDeque};

use bytes::Bytes;
use rorqual_types::Digest;
use rorqual_types::codec::Blob;

use crate::frame::{Frame, Lane};
use crate::probe::{Pacing, Probes};
use crate::stream::take_front;

/// This bounds each queue: the small messages, each lane, and the released bulk. All links share the bytes of a vertex.
const MAX_QUEUED_BYTES: usize = 16 << 20;
/// A peer that trails the stream by this long skips what it has missed, and pulls that from whoever can send it.
const MAX_LAG_US: u64 = 2_000_000;
/// The stream does not wait for a peer that trails it by this long, whose link is younger than `NEW_US`, or for which
/// `CATCHING_UP_BYTES` of repair wait. Such a peer is slow for good, or is catching up.
const MAX_AWAITED_LAG_US: u64 = 1_000_000;
const NEW_US: u64 = 2_000_000;
const CATCHING_UP_BYTES: usize = 256 << 10;
/// The rate is the mean over about this long.
const RATE_SPAN_US: u64 = 1_000_000;

/// A view holds what an operator sees of a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LinkView {
    /// This member has lately written to the link at this rate.
    pub bytes_per_s: u64,
    /// This is the latest round trip, with any queue.
    pub round_trip_us: Option<u64>,
    /// This much waits in this process.
    pub backlog_bytes: usize,
}

/// An unsent message is one of which some bytes have not been released.
struct Unsent {
    /// This is the length of the whole message, of which `rest` is the unreleased end.
    whole_bytes: usize,
    /// This is the digest of the vertex that the message carries whole, if it carries one.
    digest: Option<Digest>,
    rest: VecDeque<Bytes>,
}

/// This is one lane's queue of encoded messages that wait for the pacer.
#[derive(Default)]
struct Waiting {
    /// Only the first message may be partly released.
    messages: VecDeque<Unsent>,
    /// These are the vertices among the messages. Each has its message's length, which tells its endorsements apart.
    vertices: BTreeSet<(Digest, usize)>,
    /// This is the sum of the messages' unreleased bytes.
    bytes: usize,
}

pub(crate) struct Link {
    pub probes: Probes,
    /// The peer has been sent none of the stream before this offset.
    pub stream_from: u64,
    opened_us: u64,
    /// These frames leave with the next write.
    small: Vec<Frame>,
    /// This is the memory that `small` takes.
    small_bytes: usize,
    /// Each lane has its queue at the index that is its number.
    waiting: [Waiting; 2],
    /// This is the bulk that the pacer has released, oldest first, each frame after the time of its release.
    released: VecDeque<(u64, Frame)>,
    /// This is the sum of the lengths in `released`.
    released_bytes: usize,
    /// For each of the last two spans, older first, this has when it began and what has been written since.
    written: [(u64, u64); 2],
}

impl Link {
    pub fn new(now_us: u64, stream_from: u64) -> Self {
        Self {
            probes: Probes::new(),
            stream_from,
            opened_us: now_us,
            small: Vec::new(),
            small_bytes: 0,
            waiting: Default::default(),
            released: VecDeque::new(),
            released_bytes: 0,
            written: [(now_us, 0); 2],
        }
    }

    /// Queues a frame for the next write, unless the queue is full.
    pub fn push_small(&mut self, frame: Frame) {
        if self.small_bytes < MAX_QUEUED_BYTES {
            self.small_bytes += frame.memory_bytes();
            self.small.push(frame);
        }
    }

    /// Queues a message in a lane, unless that is full. On a slow link a peer asks again before its answer has left, so
    /// a vertex that still waits is not added again.
    pub fn push_waiting(&mut self, lane: Lane, message: &Blob, digest: Option<Digest>) {
        let waiting = &mut self.waiting[lane as usize];
        let whole_bytes = message.len();
        if waiting.bytes + waiting.messages.len() * size_of::<Frame>() < MAX_QUEUED_BYTES
            && digest.is_none_or(|digest| waiting.vertices.insert((digest, whole_bytes)))
        {
            waiting.bytes += whole_bytes;
            waiting.messages.push_back(Unsent {
                whole_bytes,
                digest,
                rest: message.chunks().iter().cloned().collect(),
            });
        }
    }

    pub fn waiting_bytes(&self, lane: Lane) -> usize {
        self.waiting[lane as usize].bytes
    }

    /// Releases fragments of a lane until they reach `most_bytes`, and returns how many bytes they have.
    pub fn release(&mut self, now_us: u64, lane: Lane, most_bytes: usize) -> usize {
        let waiting = &mut self.waiting[lane as usize];
        let mut released_bytes = 0;
        while released_bytes < most_bytes
            && let Some(Unsent { whole_bytes, rest, .. }) = waiting.messages.front_mut()
        {
            let bytes = take_front(rest, most_bytes);
            released_bytes += bytes.len();
            let frame = Frame::fragment(lane, *whole_bytes, bytes);
            if let Some(Unsent { whole_bytes, digest: Some(digest), .. }) =
                waiting.messages.pop_front_if(|it| it.rest.is_empty())
            {
                waiting.vertices.remove(&(digest, whole_bytes));
            }
            self.released_bytes += frame.byte_len();
            self.released.push_back((now_us, frame));
        }
        waiting.bytes -= released_bytes;
        debug_assert_eq!(waiting.bytes == 0, waiting.messages.is_empty());
        debug_assert!(waiting.vertices.len() <= waiting.messages.len());
        released_bytes
    }

    /// Queues a piece of the stream, or a vertex, which must follow its pieces. If the peer trails too far, this first
    /// drops what it has missed of the stream.
    pub fn push_released(&mut self, now_us: u64, frame: Frame) {
        let oldest = self.released.iter().find(|(_, frame)| frame.is_of_stream());
        if oldest.is_some_and(|(since_us, _)| now_us > since_us + MAX_LAG_US) || self.released_bytes > MAX_QUEUED_BYTES
        {
            self.released.retain(|(_, frame)| !frame.is_of_stream());
            self.released_bytes = self.released.iter().map(|(_, frame)| frame.byte_len()).sum();
        }
        self.released_bytes += frame.byte_len();
        self.released.push_back((now_us, frame));
    }

    /// Returns whether the link has more bulk than `lead_bytes` still to write, or its peer has stopped answering.
    pub fn is_behind(&self, now_us: u64, lead_bytes: usize) -> bool {
        self.released_bytes > lead_bytes || self.probes.is_overdue(now_us)
    }

    /// Returns whether the stream should wait for this link while it is behind.
    pub fn is_worth_waiting_for(&self, now_us: u64) -> bool {
        self.lag_us(now_us) < MAX_AWAITED_LAG_US
            && now_us > self.opened_us + NEW_US
            && self.waiting_bytes(Lane::Repair) < CATCHING_UP_BYTES
            && !self.probes.is_overdue(now_us)
    }

    /// Returns for how long the oldest released bulk has waited.
    pub fn lag_us(&self, now_us: u64) -> u64 {
        self.released.front().map_or(0, |(since_us, _)| now_us.saturating_sub(*since_us))
    }

    /// Returns the frames of one write: all the small ones, and bulk up to the frame that passes `bulk_bytes`.
    pub fn take(&mut self, now_us: u64, bulk_bytes: usize, pacing: Pacing) -> Vec<Frame> {
        let mut frames = std::mem::take(&mut self.small);
        self.small_bytes = 0;
        let most_bytes = if self.probes.is_overdue(now_us) { 0 } else { bulk_bytes };
        let mut taken_bytes = 0;
        while let Some((_, frame)) = self.released.pop_front_if(|_| taken_bytes < most_bytes) {
            taken_bytes += frame.byte_len();
            frames.push(frame);
        }
        self.released_bytes -= taken_bytes;
        debug_assert_eq!(self.released_bytes == 0, self.released.is_empty());
        // A probe goes first, so that it measures the queue that it finds and not the write that it is part of.
        if !frames.is_empty() && self.probes.on_write(now_us, taken_bytes, pacing) {
            frames.insert(0, Frame::probe());
        }
        if now_us >= self.written[1].0 + RATE_SPAN_US {
            self.written = [self.written[1], (now_us, 0)];
        }
        let written_bytes: u64 = frames.iter().map(|frame| frame.byte_len() as u64).sum();
        self.written.iter_mut().for_each(|(_, bytes)| *bytes += written_bytes);
        frames
    }

    pub fn view(&self, now_us: u64) -> LinkView {
        let (since_us, bytes) = self.written[0];
        LinkView {
            bytes_per_s: bytes * 1_000_000 / now_us.saturating_sub(since_us).max(RATE_SPAN_US),
            round_trip_us: self.probes.latest_round_trip_us(),
            backlog_bytes: self.small_bytes
                + self.released_bytes
                + self.waiting.iter().map(|it| it.bytes).sum::<usize>(),
        }
    }
}
