//! Reads the log on the nodes' word. It still checks that each commit names the one before, so logs are never spliced.

use anyhow::{Error, Result, anyhow, ensure};
use rorqual_api::commit::ServedCommit;
use rorqual_api::failover::{Failover, Offers, Outpaced};
use rorqual_api::fault::FaultKind;
use rorqual_api::model::{Status, TakenBack};
use rorqual_api::remote::Refused;
use rorqual_types::Digest;
use tokio::sync::watch;
use tokio::time::Instant;

use super::args::Args;
use super::print::print_commit;
use super::statuses::{Statuses, check_genesis};
use crate::node_client::{Commits, NodeClient};
use crate::stderr::tell;

/// Says why the reading from one node has ended.
enum Ending {
    /// The node has sent all its log. This happens only without `--follow`.
    Complete,
    Failed(Error),
    /// The node is slow, and the one with this index should be faster.
    Outpaced(usize),
}

struct Tail<'a> {
    args: &'a Args,
    nodes: &'a [NodeClient],
    statuses: watch::Receiver<Statuses>,
    failover: Failover,
    genesis: Digest,
    /// This is the index of the next commit to print.
    next: u64,
    /// The next commit must name this digest, if it is known.
    previous: Option<Digest>,
    /// The node with this index gave the last commit that was printed.
    source: Option<usize>,
}

/// Prints the log from commit `from`. Without `--follow`, it ends once it has all that any node had at the start.
pub async fn read(
    args: &Args,
    nodes: &[NodeClient],
    statuses: watch::Receiver<Statuses>,
    genesis: Digest,
    from: u64,
) -> Result<()> {
    // Each entry is how many commits a node had at the start, or 0 once its log has been read to the end.
    let mut lengths: Vec<_> =
        statuses.borrow().by_node.iter().map(|it| it.as_ref().map_or(0, |it| log_length(it, args.certified))).collect();
    // A commit may take any time, so a large one on a slow link must not be begun again for ever.
    let failover = Failover::new(nodes.len()).reading_from(from).with_unlimited_turns();
    let mut tail = Tail {
        args,
        nodes,
        statuses,
        failover,
        genesis,
        next: from,
        previous: (from == 0).then_some(genesis),
        source: None,
    };
    while let Some(nth) = tail.failover.select().await {
        let before = tail.next;
        let ending = tail.read_from(nth).await?;
        let Tail { failover, next, .. } = &mut tail;
        let (error, is_new) = match ending {
            Ending::Complete => {
                lengths[nth] = 0;
                if lengths.iter().all(|length| length <= next) {
                    break;
                }
                failover.fail_as(FaultKind::Refused, &anyhow!("its log ends before commit {next}"));
                continue;
            }
            Ending::Failed(error) => {
                let is_new = failover.fail(&error);
                (error, is_new)
            }
            Ending::Outpaced(faster) => {
                failover.switch_to(faster);
                (anyhow!("{} is slow, and another node has commit {next}", nodes[nth]), true)
            }
        };
        let has_progressed = *next > before;
        if has_progressed {
            // An answer that breaks off gives no reason. Asking again from there does.
            failover.forget_failures();
        }
        if failover.is_exhausted() || (failover.have_all_failed() && !args.follow) {
            return Err(error);
        }
        if (is_new || has_progressed) && (args.follow || nodes.len() > 1) {
            tell(format!("{error:#}"));
            tell(format!("trying again from commit {next}"));
        }
    }
    Ok(())
}

