//! Polls every node for its tip. All are asked, since one node alone can make a growing log look quiet.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rorqual_types::commit::{Certificate, Tip};
use rorqual_types::{Chain, Digest, codec};
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};
use utoipa::ToSchema;

use crate::changes::{VERSION, check_origin, fetch_changes};
use crate::failover::Offers;
use crate::files::text::parse_encoded;
use crate::model::{Status, hex_digest};
use crate::remote::{Refused, Remote, parse_answer};

const ASK_EVERY: Duration = Duration::from_secs(1);
const ANSWER_TIMEOUT: Duration = Duration::from_secs(3);

/// Answers `GET /v1/tip`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct TipReport {
    pub version: u32,
    #[serde(with = "hex_digest")]
    #[schema(value_type = String)]
    pub genesis: Digest,
    /// The node has this many certified commits.
    pub commits: u64,
    /// This certificate, as Borsh in hex, covers those commits. It is null if there are none.
    pub certificate: Option<String>,
    /// The node last knew this long ago that it had the whole log. It is null if the node does not know that.
    pub age_ms: Option<u64>,
    /// This is the latest era that the node knows. A recovery begins an era without a commit that would show it.
    #[serde(default)]
    pub era: u32,
}

impl TipReport {
    pub fn new(chain: &Chain, commits: u64, certificate: Option<&Certificate<Tip>>, age: Option<Duration>) -> Self {
        let certificate = certificate.map(|certificate| hex::encode(codec::to_vec(certificate)));
        let age_ms = age.map(|age| age.as_millis() as u64);
        Self { version: VERSION, genesis: chain.root(), commits, certificate, age_ms, era: chain.era() }
    }

    fn is_proved(&self, chain: &Chain) -> bool {
        let certificate = self.certificate.as_deref().and_then(|it| parse_encoded::<Certificate<Tip>>(it).ok());
        certificate.is_some_and(|it| it.statement.commits >= self.commits && it.certifies(chain))
    }
}

/// Holds what the nodes have said of the log's end. Each list has an entry for each node.
#[derive(Clone, Debug, Default)]
pub struct Survey {
    /// Each entry is how many commits the node has, if its last answer said so.
    pub commits: Vec<Option<u64>>,
    /// Each entry says whether the node's release keeps the proofs of openings.
    keeps_proofs: Vec<bool>,
    /// Each entry says whether the node has claimed to be current, and so may have more by now.
    keeps_up: Vec<bool>,
    /// Each entry says whether the node has sent something invalid. Its word then counts for nothing.
    pub(super) has_lied: Vec<bool>,
    /// This is the length of the longest log that any node has proved. It never falls.
    pub proved_commits: u64,
    /// This is the latest era that any node has proved, once one has answered.
    pub(super) chain: Option<Arc<Chain>>,
    /// At this time a node last knew that there were no more commits. That is its word alone.
    pub current_at: Option<Instant>,
    /// This many nodes have neither answered nor failed yet.
    unanswered: usize,
}

impl Survey {
    pub(super) fn new(nodes: usize) -> Self {
        Self {
            commits: vec![None; nodes],
            keeps_proofs: vec![true; nodes],
            keeps_up: vec![true; nodes],
            has_lied: vec![false; nodes],
            unanswered: nodes,
            ..Self::default()
        }
    }

    /// Returns whether that node is worth asking for the proof of a commit's opening. One that has not answered yet is.
    pub(super) fn may_prove(&self, node: usize, commit: u64) -> bool {
        self.keeps_proofs[node] && (self.keeps_up[node] || self.commits[node] > Some(commit))
    }

    /// Returns whether every node has answered or failed once. Until then, a stale node may be the only one that has
    /// answered.
    pub fn have_all_answered(&self) -> bool {
        self.unanswered == 0
    }

    /// Returns the length of the longest log that a node offers now.
    pub fn longest(&self) -> Option<u64> {
        self.commits.iter().flatten().copied().max()
    }

