//! A peer's message: it has one encoding, and no message breaks a running network.

use bytes::Bytes;
use rorqual_protocol::Message;
pub use rorqual_sim::samples::messages as samples;
use rorqual_types::codec::Framed;

pub fn run(bytes: &[u8]) {
    if let Ok(message) = Message::decode(Bytes::copy_from_slice(bytes)) {
        assert_eq!(message.encode().contiguous(), bytes);
        assert_eq!(rorqual_sim::samples::deliver(message), [""; 0]);
    }
}
