//! Makes a host's TUN device, with its address and route.

use std::fs::File;
use std::io;
use std::net::Ipv4Addr;
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use nix::libc;

pub const MTU: usize = 1500;
const NAME: &str = "wan0";

/// Makes the device in the calling thread's namespace. The file reads and writes one IP packet a call.
pub fn create(address: Ipv4Addr, subnet: &str, tcp: &str) -> Result<File> {
    let device = File::options().read(true).write(true).custom_flags(libc::O_NONBLOCK).open("/dev/net/tun");
    let device = device.context("cannot open /dev/net/tun; run `modprobe tun`, or give the container that device")?;
    attach(&device).context("cannot make a TUN device; run as root")?;
    ip(&["link", "set", "lo", "up"])?;
    ip(&["address", "add", &format!("{address}/32"), "dev", NAME])?;
    // The kernel's queue is long, so that only the uplink's queue drops packets.
    ip(&["link", "set", NAME, "mtu", &MTU.to_string(), "txqueuelen", "10000", "up"])?;
    ip(&["route", "add", subnet, "dev", NAME, "congctl", tcp]).with_context(|| {
        format!("cannot use the congestion control {tcp:?}; see `sysctl net.ipv4.tcp_available_congestion_control`")
    })?;
    Ok(device)
}

#[allow(unsafe_code, reason = "neither nix nor rustix has a safe TUNSETIFF")]
fn attach(device: &File) -> io::Result<()> {
    let mut request = [0u8; size_of::<libc::ifreq>()];
    let flags = (libc::IFF_TUN | libc::IFF_NO_PI) as libc::c_short;
    request[..NAME.len()].copy_from_slice(NAME.as_bytes());
    request[libc::IFNAMSIZ..][..2].copy_from_slice(&flags.to_ne_bytes());
    // SAFETY: the descriptor is open, and the kernel copies one `ifreq` from and to a buffer of that size.
    let status = unsafe { libc::ioctl(device.as_raw_fd(), libc::TUNSETIFF, request.as_mut_ptr()) };
    if status < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

fn ip(args: &[&str]) -> Result<()> {
    let output = Command::new("ip").args(args).output().context("cannot run `ip`; install iproute2")?;
    let error = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "`ip {}` failed: {}", args.join(" "), error.trim());
    Ok(())
}
