//! Carries IP packets from each host's device, through its uplink, to the device that they are for.

use std::fs::File;
use std::io::{PipeReader, Read, Write};
use std::os::fd::AsFd;
use std::time::Instant;

use nix::poll::{PollFd, PollFlags, ppoll};

use super::addresses::destination;
use super::tun::MTU;
use super::uplink::Uplink;

/// One host's burst must not make the others' packets late.
const MAX_READS_A_TURN: usize = 64;
const NICENESS: i32 = -15;

/// Forwards packets until the other end of `stopped` closes.
pub fn run(ports: Vec<(File, Uplink)>, stopped: &PipeReader) {
    // A real link does not slow down when its hosts are busy. Without the right to this, it is only less exact.
    let _ = rustix::process::setpriority_process(Some(rustix::thread::gettid()), NICENESS);
    let (devices, mut uplinks): (Vec<_>, Vec<_>) = ports.into_iter().unzip();
    let sources = devices.iter().map(File::as_fd).chain([stopped.as_fd()]);
    let mut polled: Vec<_> = sources.map(|source| PollFd::new(source, PollFlags::POLLIN)).collect();
    let mut buffer = [0; MTU];
    let began = Instant::now();
    loop {
        let next_arrival = uplinks.iter().filter_map(Uplink::next_arrival).min();
        // A signal may end the wait early, which does no harm.
        let _ = ppoll(&mut polled, next_arrival.map(|at| at.saturating_sub(began.elapsed()).into()), None);
        if polled[devices.len()].any() == Some(true) {
            return;
        }
        for ((mut device, uplink), source) in devices.iter().zip(&mut uplinks).zip(&polled) {
            if source.any() == Some(true) {
                for _ in 0..MAX_READS_A_TURN {
                    let Ok(count) = device.read(&mut buffer) else { break };
                    uplink.send(began.elapsed(), &buffer[..count]);
                }
            }
            let now = began.elapsed();
            while let Some(packet) = uplink.take_arrived(now) {
                if let Some(mut to) = destination(&packet).and_then(|host| devices.get(host)) {
                    // A packet that the host cannot take is lost, and TCP sends it again.
                    let _ = to.write(&packet);
                }
            }
        }
    }
}
