//! `rorqual status` shows a node and its view of the members.

use anyhow::{Context, Result};
use rorqual_api::files::text::printable;
use rorqual_api::model::{Culprit, Evidence, Late, Link, MemberStatus, Mempool, Status};

use crate::node_args::NodeArgs;
use crate::terminal::{date, print, print_json};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    member: NodeArgs,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

pub async fn run(args: Args) -> Result<()> {
    let node = args.member.node()?;
    if args.json {
        // The answer is not parsed as a `Status`, which would drop what a later version adds.
        let status = serde_json::from_slice::<serde_json::Value>(&node.get("/v1/status").await?);
        return print_json(&status.with_context(|| format!("{node} is not a Rorqual member"))?);
    }
    // Whatever the member says stays text on the terminal.
    let lines = describe(&node.status().await?).into_iter().map(|line| printable(&line));
    print(&lines.collect::<Vec<_>>().join("\n"))
}

fn describe(status: &Status) -> Vec<String> {
    let Status { member, term, round, commits, certified_commits, first_commit, enclave, mempool, genesis, .. } =
        status;
    let state = status.state.replace('_', " ");
    let mut lines = vec![
        match member {
            Some(member) => format!("member   {member} of {}, {state}", status.members.len()),
            None if ["awaiting_seat", "leaving"].contains(&&*status.state) => format!("member   {state}"),
            None => format!("follower {state}"),
        },
        format!("genesis  {genesis}"),
        format!("era      {}", status.era),
        format!("design   {} broadcast, {} order", status.broadcast, status.order),
        format!("log      {commits} commits, {certified_commits} certified, kept from {first_commit}"),
    ];
    lines.extend(status.lag_commits.map(|lag| format!("lag      {lag} commits")));
    if member.is_some() {
        lines.push(format!("round    {round} of term {term}"));
        let Mempool { transactions, bytes, unsent_bytes } = mempool;
        lines.push(format!(
            "pending  {transactions} transactions, {bytes} bytes, of which {unsent_bytes} wait to be sent"
        ));
        lines.push(format!("enclave  {enclave}"));
    }
    let collateral = status.collateral.as_ref();
    lines.extend(
        collateral
            .and_then(|it| it.expires_ms)
            .map(|end_ms| format!("         its collateral lasts until {}", date(end_ms))),
    );
    let renewal = collateral.and_then(|it| it.warning.clone());
    let problems = status.problems.iter().filter(|problem| problem.code != "halted");
    lines.extend(problems.map(|problem| format!("PROBLEM  {}", problem.message)));
    // A follower repeats its first problem there.
    let warning = status.warning.clone().filter(|text| status.problems.iter().all(|problem| problem.message != *text));
    let reload = status.reload_error.as_ref().map(|error| format!("the API keeps its earlier settings: {error}"));
    for (label, text) in [
        ("warning", &warning),
        ("warning", &renewal),
        ("warning", &reload),
        ("HALTED", &status.halted),
        ("DAMAGE", &status.damage),
    ] {
        lines.extend(text.as_ref().map(|text| format!("{label:<8} {text}")));
    }
    lines.extend(recoveries(status));
    lines.extend(
        member
            .map(|_| [String::new(), "member  weight  link  enclave   term/round    anchor  late".into()])
            .into_iter()
            .flatten(),
    );
    for peer in &status.members {
        let MemberStatus { member, weight, enclave, .. } = peer;
        let link = if Some(*member) == status.member {
            "self"
        } else if peer.connected {
            "up"
        } else {
            "down"
        };
        let latest = peer.term.zip(peer.round).map_or("-".into(), |(term, round)| format!("{term}/{round}"));
        let anchor = if peer.anchor { "yes" } else { "no" };
        let late = peer.late.as_ref().map_or("no".into(), lateness);
        lines.push(format!("{member:<7} {weight:<7} {link:<5} {enclave:<9} {latest:<13} {anchor:<7} {late}"));
        lines.extend(peer.link.map(traffic));
        lines.extend(peer.duplicated.then(|| "        two processes run with its key".into()));
        lines.extend(peer.key_refusal.as_ref().map(|why| format!("        its enclave is refused: {why}")));
        lines.extend(
            peer.equivocated.map(|at| format!("        its host signed two vertices in {}/{}", at.term, at.round)),
        );
    }
    lines
}

fn recoveries(status: &Status) -> Vec<String> {
    let blame = |era: u32, Culprit { member, term, round, .. }: &Culprit| {
        let proof = format!("/v1/evidence?era={era}&member={member}");
        format!("         member {member}'s enclave signed two vertices in {term}/{round}; the proof is at {proof}")
    };
    let mut lines = Vec::new();
    for recovery in &status.recoveries {
        lines.push(format!("recovery ended era {} after {} commits", recovery.era, recovery.commits));
        lines.extend(recovery.culprits.iter().map(|it| blame(recovery.era, it)));
    }
    if let Some(frozen) = &status.frozen {
        lines.push(format!("FROZEN   at the step \"{}\" of a recovery; it still accepts transactions", frozen.step));
        lines.extend(frozen.culprits.iter().map(|it| blame(status.era, it)));
    }
    for member in &status.convicted {
        lines.push(format!("warning  member {member} is convicted, and may use no enclave until a change allows it"));
    }
    let taken_back = status.taken_back.iter();
    lines.extend(taken_back.map(|it| format!("warning  this era began by taking back {it}, once shown as ordered")));
    lines
}

fn traffic(link: Link) -> String {
    let mbit = link.bytes_per_second as f64 * 8e-6;
    let round_trip = link.round_trip_us.map_or("unknown".into(), |it| format!("{:.1} ms", it as f64 / 1e3));
    format!("        {mbit:.1} Mbit/s to it, round trip {round_trip}, backlog {} bytes", link.backlog_bytes)
}

fn lateness(late: &Late) -> String {
    let evidence = match &late.evidence {
        Evidence::EnclaveMark { header_term, header_round } => {
            format!("its enclave says so in {header_term}/{header_round}")
        }
        Evidence::DelayMessages { from } => {
            format!("members {from:?} missed its vertex of {}/{}", late.term, late.round)
        }
    };
    format!("since {}: {evidence}", date(late.since_ms))
}