    /// Returns what the nodes offer. Only a proved length counts as the longest, so no node can feign a backlog.
    pub(super) fn offers(&self) -> Offers {
        Offers { commits: self.commits.clone(), longest: self.longest().unwrap_or(0).min(self.proved_commits) }
    }
}

/// Starts a task for each node that keeps `survey` up to date. The tasks end when the set is dropped.
pub(super) fn start(nodes: &[Remote], chain: &Chain, survey: &watch::Sender<Survey>) -> JoinSet<()> {
    let chain = Arc::new(chain.clone());
    let poller = |node: &Remote| TipPoller { node: node.with_pool(), chain: Arc::clone(&chain) };
    nodes.iter().enumerate().map(|(nth, node)| poller(node).run(nth, survey.clone())).collect()
}

struct TipPoller {
    node: Remote,
    chain: Arc<Chain>,
}

struct ObservedTip {
    commits: u64,
    /// It is false for a node of an older release, which has no route for its tip.
    is_proved: bool,
    age: Option<Duration>,
}

impl TipPoller {
    async fn run(mut self, nth: usize, survey: watch::Sender<Survey>) {
        let mut is_first = true;
        loop {
            let asked_at = Instant::now();
            let proved_commits = survey.borrow().proved_commits;
            // The reader reports a node's faults when it comes to read from that node.
            let tip = timeout(ANSWER_TIMEOUT, self.ask(proved_commits)).await.ok().and_then(Result::ok);
            survey.send_modify(|survey| {
                survey.unanswered -= usize::from(std::mem::take(&mut is_first));
                if survey.chain.as_ref().is_none_or(|known| known.era() < self.chain.era()) {
                    survey.chain = Some(Arc::clone(&self.chain));
                }
                let tip = tip.filter(|_| !survey.has_lied[nth]);
                survey.commits[nth] = tip.as_ref().map(|it| it.commits);
                survey.keeps_up[nth] = tip.as_ref().is_some_and(|it| it.age.is_some() && it.commits >= proved_commits);
                if let Some(ObservedTip { commits, is_proved, age }) = tip {
                    survey.keeps_proofs[nth] = is_proved;
                    // A node that lacks what was proved before it was asked is plainly not current.
                    let age = age.filter(|_| commits >= proved_commits);
                    survey.proved_commits = survey.proved_commits.max(if is_proved { commits } else { 0 });
                    survey.current_at = survey.current_at.max(age.and_then(|age| asked_at.checked_sub(age)));
                }
            });
            if survey.borrow().has_lied[nth] {
                return;
            }
            sleep(ASK_EVERY).await;
        }
    }

    async fn ask(&mut self, proved_commits: u64) -> Result<ObservedTip> {
        let report: TipReport = match self.node.get("/v1/tip").await {
            Err(error) if Refused::status_of(&error) == Some(404) => {
                return self.ask_older_node().await;
            }
            answer => parse_answer(&answer?)?,
        };
        check_origin(report.version, report.genesis, &self.chain)?;
        let is_sound = |chain: &Chain| report.commits <= proved_commits || report.is_proved(chain);
        if report.era > self.chain.era() || !is_sound(&self.chain) {
            self.chain = Arc::new(fetch_changes(&self.node, &self.chain).await?);
            ensure!(is_sound(&self.chain), "its tip is not certified");
        }
        Ok(ObservedTip { commits: report.commits, is_proved: true, age: report.age_ms.map(Duration::from_millis) })
    }

    /// Reads the tip from the status of a node whose release has no `/v1/tip`.
    async fn ask_older_node(&self) -> Result<ObservedTip> {
        let status: Status = parse_answer(&self.node.get("/v1/status").await?)?;
        let commits = (status.genesis == self.chain.root()).then_some(status.certified_commits);
        let age = ["signing", "following"].contains(&&*status.state).then_some(Duration::ZERO);
        Ok(ObservedTip { commits: commits.context("it has another genesis")?, is_proved: false, age })
    }
}
