//! Asks every node for its tip, again and again. One node alone can make a growing log look quiet.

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
use crate::files::text::parse_encoded;
use crate::model::{Status, hex_digest};
use crate::remote::{Pool, Refused, Remote, parse_answer};

const ASK_EVERY: Duration = Duration::from_secs(1);
const ANSWER_TIMEOUT: Duration = Duration::from_secs(3);

/// Answers `GET /v1/tip`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct TipReport {
    pub version: u32,
    #[serde(with = "hex_digest")]
    #[schema(value_type = String)]
    pub genesis: Digest,
    /// How many certified commits the node has.
    pub commits: u64,
    /// Borsh in hex: a certificate that covers them. It is null if there are none.
    pub certificate: Option<String>,
    /// How long ago the node last knew that it had the whole log. It is null if the node does not know that.
    pub age_ms: Option<u64>,
}

impl TipReport {
    pub fn new(genesis: Digest, commits: u64, certificate: Option<&Certificate<Tip>>, age: Option<Duration>) -> Self {
        let certificate = certificate.map(|certificate| hex::encode(codec::to_vec(certificate)));
        Self { version: VERSION, genesis, commits, certificate, age_ms: age.map(|age| age.as_millis() as u64) }
    }

    fn is_proved(&self, chain: &Chain) -> bool {
        let certificate = self.certificate.as_deref().and_then(|it| parse_encoded::<Certificate<Tip>>(it).ok());
        certificate.is_some_and(|it| it.statement.commits >= self.commits && it.certifies(chain))
    }
}

/// What the nodes have said of the log's end.
#[derive(Clone, Debug, Default)]
pub struct Survey {
    /// By node: how many commits it has, if its last answer said so.
    pub commits: Vec<Option<u64>>,
    /// By node: whether its release keeps the proofs of openings.
    keeps_proofs: Vec<bool>,
    /// By node: whether it has said that it is current, and so may have more by now.
    keeps_up: Vec<bool>,
    /// By node: whether it has sent something false. Its word then counts for nothing.
    pub(super) has_lied: Vec<bool>,
    /// The longest log that any of them has proved.
    pub proved_commits: u64,
    /// When a node last knew that there was no more. That is its word alone.
    pub current_at: Option<Instant>,
    /// How many nodes have neither answered nor failed yet.
    unheard: usize,
}

impl Survey {
    pub(super) fn new(nodes: usize) -> Self {
        Self {
            commits: vec![None; nodes],
            keeps_proofs: vec![true; nodes],
            keeps_up: vec![true; nodes],
            has_lied: vec![false; nodes],
            unheard: nodes,
            ..Self::default()
        }
    }

    /// Whether that node is worth asking for the proof of a commit's opening. One that is unheard yet is.
    pub(super) fn may_prove(&self, node: usize, commit: u64) -> bool {
        self.keeps_proofs[node] && (self.keeps_up[node] || self.commits[node] > Some(commit))
    }

    /// Until then, a stale node may be the only one that has answered.
    pub fn has_heard_all(&self) -> bool {
        self.unheard == 0
    }

    /// The most that a node offers now.
    pub fn longest(&self) -> Option<u64> {
        self.commits.iter().flatten().copied().max()
    }
}

/// The asking ends when the set is dropped.
pub(super) fn start(nodes: &[Remote], chain: &Chain, survey: &watch::Sender<Survey>) -> JoinSet<()> {
    let chain = Arc::new(chain.clone());
    let surveyor = |node: &Remote| Surveyor { node: node.clone(), pool: Pool::default(), chain: Arc::clone(&chain) };
    nodes.iter().enumerate().map(|(nth, node)| surveyor(node).run(nth, survey.clone())).collect()
}

struct Surveyor {
    node: Remote,
    pool: Pool,
    chain: Arc<Chain>,
}

struct Sighting {
    commits: u64,
    is_proved: bool,
    age: Option<Duration>,
}

impl Surveyor {
    async fn run(mut self, nth: usize, survey: watch::Sender<Survey>) {
        let mut is_first = true;
        loop {
            let asked_at = Instant::now();
            let proved_commits = survey.borrow().proved_commits;
            // The reader reports a node's faults when it comes to read from that node.
            let sighting = timeout(ANSWER_TIMEOUT, self.ask(proved_commits)).await.ok().and_then(Result::ok);
            survey.send_modify(|survey| {
                survey.unheard -= usize::from(std::mem::take(&mut is_first));
                let sighting = sighting.filter(|_| !survey.has_lied[nth]);
                survey.commits[nth] = sighting.as_ref().map(|it| it.commits);
                survey.keeps_up[nth] =
                    sighting.as_ref().is_some_and(|it| it.age.is_some() && it.commits >= proved_commits);
                if let Some(Sighting { commits, is_proved, age }) = sighting {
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

    async fn ask(&mut self, proved_commits: u64) -> Result<Sighting> {
        let mut connection = self.pool.take(&self.node).await?;
        let report: TipReport = match connection.get("/v1/tip").await {
            Err(error) if error.downcast_ref::<Refused>().is_some_and(|it| it.status.as_u16() == 404) => {
                return self.ask_older_node().await;
            }
            answer => parse_answer(&answer?)?,
        };
        self.pool.give_back(connection);
        check_origin(report.version, report.genesis, &self.chain)?;
        if report.commits > proved_commits && !report.is_proved(&self.chain) {
            self.chain = Arc::new(fetch_changes(&self.node, &self.chain).await?);
            ensure!(report.is_proved(&self.chain), "its tip is not certified");
        }
        Ok(Sighting { commits: report.commits, is_proved: true, age: report.age_ms.map(Duration::from_millis) })
    }

    async fn ask_older_node(&self) -> Result<Sighting> {
        let status: Status = parse_answer(&self.node.get("/v1/status").await?)?;
        let commits = (status.genesis == self.chain.root()).then_some(status.certified_commits);
        let age = ["signing", "following"].contains(&&*status.state).then_some(Duration::ZERO);
        Ok(Sighting { commits: commits.context("it has another genesis")?, is_proved: false, age })
    }
}
