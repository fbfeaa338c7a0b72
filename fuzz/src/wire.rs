//! Fuzzes a peer's message. It must have one encoding, and must not break a running network. The first byte picks the
//! design.

use bytes::Bytes;
use rorqual_protocol::Message;
use rorqual_sim::samples::{deliver, designs, messages};
use rorqual_types::codec::Framed;

pub fn samples() -> Vec<Vec<u8>> {
    let of_design = |(nth, design)| messages(design).into_iter().map(move |message| [vec![nth], message].concat());
    (0..).zip(designs()).flat_map(of_design).collect()
}

pub fn run(bytes: &[u8]) {
    let Some((nth, bytes)) = bytes.split_first() else { return };
    if let Ok(message) = Message::decode(Bytes::copy_from_slice(bytes)) {
        assert_eq!(message.encode().contiguous(), bytes);
        assert_eq!(deliver(designs()[usize::from(*nth) % designs().len()], message), [""; 0]);
    }
}
