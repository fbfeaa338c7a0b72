//! The timeouts of a link, and the bytes that its accepting end sends.

use std::time::Duration;

use rorqual_types::Chain;

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
/// The dialler sends a status at least this often, and the other end a byte.
pub(super) const KEEPALIVE: Duration = Duration::from_secs(1);
/// The accepting end sends this byte to show that it lives.
pub(super) const KEEPALIVE_BYTE: u8 = 0;
/// This byte answers a probe. A clock follows it, as 8 big-endian bytes.
pub(super) const ECHO_BYTE: u8 = 1;
/// This byte says that another process links with the dialler's key.
pub(super) const DUPLICATE_BYTE: u8 = 2;

/// Returns after how much silence a link is dropped. TCP alone can take minutes to give up on a link, and as long to
/// use it again after a partition.
pub(crate) fn silence_limit(chain: &Chain) -> Duration {
    4 * KEEPALIVE + 5 * Duration::from_micros(chain.genesis().delta_us)
}

pub(super) fn handshake_limit(chain: &Chain) -> Duration {
    HANDSHAKE_TIMEOUT + 6 * Duration::from_micros(chain.genesis().delta_us)
}
