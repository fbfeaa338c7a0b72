//! Writes to standard error. For a long-running command a thread does so, since a pipe that nobody reads blocks for
//! ever.

use std::io::{self, Write};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{SyncSender, sync_channel};
use std::thread;
use std::time::{Duration, Instant};

use rorqual_api::files::text::printable;

/// Lines beyond this many are dropped, and counted.
const MAX_QUEUED_LINES: usize = 4096;
/// The process ends after this long, even if its last lines are not written.
pub const FLUSH_PATIENCE: Duration = Duration::from_secs(2);

static QUEUE: OnceLock<SyncSender<String>> = OnceLock::new();
/// This many lines are in the queue or being written.
static UNWRITTEN_LINES: AtomicU64 = AtomicU64::new(0);
/// This many lines have been dropped and not yet reported.
static DROPPED_LINES: AtomicU64 = AtomicU64::new(0);

/// Starts the thread that writes. From then on, writing a line never blocks.
pub fn start_thread() -> io::Result<()> {
    let (queue, lines) = sync_channel::<String>(MAX_QUEUED_LINES);
    thread::Builder::new().name("log".into()).spawn(move || {
        for line in lines {
            write_now(&line);
            if UNWRITTEN_LINES.fetch_sub(1, Ordering::Relaxed) == 1
                && let dropped @ 1.. = DROPPED_LINES.swap(0, Ordering::Relaxed)
            {
                tracing::warn!("{dropped} lines of this log were dropped, because standard error was not being read");
            }
        }
    })?;
    let _ = QUEUE.set(queue);
    Ok(())
}

/// Writes one line. Whatever a node or a file has put in it stays text.
pub fn tell(line: impl AsRef<str>) {
    write_line(printable(line.as_ref()));
}

/// Writes one line that is printable already.
pub fn write_line(mut line: String) {
    line.push('\n');
    let Some(queue) = QUEUE.get() else { return write_now(&line) };
    UNWRITTEN_LINES.fetch_add(1, Ordering::Relaxed);
    if queue.try_send(line).is_err() {
        UNWRITTEN_LINES.fetch_sub(1, Ordering::Relaxed);
        DROPPED_LINES.fetch_add(1, Ordering::Relaxed);
    }
}

fn write_now(text: &str) {
    // There is nowhere to report a failure.
    let _ = io::stderr().write_all(text.as_bytes());
}

/// Waits until the queued lines are written, for at most `FLUSH_PATIENCE`.
pub fn flush() {
    let began = Instant::now();
    while UNWRITTEN_LINES.load(Ordering::Relaxed) > 0 && began.elapsed() < FLUSH_PATIENCE {
        thread::sleep(Duration::from_millis(1));
    }
}
