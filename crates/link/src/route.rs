//! Decides by which way a message leaves: at once, as a range of the stream, or in a paced lane.

use rorqual_protocol::Message;
use rorqual_types::SignedVertex;

use crate::frame::{Frame, Lane};

/// A larger message is bulk, whatever its kind.
const MAX_SMALL_BYTES: usize = 16 << 10;

pub(crate) enum Route<'a> {
    /// The frame leaves at once, and passes all bulk.
    Small(Frame),
    /// The vertex names its payload as a range of the stream. A peer that lacks the range gets it in the direct lane.
    Stream(&'a SignedVertex),
    /// The message waits for the pacer, and leaves in fragments.
    Lane(Lane),
}

impl<'a> Route<'a> {
    pub fn of(message: &'a Message) -> Self {
        match message {
            Message::Vertex(vertex) if !vertex.payload.is_empty() => Self::Stream(vertex),
            Message::Handover(_) | Message::Chunk(_) => Self::Lane(Lane::Direct),
            // The end of an answer must not pass its vertices.
            Message::Relay(_) | Message::SyncEnd { .. } | Message::Share { .. } | Message::Commits { .. } => {
                Self::Lane(Lane::Repair)
            }
            Message::Witness { .. } | Message::WitnessEnd { .. } => Self::Lane(Lane::Repair),
            _ => match Frame::message(message) {
                frame if frame.byte_len() <= MAX_SMALL_BYTES => Self::Small(frame),
                _ if matches!(message, Message::Vertex(_)) => Self::Lane(Lane::Direct),
                _ => Self::Lane(Lane::Repair),
            },
        }
    }
}
