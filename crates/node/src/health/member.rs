//! The ways in which a member can lose the means to honour a 202.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rorqual_protocol::{Activity, Member, View};
use rorqual_store::Reader;
use rorqual_types::{Chain, Slot};
use tokio::time::{sleep, timeout};

use super::log::ProblemLog;
use crate::driver::Inputs;
use crate::peers::silence_limit;
use crate::shared::{CHECK_EVERY, Code, Problem, SharedState};

/// `recent_problems` reuses a check for this long.
const RECENT: Duration = Duration::from_millis(20);
const UNRESPONSIVE_AFTER: Duration = Duration::from_secs(2);
/// The protocol's task is given this long even when it has been unresponsive.
const LEAST_TIMEOUT: Duration = Duration::from_millis(100);
/// Work that has not moved for this long, or for this many Δ if that is longer, is stalled.
const STALLED_AFTER: Duration = Duration::from_secs(5);
const STALLED_AFTER_DELTAS: u32 = 25;

/// Holds what the protocol's task last said, and the member's problems.
#[derive(Clone)]
pub(crate) struct HealthReport {
    pub view: View,
    pub chain: Chain,
    /// Describes each thing that the protocol waits for.
    waits: Vec<String>,
    /// The gravest problem comes first.
    pub problems: Vec<Problem>,
}

impl HealthReport {
    fn of(member: &Member) -> Self {
        Self { view: member.view(), chain: member.chain().clone(), waits: member.waits(), problems: Vec::new() }
    }
}

/// Holds a count that should rise while there is work, and since when it has not. It is `None` without work.
#[derive(Default)]
struct StallTimer(Option<(u64, Instant)>);

impl StallTimer {
    /// Notes the count, and returns for how long it has stood still with work to do.
    fn still_for(&mut self, has_work: bool, count: u64) -> Duration {
        let since = self.0.filter(|(before, _)| *before == count).map_or_else(Instant::now, |(_, since)| since);
        self.0 = has_work.then_some((count, since));
        self.0.map_or(Duration::ZERO, |(_, since)| since.elapsed())
    }
}

struct History {
    /// This is the last answer of the protocol's task. Its `problems` are empty.
    last: HealthReport,
    /// It is set while the protocol's task does not answer.
    unanswered_since: Option<Instant>,
    ordering: StallTimer,
    certifying: StallTimer,
}

pub(crate) struct MemberHealth {
    inputs: Inputs,
    shared: Arc<SharedState>,
    history: Mutex<History>,
    /// Caches the problems, with when they were found. The lock is held during a check, so that callers share it.
    recent: tokio::sync::Mutex<Option<(Instant, Vec<Problem>)>>,
}

impl MemberHealth {
    pub fn new(member: &Member, inputs: Inputs, shared: Arc<SharedState>) -> Self {
        let history = History {
            last: HealthReport::of(member),
            unanswered_since: None,
            ordering: StallTimer::default(),
            certifying: StallTimer::default(),
        };
        Self { inputs, shared, history: Mutex::new(history), recent: tokio::sync::Mutex::default() }
    }

    /// Returns the problems, which may come from a cache. It serves routes that are asked often, or by anyone, since a
    /// flood of them must not reach the protocol's task.
    pub async fn recent_problems(&self) -> Vec<Problem> {
        let mut recent = self.recent.lock().await;
        match &*recent {
            Some((at, problems)) if at.elapsed() < RECENT => problems.clone(),
            _ => {
                let problems = self.check().await.problems;
                recent.insert((Instant::now(), problems)).1.clone()
            }
        }
    }

    /// Checks the member's health now. It returns within seconds, whatever hangs.
    pub async fn check(&self) -> HealthReport {
        let asked_at = Instant::now();
        let waited = self.history.lock().unanswered_since.map_or(Duration::ZERO, |since| since.elapsed());
        let time_limit = UNRESPONSIVE_AFTER.saturating_sub(waited).max(LEAST_TIMEOUT);
        let answer = timeout(time_limit, self.inputs.ask(HealthReport::of)).await.ok().flatten();
        let history = &mut *self.history.lock();
        history.unanswered_since = answer.is_none().then(|| history.unanswered_since.unwrap_or(asked_at));
        if let Some(answer) = answer {
            history.last = answer;
        }
        let unresponsive = history.unanswered_since.map(|since| {
            Code::Unresponsive.because(format!("its protocol has not answered for {} s", since.elapsed().as_secs()))
        });
        let problems = [self.shared.disk.problem(), unresponsive, of_activity(&history.last), self.of_stall(history)];
        let mut problems: Vec<_> = problems.into_iter().chain(self.of_peers(&history.last)).flatten().collect();
        problems.sort_by_key(|problem| problem.code);
        HealthReport { problems, ..history.last.clone() }
    }

