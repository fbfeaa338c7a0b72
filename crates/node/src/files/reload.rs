//! Loads the API's tokens, certificate and rules of access again whenever their files change.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Result, ensure};
use rorqual_api::files::document::Section;
use tokio::sync::watch;

use super::{ApiConfig, CONFIG_FILE};
use crate::http::ApiPolicy;
use crate::shared::SharedState;
use crate::util::threads::spawn_thread;

/// A change is loaded once two polls in a row agree, so that files which are still being written are not.
const POLL_EVERY: Duration = Duration::from_millis(500);
const CHECK_EXPIRY_EVERY: Duration = Duration::from_secs(3600);

/// Holds, for each file, the metadata that any write, rename or change of a link's target alters.
type Fingerprints = Vec<Option<[i64; 4]>>;

struct Reloader {
    folder: PathBuf,
    /// This is the last config that could be read, even if it could not be loaded. It names the files to poll.
    config: ApiConfig,
    policy: watch::Sender<Arc<ApiPolicy>>,
    shared: Arc<SharedState>,
}

/// Loads the API's policy, and keeps it up to date for as long as it has a receiver.
pub(crate) fn watch_policy(
    folder: &Path,
    config: &ApiConfig,
    shared: &Arc<SharedState>,
) -> Result<watch::Receiver<Arc<ApiPolicy>>> {
    let fingerprints = fingerprints(folder, config);
    let (policy, receiver) = watch::channel(Arc::new(config.load(folder, None)?));
    let reloader = Reloader { folder: folder.into(), config: config.clone(), policy, shared: Arc::clone(shared) };
    spawn_thread("reload", || reloader.run(fingerprints))?;
    Ok(receiver)
}

fn fingerprints(folder: &Path, config: &ApiConfig) -> Fingerprints {
    let fingerprint = |it: fs::Metadata| [it.ino() as i64, it.size() as i64, it.ctime(), it.ctime_nsec()];
    let files = config.files().map(PathBuf::as_path).chain([Path::new(CONFIG_FILE)]);
    files.map(|file| fs::metadata(folder.join(file)).ok().map(fingerprint)).collect()
}

impl Reloader {
    fn run(mut self, mut loaded: Fingerprints) {
        let mut seen = loaded.clone();
        let mut checked_at = Instant::now();
        while !self.policy.is_closed() {
            if checked_at.elapsed() >= CHECK_EXPIRY_EVERY {
                checked_at = Instant::now();
                self.config.warn_of_expiry(&self.folder);
            }
            thread::sleep(POLL_EVERY);
            let before = std::mem::replace(&mut seen, fingerprints(&self.folder, &self.config));
            if seen == before && seen != loaded {
                let error = self.reload().err().map(|error| format!("{error:#}"));
                match &error {
                    Some(error) => {
                        tracing::error!("the API keeps its earlier settings, less any withdrawn token: {error}");
                        self.withdraw_tokens();
                    }
                    None => tracing::info!("the API has reloaded its tokens, certificate and rules of access"),
                }
                *self.shared.reload_error.lock() = error;
                loaded = seen.clone();
            }
        }
    }

    /// Removes the withdrawn tokens after a reload has failed, and changes nothing else. A mistake elsewhere must not
    /// keep a leaked token alive.
    fn withdraw_tokens(&self) {
        let before = Arc::clone(&self.policy.borrow());
        let mut access = before.access.clone();
        access.grants.retain(|grant| self.config.access.still_grants(&self.folder, grant));
        self.policy.send_replace(Arc::new(ApiPolicy { tls: before.tls.clone(), access, limits: before.limits }));
    }

    /// Puts all of the new settings in force, or none.
    fn reload(&mut self) -> Result<()> {
        let path = self.folder.join(CONFIG_FILE);
        self.config = ApiConfig::read(&mut Section::open_unversioned(&path)?)?;
        let before = Arc::clone(&self.policy.borrow());
        let policy = self.config.load(&self.folder, Some(&before.access))?;
        ensure!(policy.tls.is_some() == before.tls.is_some(), "turning TLS on or off needs a restart");
        if policy.limits != before.limits {
            tracing::warn!("the API's timeouts, `max_connections` and `max_readers` change only with a restart");
        }
        self.policy.send_replace(Arc::new(ApiPolicy { limits: before.limits, ..policy }));
        Ok(())
    }
}
