//! Reads the log on the nodes' word. It still checks that each commit names the one before, so logs are never spliced.

use std::cell::Cell;
use std::convert::Infallible;
use std::time::Duration;

use anyhow::{Error, Result, anyhow, bail, ensure};
use rorqual_api::model::Status;
use rorqual_types::Digest;
use tokio::time::sleep;

use super::{Args, print_commit, statuses};
use crate::http::{Node, Refused};
use crate::stderr::tell;

const RETRY_AFTER: Duration = Duration::from_millis(500);
/// A frozen node looks like a quiet log, so the nodes are asked for their status this often.
const LOOK_EVERY: Duration = Duration::from_secs(3);

struct Tail<'a> {
    args: &'a Args,
    nodes: &'a [Node],
    genesis: Digest,
    next: Cell<u64>,
    /// The digest that the next commit must name, if that is known.
    previous: Cell<Option<Digest>>,
    /// It doubles while no commit comes, so that a large one on a slow link is not begun again for ever.
    look_every: Cell<Duration>,
}

pub(super) async fn read(
    args: &Args,
    nodes: &[Node],
    statuses: &[Result<Status>],
    genesis: Digest,
    from: u64,
) -> Result<()> {
    let previous = Cell::new((from == 0).then_some(genesis));
    let tail = Tail { args, nodes, genesis, next: Cell::new(from), previous, look_every: Cell::new(LOOK_EVERY) };
    // By node: whether its failure since the last commit may pass.
    let mut failures: Vec<Option<bool>> = vec![None; nodes.len()];
    // By node: how many commits it had at the start, until its log has been read to the end.
    let mut lengths: Vec<_> = statuses.iter().map(|it| it.as_ref().map_or(0, |it| tail.length(it))).collect();
    for nth in (0..nodes.len()).cycle() {
        let before = tail.next.get();
        let ended = tail.read_from(nth).await?;
        let next = tail.next.get();
        let Err(error) = ended else {
            lengths[nth] = 0;
            failures[nth] = Some(false);
            if lengths.iter().all(|length| *length <= next) {
                break;
            }
            continue;
        };
        if next > before {
            // An answer that breaks off gives no reason. Asking again from there does.
            failures.fill(None);
        }
        let is_news = next > before || failures[nth].replace(Refused::may_pass(&error)).is_none();
        if failures.iter().all(|may_pass| may_pass.is_some_and(|may_pass| !may_pass || !args.follow)) {
            return Err(error);
        }
        if is_news && (args.follow || nodes.len() > 1) {
            tell(format!("{error:#}"));
            tell(format!("trying again from commit {next}"));
        }
        sleep(RETRY_AFTER / nodes.len() as u32).await;
    }
    Ok(())
}

pub(super) fn check_genesis(node: &Node, status: &Status, genesis: Digest) -> Result<()> {
    ensure!(
        status.genesis == genesis,
        "{node} is of another network: its genesis is {}, not {genesis}",
        status.genesis
    );
    Ok(())
}

impl Tail<'_> {
    fn length(&self, status: &Status) -> u64 {
        if self.args.certified { status.certified_commits } else { status.commits }
    }

    /// The inner error is the node's, and the outer one is not worth a retry.
    async fn read_from(&self, nth: usize) -> Result<Result<()>> {
        let node = &self.nodes[nth];
        match node.status().await {
            Ok(status) => check_genesis(node, &status, self.genesis)?,
            Err(error) => return Ok(Err(error)),
        }
        tokio::select! {
            biased;
            Err(error) = self.watch(nth) => Ok(Err(error)),
            ended = self.print_all(node) => ended,
        }
    }

    async fn print_all(&self, node: &Node) -> Result<Result<()>> {
        let finality = if self.args.certified { "certified" } else { "ordered" };
        let query = format!("from={}&follow={}&finality={finality}", self.next.get(), self.args.follow);
        let mut commits = match node.commits(&query).await {
            Ok(commits) => commits,
            Err(error) => return Ok(Err(error)),
        };
        loop {
            let commit = match commits.next().await {
                Ok(Some(commit)) => commit,
                Ok(None) if self.args.follow => return Ok(Err(anyhow!("{node} is stopping"))),
                ended => return Ok(ended.map(drop)),
            };
            let next = self.next.get();
            ensure!(commit.index == next, "{node} sent commit {} in place of {next}", commit.index);
            ensure!(
                self.previous.replace(Some(commit.digest)).is_none_or(|previous| previous == commit.previous),
                "commit {next} from {node} does not follow the one before it. That node has another log, or the \
                 chain was resumed and took back a commit that was not certified"
            );
            print_commit(commit, self.args.json)?;
            self.next.set(next + 1);
            self.look_every.set(LOOK_EVERY);
            // A node that always has more must not keep `watch` from running.
            tokio::task::consume_budget().await;
        }
    }

    /// Fails once the node has frozen, or another has had the next commit for a whole look.
    async fn watch(&self, nth: usize) -> Result<Infallible, Error> {
        let mut elsewhere = 0;
        loop {
            sleep(self.look_every.get()).await;
            let before = self.next.get();
            if before < elsewhere {
                self.look_every.set(2 * self.look_every.get());
                bail!("{} is slow, and another node has commit {before}", self.nodes[nth]);
            }
            let mut statuses = statuses(self.nodes).await;
            if let Err(error) = statuses.remove(nth)
                && !error.is::<Refused>()
                && self.next.get() == before
            {
                return Err(error);
            }
            let length = |it| self.length(it);
            elsewhere = statuses.iter().flatten().filter(|it| it.first_commit <= before).map(length).max().unwrap_or(0);
        }
    }
}
