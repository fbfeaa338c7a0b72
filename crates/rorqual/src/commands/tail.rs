use std::fmt::Write;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use rorqual_api::commit::Commit;

use crate::http::{Node, Refused};
use crate::node_args::NodeArgs;
use crate::terminal::write;

const RETRY_AFTER: Duration = Duration::from_millis(500);

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    member: NodeArgs,
    /// The first commit to print [default: the first that the member keeps]
    #[arg(long, value_name = "N")]
    from: Option<u64>,
    /// Go on as the log grows, through restarts of the member
    #[arg(long, short)]
    follow: bool,
    /// Print only commits that a quorum has signed
    #[arg(long)]
    certified: bool,
    /// Print a commit a line, as the API gives it
    #[arg(long)]
    json: bool,
}

pub async fn run(args: Args) -> Result<()> {
    let node = args.member.node()?;
    let first = node.status().await?.first_commit;
    if args.from.is_none() && first > 0 {
        eprintln!("the commits before {first} have been pruned");
    }
    let (mut next, mut is_away) = (args.from.unwrap_or(first), false);
    loop {
        let before = next;
        let Err(error) = read(&node, &args, &mut next).await? else { return Ok(()) };
        // An answer that breaks off gives no reason. Asking again from there does.
        if !Refused::may_pass(&error) || (!args.follow && next == before) {
            return Err(error);
        }
        if args.follow && (!is_away || next > before) {
            eprintln!("{error:#}\ntrying again from commit {next}");
        }
        is_away = true;
        tokio::time::sleep(RETRY_AFTER).await;
    }
}

/// The inner error is the member's, and the outer one is not worth a retry.
async fn read(node: &Node, args: &Args, next: &mut u64) -> Result<Result<()>> {
    let finality = if args.certified { "certified" } else { "ordered" };
    let mut commits = match node.commits(&format!("from={next}&follow={}&finality={finality}", args.follow)).await {
        Ok(commits) => commits,
        Err(error) => return Ok(Err(error)),
    };
    loop {
        let commit = match commits.next().await {
            Ok(Some(commit)) => commit,
            Ok(None) if args.follow => return Ok(Err(anyhow!("the member is stopping"))),
            ended => return Ok(ended.map(drop)),
        };
        ensure!(commit.index == *next, "the member sent commit {} in place of {next}", commit.index);
        if args.json {
            commit.json_line().try_for_each(|piece| write(&piece))?;
        } else {
            write(describe(&commit).as_bytes())?;
        }
        *next += 1;
    }
}

/// A line for each transaction: its commit and position, then its text in quotes or else its hex.
fn describe(commit: &Commit) -> String {
    let mut lines = String::new();
    for (position, transaction) in commit.transactions.iter().enumerate() {
        let text = str::from_utf8(transaction)
            .ok()
            .filter(|text| text.chars().all(|it| !it.is_control() || it.is_whitespace()));
        let shown = text.map_or_else(|| format!("0x{}", hex::encode(transaction)), |text| format!("{text:?}"));
        let shown = match commit.sealed_at(position) {
            Some(sealed) if sealed.is_void => "(sealed, void)".into(),
            Some(_) => format!("{shown}  (sealed)"),
            None => shown,
        };
        let _ = writeln!(lines, "{}.{position}  {shown}", commit.index);
    }
    lines
}