    fn of_stall(&self, history: &mut History) -> Option<Problem> {
        let HealthReport { view, chain, .. } = &history.last;
        let certified = self.shared.visible.borrow().certified;
        let limit = STALLED_AFTER.max(STALLED_AFTER_DELTAS * Duration::from_micros(chain.genesis().delta_us));
        let ordering = history.ordering.still_for(view.mempool_transactions > 0, view.settled_transactions);
        let certifying = history.certifying.still_for(view.commits > certified, certified);
        let (time, what) = match (ordering >= limit, certifying >= limit) {
            (true, _) => (ordering, "none of its transactions has been ordered"),
            (false, true) => (certifying, "no commit has been certified and opened"),
            (false, false) => return None,
        };
        Some(Code::Stalled.because(with_waits(&format!("{what} for {} s", time.as_secs()), &history.last)))
    }

    fn of_peers(&self, HealthReport { view, chain, .. }: &HealthReport) -> [Option<Problem>; 2] {
        let committee = chain.committee();
        let Some(contacts) = self.shared.contacts(chain.era()) else { return [None, None] };
        let duplicate = committee
            .has_correct(contacts.warners())
            .then(|| Code::DuplicateKey.because("its peers say that another process runs with its key"));
        let active = contacts.active_within(silence_limit(chain)).with(view.member);
        let is_unheard = !committee.is_quorum(active) && view.activity != Activity::NoQuorum;
        let unheard = is_unheard.then(|| {
            let silent = committee.everyone() - active;
            Code::Unheard.because(format!("it hears from no quorum; members {silent} cannot reach it, or have hung"))
        });
        [duplicate, unheard]
    }

    /// Logs problems as they come and go, and at the debug level what the member waits for.
    pub async fn monitor(&self, reader: Reader) -> Infallible {
        let mut log = ProblemLog::default();
        let mut logged_waits = None;
        loop {
            sleep(CHECK_EVERY).await;
            let HealthReport { problems, waits, .. } = self.check().await;
            log.note(&problems, reader.corruption());
            if logged_waits.as_ref() != Some(&waits) {
                let waits = if waits.is_empty() { "transactions".into() } else { waits.join("; and for ") };
                tracing::debug!("waiting for {waits}");
            }
            logged_waits = Some(waits);
        }
    }
}

fn of_activity(report: &HealthReport) -> Option<Problem> {
    let (code, message) = match &report.view.activity {
        Activity::Signing => return None,
        Activity::Halted(halt) => return Some(Code::Halted.because(format!("it has halted: {halt}"))),
        Activity::NoQuorum => (Code::NoQuorum, "it has links to less than a quorum"),
        Activity::AwaitingKey => {
            (Code::AwaitingKey, "its enclave's key, or its lack of one, is not certified in this term yet")
        }
        Activity::CatchingUp => (Code::CatchingUp, "it is catching up"),
        Activity::Frozen(freeze) => {
            let broken = |slot: Slot| format!("member {}'s enclave is broken", slot.author);
            let causes: Vec<_> = freeze.proofs.iter().map(|proof| broken(proof.slot())).collect();
            let message = format!("{}, so it orders nothing until the members have recovered", causes.join(" and "));
            return Some(Code::Frozen.because(with_waits(&message, report)));
        }
        Activity::Recovering => (Code::Recovering, "it has lost stored data"),
    };
    Some(code.because(with_waits(message, report)))
}

fn with_waits(message: &str, report: &HealthReport) -> String {
    match report.waits.join("; and for ") {
        waits if waits.is_empty() => message.into(),
        waits => format!("{message}. It waits for {waits}"),
    }
}
