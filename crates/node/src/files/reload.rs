//! Loads the API's tokens, certificate and rules of access again whenever their files change.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Context, Result, ensure};
use rorqual_api::files::document::Section;
use tokio::sync::watch;

use super::{CONFIG_FILE, GuardConfig};
use crate::api::server::Guard;
use crate::board::Board;

/// A change is loaded once two looks in a row agree, so that files which are still being written are not.
const LOOK_EVERY: Duration = Duration::from_millis(500);
const CHECK_EXPIRY_EVERY: Duration = Duration::from_secs(3600);

/// For each file, what any write, rename or change of a link's target alters.
type Stamps = Vec<Option<[i64; 4]>>;

struct Reloader {
    folder: PathBuf,
    /// The last that could be read, which names the files to look at.
    config: GuardConfig,
    guard: watch::Sender<Arc<Guard>>,
    board: Arc<Board>,
}

/// Loads the guard, and keeps it up to date for as long as it has a receiver.
pub(crate) fn watch_guard(
    folder: &Path,
    config: &GuardConfig,
    board: &Arc<Board>,
) -> Result<watch::Receiver<Arc<Guard>>> {
    let stamps = stamps(folder, config);
    let (guard, receiver) = watch::channel(Arc::new(config.load(folder, None)?));
    let reloader = Reloader { folder: folder.into(), config: config.clone(), guard, board: Arc::clone(board) };
    thread::Builder::new().name("reload".into()).spawn(|| reloader.run(stamps)).context("cannot start a thread")?;
    Ok(receiver)
}

fn stamps(folder: &Path, config: &GuardConfig) -> Stamps {
    let stamp = |it: fs::Metadata| [it.ino() as i64, it.size() as i64, it.ctime(), it.ctime_nsec()];
    let files = config.files().map(PathBuf::as_path).chain([Path::new(CONFIG_FILE)]);
    files.map(|file| fs::metadata(folder.join(file)).ok().map(stamp)).collect()
}

impl Reloader {
    fn run(mut self, mut loaded: Stamps) {
        let mut seen = loaded.clone();
        let mut checked_at = Instant::now();
        while !self.guard.is_closed() {
            if checked_at.elapsed() >= CHECK_EXPIRY_EVERY {
                checked_at = Instant::now();
                self.config.warn_of_expiry(&self.folder);
            }
            thread::sleep(LOOK_EVERY);
            let before = std::mem::replace(&mut seen, stamps(&self.folder, &self.config));
            if seen == before && seen != loaded {
                let error = self.reload().err().map(|error| format!("{error:#}"));
                match &error {
                    Some(error) => {
                        tracing::error!("the API keeps its earlier settings, less any withdrawn token: {error}");
                        self.withdraw_tokens();
                    }
                    None => tracing::info!("the API has reloaded its tokens, certificate and rules of access"),
                }
                *self.board.reload_error.lock() = error;
                loaded = seen.clone();
            }
        }
    }

    /// A mistake elsewhere must not keep a leaked token alive.
    fn withdraw_tokens(&self) {
        let before = Arc::clone(&self.guard.borrow());
        let mut access = before.access.clone();
        access.grants.retain(|grant| self.config.access.upholds(&self.folder, grant));
        self.guard.send_replace(Arc::new(Guard { tls: before.tls.clone(), access, limits: before.limits }));
    }

    fn reload(&mut self) -> Result<()> {
        let path = self.folder.join(CONFIG_FILE);
        self.config = GuardConfig::read(&mut Section::open_unversioned(&path)?)?;
        let before = Arc::clone(&self.guard.borrow());
        let guard = self.config.load(&self.folder, Some(&before.access))?;
        ensure!(guard.tls.is_some() == before.tls.is_some(), "turning TLS on or off needs a restart");
        if guard.limits != before.limits {
            tracing::warn!("the API's timeouts, `max_connections` and `max_readers` change only with a restart");
        }
        self.guard.send_replace(Arc::new(Guard { limits: before.limits, ..guard }));
        Ok(())
    }
}
