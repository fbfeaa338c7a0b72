//! What waits to be written to one peer. Any of it may be dropped, since the protocol repairs every loss.

use std::collections::{BTreeSet, VecDeque};

use bytes::Bytes;
use rorqual_types::Digest;
use rorqual_types::codec::Blob;

use crate::frame::{Frame, Lane};
use crate::probe::{Pacing, Probes};
use crate::stream::take_front;

/// Of small messages, of each lane, and of released bulk. All links share the bytes of a vertex.
const MAX_QUEUED_BYTES: usize = 16 << 20;
/// A peer that trails the stream by this long skips what it has missed, and pulls that from whoever can send it.
const MAX_LAG_US: u64 = 2_000_000;
/// The stream does not wait for a peer that trails it by this long, whose link is this new, or for which this much
/// repair waits. Such a peer is slow for good, or is catching up.
const HOPELESS_LAG_US: u64 = 1_000_000;
const NEW_US: u64 = 2_000_000;
const CATCHING_UP_BYTES: usize = 256 << 10;
/// The rate is the mean over about this long.
const RATE_SPAN_US: u64 = 1_000_000;

/// What an operator sees of a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LinkView {
    /// What this member has lately written to it.
    pub bytes_per_s: u64,
    /// The latest, with any queue.
    pub round_trip_us: Option<u64>,
    /// What waits in this process.
    pub backlog_bytes: usize,
}

struct Unsent {
    whole_bytes: usize,
    /// Of the vertex that it carries whole, if it does.
    digest: Option<Digest>,
    rest: VecDeque<Bytes>,
}

/// Encoded messages that wait for the pacer.
#[derive(Default)]
struct Waiting {
    /// The first may be under way.
    messages: VecDeque<Unsent>,
    /// The vertices among them, each with its length, which tells its seals apart.
    vertices: BTreeSet<(Digest, usize)>,
    bytes: usize,
}

pub(crate) struct Link {
    pub probes: Probes,
    /// The peer has been sent none of the stream before this offset.
    pub stream_from: u64,
    opened_us: u64,
    small: Vec<Frame>,
    small_bytes: usize,
    /// By lane.
    waiting: [Waiting; 2],
    /// Bulk that the pacer has let go, each frame after the time of that.
    released: VecDeque<(u64, Frame)>,
    released_bytes: usize,
    /// When each of the last two spans began, and what has been written since.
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

    pub fn push_small(&mut self, frame: Frame) {
        if self.small_bytes < MAX_QUEUED_BYTES {
            self.small_bytes += frame.memory_bytes();
            self.small.push(frame);
        }
    }

    /// On a slow link a peer asks again before its answer has left, so a vertex that still waits is not added again.
    pub fn push_waiting(&mut self, lane: Lane, message: &Blob, digest: Option<Digest>) {
        let (waiting, whole_bytes) = (&mut self.waiting[lane as usize], message.len());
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

    /// Releases up to `most_bytes` of a lane, and returns how many that was.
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
        released_bytes
    }

    /// For a piece of the stream, or a vertex, which must follow its pieces.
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

    /// Whether it has more bulk than `lead_bytes` still to write, or its peer has stopped answering.
    pub fn is_behind(&self, now_us: u64, lead_bytes: usize) -> bool {
        self.released_bytes > lead_bytes || self.probes.is_overdue(now_us)
    }

    pub fn is_worth_waiting_for(&self, now_us: u64) -> bool {
        self.lag_us(now_us) < HOPELESS_LAG_US
            && now_us > self.opened_us + NEW_US
            && self.waiting_bytes(Lane::Repair) < CATCHING_UP_BYTES
            && !self.probes.is_overdue(now_us)
    }

    /// For how long its oldest released bulk has waited.
    pub fn lag_us(&self, now_us: u64) -> u64 {
        self.released.front().map_or(0, |(since_us, _)| now_us.saturating_sub(*since_us))
    }

    /// The frames of one write: all the small ones, and bulk up to the frame that passes `bulk_bytes`.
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
