//! Holds the bytes in flight in one direction of one connection.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Write};
use std::time::Instant;

/// A full pipe is not read into, so TCP holds the sender back.
const MAX_BYTES: usize = 64 << 20;
const MAX_READS: usize = 4096;

#[derive(Default)]
pub struct Pipe {
    /// Each read is kept with when it is due. An empty one is the end of the stream.
    reads: VecDeque<(Instant, Vec<u8>)>,
    /// This is the total length of `reads`.
    bytes: usize,
    /// This much of the first read has been written.
    written_bytes: usize,
    /// It is true once the end of the stream has been pushed, or a write has failed.
    has_ended: bool,
}

impl Pipe {
    pub fn has_room(&self) -> bool {
        !self.has_ended && self.bytes < MAX_BYTES && self.reads.len() < MAX_READS
    }

    /// Returns whether it will never carry anything again.
    pub fn is_closed(&self) -> bool {
        self.has_ended && self.reads.is_empty()
    }

    /// Queues bytes until they are due. The pipe must have room. An empty `read` ends the stream.
    pub fn push(&mut self, due: Instant, read: &[u8]) {
        debug_assert!(self.has_room());
        self.has_ended = read.is_empty();
        self.bytes += read.len();
        self.reads.push_back((due, read.to_vec()));
    }

    /// Writes what is due, as far as `to` takes it. If `to` fails, the pipe closes.
    pub fn flush(&mut self, now: Instant, mut to: impl Write) {
        while let Some((_, read)) = self.reads.front().filter(|(due, _)| *due <= now) {
            if self.written_bytes == read.len() {
                self.bytes -= read.len();
                self.written_bytes = 0;
                self.reads.pop_front();
                continue;
            }
            match to.write(&read[self.written_bytes..]) {
                Ok(count @ 1..) => self.written_bytes += count,
                Err(error) if must_wait(&error) => return,
                _ => *self = Self { has_ended: true, ..Self::default() },
            }
        }
    }
}

/// Returns whether the socket is only not ready yet. Some systems call one that is still connecting not connected.
pub fn must_wait(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::NotConnected)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn bytes_and_the_end_wait_until_they_are_due() {
        let first = Instant::now();
        let second = first + Duration::from_secs(1);
        let mut pipe = Pipe::default();
        let mut written = Vec::new();
        pipe.push(first, b"a");
        pipe.push(second, b"b");
        pipe.push(second, b"");
        pipe.flush(first, &mut written);
        assert!(written == b"a" && !pipe.is_closed());
        pipe.flush(second, &mut written);
        assert!(written == b"ab" && pipe.is_closed());
    }

    #[test]
    fn a_full_pipe_has_room_again_once_it_is_written() {
        let now = Instant::now();
        let mut pipe = Pipe::default();
        (0..MAX_READS).for_each(|_| pipe.push(now, b"a"));
        assert!(!pipe.has_room());
        pipe.flush(now, io::sink());
        assert!(pipe.has_room());
    }
}
