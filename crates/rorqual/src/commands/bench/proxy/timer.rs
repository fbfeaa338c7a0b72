//! Waits for sockets until an exact time.

use std::io;
use std::time::Instant;

use mio::{Events, Poll, Token};

/// The timeout of epoll rounds up to a millisecond, so a timerfd ends the wait instead.
#[cfg(target_os = "linux")]
pub struct Timer {
    timerfd: std::os::fd::OwnedFd,
    armed_for: Option<Instant>,
}

#[cfg(target_os = "linux")]
impl Timer {
    pub fn new(poll: &Poll, token: Token) -> io::Result<Self> {
        use std::os::fd::AsRawFd;

        use rustix::time::{TimerfdClockId, TimerfdFlags, timerfd_create};

        let timerfd = timerfd_create(TimerfdClockId::Monotonic, TimerfdFlags::CLOEXEC)?;
        poll.registry().register(&mut mio::unix::SourceFd(&timerfd.as_raw_fd()), token, mio::Interest::READABLE)?;
        Ok(Self { timerfd, armed_for: None })
    }

    pub fn wait(&mut self, poll: &mut Poll, events: &mut Events, until: Option<Instant>) -> io::Result<()> {
        use rustix::time::{Itimerspec, TimerfdTimerFlags, Timespec, timerfd_settime};

        let Some(due) = until else { return poll.poll(events, None) };
        let left = due.saturating_duration_since(Instant::now());
        if left.is_zero() {
            return poll.poll(events, Some(left));
        }
        if self.armed_for.replace(due) != until {
            let it_value = left.try_into().map_err(io::Error::other)?;
            let once = Itimerspec { it_interval: Timespec::default(), it_value };
            timerfd_settime(&self.timerfd, TimerfdTimerFlags::empty(), &once)?;
        }
        poll.poll(events, None)
    }
}

/// The timeout of kqueue is exact already.
#[cfg(not(target_os = "linux"))]
pub struct Timer;

#[cfg(not(target_os = "linux"))]
impl Timer {
    pub fn new(_: &Poll, _: Token) -> io::Result<Self> {
        Ok(Self)
    }

    pub fn wait(&mut self, poll: &mut Poll, events: &mut Events, until: Option<Instant>) -> io::Result<()> {
        poll.poll(events, until.map(|due| due.saturating_duration_since(Instant::now())))
    }
}
