//! Keeps bulk out of a socket until TCP has sent what it has. What waits here can still be passed by a small message,
//! and is not taken for having left.

use std::convert::Infallible;
use std::io;
use std::os::fd::AsFd;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use tokio::io::Interest;
use tokio::net::TcpStream;

/// A socket counts as full while it holds half this much that TCP has not sent.
pub(super) const UNSENT_BYTES: usize = 8 << 10;

/// Holds a second descriptor of the socket, since the first is inside the TLS stream.
pub(super) struct SocketMonitor(TcpStream);

impl SocketMonitor {
    pub fn new(socket: &TcpStream) -> io::Result<Self> {
        // Without this option the pacer still sees the socket's queue, but a round trip later.
        #[cfg(target_os = "linux")]
        let _ = socket2::SockRef::from(socket).set_tcp_notsent_lowat(UNSENT_BYTES as u32);
        Ok(Self(TcpStream::from_std(socket.as_fd().try_clone_to_owned()?.into())?))
    }

    /// Returns whether the socket is full. It asks the kernel, because a write would succeed well beyond the limit.
    pub fn is_full(&self) -> bool {
        poll(&mut [PollFd::new(&self.0, PollFlags::OUT)], Some(&Timespec::default())) == Ok(0)
    }

    /// Returns how far TCP's own round trip is above its least. No wait for either end's processor is part of that.
    #[cfg(target_os = "linux")]
    pub fn queue_us(&self) -> Option<u64> {
        // These are the places of `tcpi_rtt` and `tcpi_min_rtt` in the kernel's `tcp_info`, in words.
        const ROUND_TRIP: usize = 17;
        const LEAST_ROUND_TRIP: usize = 37;
        let mut info = [0u32; LEAST_ROUND_TRIP + 1];
        let mut bytes = size_of_val(&info) as libc::socklen_t;
        let socket = std::os::fd::AsRawFd::as_raw_fd(&self.0);
        // SAFETY: The kernel writes at most `bytes` bytes to `info`, and any bytes are valid there.
        #[allow(unsafe_code, reason = "none of the socket libraries reads TCP_INFO")]
        let result = unsafe {
            libc::getsockopt(socket, libc::IPPROTO_TCP, libc::TCP_INFO, info.as_mut_ptr().cast(), &mut bytes)
        };
        let is_whole = result == 0 && bytes as usize == size_of_val(&info);
        is_whole.then(|| info[ROUND_TRIP].saturating_sub(info[LEAST_ROUND_TRIP]).into())
    }

    #[cfg(not(target_os = "linux"))]
    pub fn queue_us(&self) -> Option<u64> {
        None
    }

    /// Every ten seconds BBR sends almost nothing for 200 ms, to empty the queue and measure the path. The pacer keeps
    /// the queue short anyway. Starting BBR afresh keeps its window, and puts that pause off. It never returns.
    pub async fn postpone_bbr_pauses(&self) -> Infallible {
        #[cfg(target_os = "linux")]
        {
            use socket2::{Domain, SockRef, Socket, Type};
            const EVERY: std::time::Duration = std::time::Duration::from_secs(8);
            let socket = SockRef::from(&self.0);
            let is_bbr = socket.tcp_congestion().is_ok_and(|name| name.starts_with(b"bbr\0"));
            // A route can give a socket an algorithm that this process may not choose, and so not go back to.
            let may_choose = || Socket::new(Domain::IPV4, Type::STREAM, None)?.set_tcp_congestion(b"bbr");
            let mut ticks = tokio::time::interval_at(tokio::time::Instant::now() + EVERY, EVERY);
            while is_bbr && may_choose().is_ok() {
                ticks.tick().await;
                if socket.set_tcp_congestion(b"reno").is_ok() {
                    let _ = socket.set_tcp_congestion(b"bbr");
                }
            }
        }
        std::future::pending().await
    }

    /// Waits until the socket is no longer full.
    pub async fn room(&self) -> io::Result<()> {
        let check = || if self.is_full() { Err(io::ErrorKind::WouldBlock.into()) } else { Ok(()) };
        self.0.async_io(Interest::WRITABLE, check).await
    }
}
