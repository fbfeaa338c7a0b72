//! Sets up the log and the runtime for commands that run until they are stopped.

use std::{io, panic, process, thread};

use anyhow::{Context, Result};
use tokio::signal::unix::{SignalKind, signal};
use tracing::Level;
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::prelude::*;

use crate::stderr;
use crate::terminal::printable_json;

#[derive(clap::Args)]
pub struct LogArgs {
    /// How to write the log, on standard error
    #[arg(long, value_enum, default_value_t)]
    log_format: LogFormat,
    /// The least grave lines to log. With debug, a node says what it is waiting for
    #[arg(long, default_value = "info", value_parser = level())]
    log_level: Level,
}

fn level() -> impl clap::builder::TypedValueParser<Value = Level> {
    use clap::builder::{PossibleValuesParser, TypedValueParser};
    PossibleValuesParser::new(["error", "warn", "info", "debug"]).try_map(|name| name.parse::<Level>())
}

#[derive(Clone, Copy, Default, clap::ValueEnum)]
enum LogFormat {
    #[default]
    Text,
    /// One object a line, with timestamp, level and message
    Json,
}

/// The subscriber writes each event with one call.
impl io::Write for LogFormat {
    fn write(&mut self, event: &[u8]) -> io::Result<usize> {
        let line = String::from_utf8_lossy(event.trim_ascii_end());
        match self {
            Self::Text => stderr::tell(line),
            Self::Json => stderr::write_line(printable_json(&line)),
        }
        Ok(event.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl LogArgs {
    /// Sends `tracing`'s events to standard error from now on.
    pub fn start(&self) -> Result<()> {
        stderr::start_thread().context("cannot start a thread")?;
        let format = self.log_format;
        let log = tracing_subscriber::fmt().with_writer(move || format).with_max_level(self.log_level);
        let log = log.with_target(false).log_internal_errors(false);
        // At debug level the HTTP client would log each use of a connection.
        let targets = Targets::new().with_default(self.log_level).with_target("hyper_util", LevelFilter::OFF);
        match format {
            LogFormat::Text => log.finish().with(targets).init(),
            LogFormat::Json => log.json().flatten_event(true).finish().with(targets).init(),
        }
        Ok(())
    }
}

/// Runs a node on a runtime with several threads. A panic on any thread then ends the process.
pub fn block_on(work: impl Future<Output = Result<()>>) -> Result<()> {
    // A node with a dead thread must not seem to live, even if the report cannot be written.
    let report = panic::take_hook();
    panic::set_hook(Box::new(move |panic| {
        let _ = thread::Builder::new().spawn(|| {
            thread::sleep(2 * stderr::FLUSH_PATIENCE);
            process::abort()
        });
        stderr::flush();
        report(panic);
        process::abort()
    }));
    // One core is left to the protocol's and the store's threads. A worker too many mostly wakes the others.
    let workers = thread::available_parallelism().map_or(1, |cores| cores.get() - 1).max(1);
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(workers).enable_all().build()?;
    let ended = runtime.block_on(async {
        // Operators send SIGHUP to have files read again, which a node does by itself. It must not end the node.
        let _hang_up = signal(SignalKind::hangup())?;
        work.await
    });
    runtime.shutdown_background();
    ended
}
