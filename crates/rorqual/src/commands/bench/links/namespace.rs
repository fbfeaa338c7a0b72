//! Makes and enters anonymous network namespaces.

use std::fs::File;
use std::{panic, thread};

use anyhow::{Context, Result};
use nix::sched::{CloneFlags, setns, unshare};

/// A network namespace lasts while this descriptor, or a thread or socket in it, does.
pub struct Namespace(File);

impl Namespace {
    pub fn new() -> Result<Self> {
        on_new_thread(|| {
            unshare(CloneFlags::CLONE_NEWNET).context(
                "cannot make a network namespace; run as root, and in a container with CAP_SYS_ADMIN and CAP_NET_ADMIN",
            )?;
            File::open("/proc/thread-self/ns/net").map(Self).context("cannot open a network namespace; mount /proc")
        })
    }

    /// Runs `work` inside. The sockets, threads and processes that it makes stay there.
    pub fn run<T: Send>(&self, work: impl FnOnce() -> T + Send) -> Result<T> {
        on_new_thread(|| {
            setns(&self.0, CloneFlags::CLONE_NEWNET).context("cannot enter a network namespace")?;
            Ok(work())
        })
    }
}

/// Runs `work` on a thread of its own. A namespace is a property of a thread, and the caller's must not change.
fn on_new_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    thread::scope(|scope| scope.spawn(work).join()).unwrap_or_else(|cause| panic::resume_unwind(cause))
}
