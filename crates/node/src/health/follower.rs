//! Whether a follower knows that it has the whole log.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rorqual_api::certified::Survey;
use rorqual_store::Reader;
use tokio::sync::watch;
use tokio::time::{Instant, sleep};

use super::log::ProblemLog;
use crate::shared::{CHECK_EVERY, Code, Problem, SharedState};

/// A follower is ready if it has all that was certified this long ago. Each follower between it and a member takes up
/// to two seconds of this.
const MAX_AGE: Duration = Duration::from_secs(8);

#[derive(Default)]
struct Freshness {
    /// Holds a length that the log had, and when. It is kept until it is reached, or a busy log would always be ahead.
    goal: Option<(u64, Instant)>,
    /// The follower has all that was certified by this time.
    current_at: Option<Instant>,
}

pub(crate) struct FollowerHealth {
    shared: Arc<SharedState>,
    survey: watch::Receiver<Survey>,
    freshness: Mutex<Freshness>,
    /// Holds the latest fault, while the last try at every node has failed.
    cut_off: Mutex<Option<String>>,
}

impl FollowerHealth {
    pub fn new(shared: Arc<SharedState>, survey: watch::Receiver<Survey>) -> Self {
        Self { shared, survey, freshness: Mutex::default(), cut_off: Mutex::default() }
    }

    pub fn set_cut_off(&self, fault: Option<String>) {
        *self.cut_off.lock() = fault;
    }

    /// Returns how many certified commits the follower lacks, or `None` until every node has been asked.
    pub fn lag_commits(&self) -> Option<u64> {
        let commits = self.shared.visible.borrow().certified;
        let survey = self.survey.borrow();
        survey.have_all_answered().then(|| survey.proved_commits.saturating_sub(commits))
    }

    /// Returns how long ago the follower last had the whole log, if it ever has.
    pub fn age(&self) -> Option<Duration> {
        let commits = self.shared.visible.borrow().certified;
        let survey = self.survey.borrow();
        let latest = survey.current_at.filter(|_| survey.have_all_answered()).map(|at| (survey.proved_commits, at));
        let Freshness { goal, current_at } = &mut *self.freshness.lock();
        let reached = [*goal, latest].into_iter().flatten().filter(|(length, _)| commits >= *length);
        *current_at = reached.map(|(_, at)| at).max().max(*current_at);
        *goal = goal.filter(|(length, _)| commits < *length).or(latest);
        current_at.map(|at| at.elapsed())
    }

    /// Returns the follower's problems, the gravest first.
    pub fn problems(&self) -> Vec<Problem> {
        let cut_off = self.cut_off.lock().clone().map(|fault| Code::CutOff.because(fault));
        let behind = self.age().is_none_or(|age| age > MAX_AGE).then(|| match self.lag_commits() {
            None => Code::CatchingUp.because("it has not heard from its nodes yet"),
            Some(0) => Code::Stale.because("none of its nodes knows that it has the whole log"),
            Some(lag) => Code::CatchingUp.because(format!("it is {lag} commits behind")),
        });
        [self.shared.disk.problem(), cut_off, behind].into_iter().flatten().collect()
    }

    /// Logs problems as they come and go, and at the debug level how far behind the follower is.
    pub async fn monitor(&self, reader: Reader) -> Infallible {
        let mut log = ProblemLog::default();
        loop {
            sleep(CHECK_EVERY).await;
            log.note(&self.problems(), reader.corruption());
            if let Some(lag) = self.lag_commits().filter(|lag| *lag > 0) {
                tracing::debug!("waiting for {lag} commits; its nodes have {:?}", self.survey.borrow().commits);
            }
        }
    }
}