impl Tail<'_> {
    /// Prints commits from one node for as long as it gives them. An error here ends the command, whatever other
    /// nodes there are.
    async fn read_from(&mut self, nth: usize) -> Result<Ending> {
        let Self { args, nodes, statuses, failover, genesis, next, previous, source } = self;
        let node = &nodes[nth];
        match node.status().await {
            Ok(status) => check_genesis(node, &status, *genesis)?,
            Err(error) => return Ok(Ending::Failed(error)),
        }
        let mut stream = None;
        loop {
            let printed = previous.filter(|_| *source == Some(nth) && !args.certified);
            let read = async {
                tokio::select! {
                    biased;
                    commit = next_commit(args, node, &mut stream, *next, printed) => commit,
                    error = frozen(statuses.clone(), nth) => Err(error),
                }
            };
            let wanted = *next;
            let is_certified = args.certified;
            let commit =
                match failover.unless_outpaced(&|| offers(&statuses.borrow(), is_certified, wanted), read).await {
                    Ok(Ok(Some(commit))) => commit,
                    Ok(Ok(None)) if args.follow => return Ok(Ending::Failed(anyhow!("{node} is stopping"))),
                    Ok(Ok(None)) => return Ok(Ending::Complete),
                    Ok(Err(error)) if error.is::<Undone>() => return Err(error),
                    Ok(Err(error)) => return Ok(Ending::Failed(error)),
                    Err(Outpaced(faster)) => return Ok(Ending::Outpaced(faster)),
                };
            ensure!(commit.index == *next, "{node} sent commit {} in place of {next}", commit.index);
            ensure!(
                previous.replace(commit.digest).is_none_or(|previous| previous == commit.previous),
                "commit {next} from {node} does not follow the one before it. That node has another log, or a \
                 commit that was printed was not certified, and has been taken back"
            );
            failover.note_commit(commit.transactions.byte_len());
            print_commit(commit, args.json)?;
            *next += 1;
            *source = Some(nth);
            // A node that always has more must not keep the statuses from being polled.
            tokio::task::consume_budget().await;
        }
    }
}

/// Returns the next commit of `stream`, which it first opens at commit `from` if need be. `printed` is the digest of
/// the commit before, if this node gave that and could take it back.
async fn next_commit(
    args: &Args,
    node: &NodeClient,
    stream: &mut Option<Commits>,
    from: u64,
    printed: Option<Digest>,
) -> Result<Option<ServedCommit>> {
    let commits = match stream {
        Some(commits) => commits,
        None => {
            let finality = if args.certified { "certified" } else { "ordered" };
            let commits = node.commits(&format!("from={from}&follow={}&finality={finality}", args.follow)).await?;
            // This comes second, since the node breaks off an open stream for whatever it takes back later.
            check_still_there(node, from, printed).await?;
            stream.insert(commits)
        }
    };
    let commit = commits.next().await;
    if commit.is_err()
        && let Err(error) = check_still_there(node, from, printed).await
        && error.is::<Undone>()
    {
        return Err(error);
    }
    commit
}

#[derive(Debug, thiserror::Error)]
#[error(
    "{node} has taken back {commits}, so what was printed from there on is not the log. Go on with --from {}, or use \
     --certified, which prints only what is final",
    commits.first
)]
struct Undone {
    node: String,
    commits: TakenBack,
}

/// Fails with [`Undone`] if the node has taken back the commit before `next`, whose digest was `printed`. The next
/// commit would show that too, but a quiet log has none.
async fn check_still_there(node: &NodeClient, next: u64, printed: Option<Digest>) -> Result<()> {
    let Some(last) = printed.and(next.checked_sub(1)) else { return Ok(()) };
    let taken_back = node.status().await?.taken_back;
    let Some(commits) = taken_back.filter(|it| (it.first..=it.last).contains(&last)) else { return Ok(()) };
    // The commit that was printed can be the one that took its place.
    let present = node.commits(&format!("from={last}&limit=1")).await?.next().await?;
    ensure!(present.map(|commit| commit.digest) == printed, Undone { node: node.to_string(), commits });
    Ok(())
}

/// Ends once a poll that begins from now on gets no answer from the node. A refusal is an answer.
async fn frozen(mut statuses: watch::Receiver<Statuses>, nth: usize) -> Error {
    let since = Instant::now();
    while statuses.changed().await.is_ok() {
        let Statuses { asked_at, by_node } = &*statuses.borrow();
        if let Err(error) = &by_node[nth]
            && !error.is::<Refused>()
            && *asked_at >= since
        {
            return anyhow!("{error:#}");
        }
    }
    std::future::pending().await
}

/// Returns the length of each node's log, leaving out the nodes that have pruned commit `next`.
fn offers(statuses: &Statuses, is_certified: bool, next: u64) -> Offers {
    let kept = statuses.by_node.iter().map(|status| status.as_ref().ok().filter(|it| it.first_commit <= next));
    let commits: Vec<_> = kept.map(|status| status.map(|it| log_length(it, is_certified))).collect();
    Offers { longest: commits.iter().flatten().copied().max().unwrap_or(0), commits }
}

fn log_length(status: &Status, is_certified: bool) -> u64 {
    if is_certified { status.certified_commits } else { status.commits }
}
