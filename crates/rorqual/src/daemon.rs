//! What the commands that run for good share.

use std::{io, panic, process, thread};

use anyhow::Result;

#[derive(clap::Args)]
pub struct Log {
    /// How to write the log, on standard error
    #[arg(long, value_enum, default_value_t)]
    log_format: Format,
}

#[derive(Clone, Copy, Default, clap::ValueEnum)]
enum Format {
    #[default]
    Text,
    /// One object a line, with timestamp, level and message
    Json,
}

impl Log {
    pub fn start(&self) {
        let log = tracing_subscriber::fmt().with_writer(io::stderr).with_target(false).log_internal_errors(false);
        match self.log_format {
            Format::Text => log.init(),
            Format::Json => log.json().flatten_event(true).init(),
        }
    }
}

pub fn block_on(work: impl Future<Output = Result<()>>) -> Result<()> {
    // A node with a dead thread must not seem to live.
    let report = panic::take_hook();
    panic::set_hook(Box::new(move |panic| {
        report(panic);
        process::abort()
    }));
    // One core is left to the protocol's and the store's threads. A worker too many mostly wakes the others.
    let workers = thread::available_parallelism().map_or(1, |cores| cores.get() - 1).max(1);
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(workers).enable_all().build()?;
    let ended = runtime.block_on(work);
    runtime.shutdown_background();
    ended
}
