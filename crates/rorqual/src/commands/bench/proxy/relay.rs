//! Runs the proxy's event loop.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read};
use std::net::{Shutdown, SocketAddr};
use std::time::{Duration, Instant};

use mio::net::{TcpListener, TcpStream};
use mio::{Events, Interest, Poll, Token};

use super::pipe::{Pipe, must_wait};
use super::timer::Timer;

pub const STOP: Token = Token(usize::MAX);
const TIMER: Token = Token(usize::MAX - 1);
const ACCEPT: Token = Token(usize::MAX - 2);
const READ_BYTES: usize = 256 << 10;

/// One of a connection's two sockets.
struct Side {
    socket: TcpStream,
    /// This holds what was read from `socket`.
    pipe: Pipe,
    /// Events come only on a change, so this remembers bytes that a full pipe left unread.
    is_readable: bool,
    is_read_closed: bool,
}

pub struct Relay {
    poll: Poll,
    timer: Timer,
    /// Each listener is kept with the address of its member.
    listeners: Vec<(TcpListener, SocketAddr)>,
    /// Side S of connection C has the token 2C + S.
    connections: Vec<Option<[Side; 2]>>,
    /// Each entry is a read's due time and token. All have one delay, so the first is the earliest.
    deadlines: VecDeque<(Instant, usize)>,
    delay: Duration,
    buffer: Vec<u8>,
}

impl Relay {
    pub fn new(poll: Poll, mut listeners: Vec<(TcpListener, SocketAddr)>, delay: Duration) -> io::Result<Self> {
        for (listener, _) in &mut listeners {
            poll.registry().register(listener, ACCEPT, Interest::READABLE)?;
        }
        let timer = Timer::new(&poll, TIMER)?;
        let buffer = vec![0; READ_BYTES];
        Ok(Self { poll, timer, listeners, connections: Vec::new(), deadlines: VecDeque::new(), delay, buffer })
    }

    pub fn run(mut self) -> io::Result<()> {
        let mut events = Events::with_capacity(1024);
        loop {
            match self.timer.wait(&mut self.poll, &mut events, self.deadlines.front().map(|(due, _)| *due)) {
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                result => result?,
            }
            // Reads come first, because a read's delay starts only when it is made.
            for event in &events {
                match event.token() {
                    STOP => return Ok(()),
                    TIMER => {}
                    ACCEPT => self.accept()?,
                    Token(token) => {
                        let Some(sides) = &mut self.connections[token / 2] else { continue };
                        sides[token % 2].is_read_closed |= event.is_read_closed() || event.is_error();
                        sides[token % 2].is_readable |= event.is_readable() || sides[token % 2].is_read_closed;
                        self.read(token);
                    }
                }
            }
            let now = Instant::now();
            for event in events.iter().filter(|event| event.is_writable() && event.token() < ACCEPT) {
                self.write(event.token().0 ^ 1, now);
            }
            while let Some((_, token)) = self.deadlines.pop_front_if(|(due, _)| *due <= now) {
                self.write(token, now);
            }
        }
    }

    fn accept(&mut self) -> io::Result<()> {
        for index in 0..self.listeners.len() {
            loop {
                let (listener, member) = &self.listeners[index];
                let sockets = listener.accept().and_then(|(client, _)| Ok([client, TcpStream::connect(*member)?]));
                match sockets {
                    Ok(sockets) => self.add(sockets)?,
                    Err(error) => match error.kind() {
                        ErrorKind::WouldBlock => break,
                        // A member that is not up yet refuses, and its peer dials again.
                        ErrorKind::ConnectionRefused | ErrorKind::ConnectionAborted => {}
                        _ => return Err(error),
                    },
                }
            }
        }
        Ok(())
    }

    fn add(&mut self, mut sockets: [TcpStream; 2]) -> io::Result<()> {
        let index = self.connections.iter().position(Option::is_none).unwrap_or_else(|| {
            self.connections.push(None);
            self.connections.len() - 1
        });
        for (side, socket) in sockets.iter_mut().enumerate() {
            // It fails only on a broken socket, which its first read shows.
            let _ = socket.set_nodelay(true);
            self.poll.registry().register(socket, Token(2 * index + side), Interest::READABLE | Interest::WRITABLE)?;
        }
        let side = |socket| Side { socket, pipe: Pipe::default(), is_readable: false, is_read_closed: false };
        self.connections[index] = Some(sockets.map(side));
        Ok(())
    }

    fn read(&mut self, token: usize) {
        let Some(sides) = &mut self.connections[token / 2] else { return };
        let side = &mut sides[token % 2];
        while side.is_readable && side.pipe.has_room() {
            let count = match side.socket.read(&mut self.buffer) {
                Err(error) if must_wait(&error) => {
                    side.is_readable = false;
                    return;
                }
                result => result.unwrap_or(0),
            };
            // A short read has emptied the socket, which saves the call that would say so.
            side.is_readable = count == READ_BYTES || side.is_read_closed;
            let due = Instant::now() + self.delay;
            side.pipe.push(due, &self.buffer[..count]);
            self.deadlines.push_back((due, token));
        }
    }

    /// Passes on the due bytes that were read from the socket with this token.
    fn write(&mut self, token: usize, now: Instant) {
        let Some([first, second]) = &mut self.connections[token / 2] else { return };
        let (from, to) = if token.is_multiple_of(2) { (first, second) } else { (second, first) };
        if from.pipe.is_closed() {
            return;
        }
        from.pipe.flush(now, &to.socket);
        if !from.pipe.is_closed() {
            self.read(token);
        } else if to.pipe.is_closed() {
            self.connections[token / 2] = None;
        } else {
            let _ = to.socket.shutdown(Shutdown::Write);
        }
    }
}
