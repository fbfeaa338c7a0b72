//! `rorqual change submit` has a signed change ordered, and waits until it is in force.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use rand::SeedableRng;
use rand::seq::SliceRandom;
use rand_xoshiro::Xoshiro256PlusPlus;
use rorqual_api::changes::fetch_changes;
use rorqual_api::failover::Failover;
use rorqual_api::files::units::parse_duration;
use rorqual_api::sealer::random;
use rorqual_node::files::{Proposal, read_chain};
use rorqual_types::Chain;
use rorqual_types::change::Change;
use tokio::time::{sleep, timeout};

use super::proposal::SignedChangeArgs;
use crate::node_args::NodeArgs;
use crate::node_client::NodeClient;
use crate::terminal::print;

const POST_TIMEOUT: Duration = Duration::from_secs(10);
const POLL_EVERY: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    signed: SignedChangeArgs,
    #[command(flatten)]
    member: NodeArgs,
    /// Stop waiting after this long
    #[arg(long, value_name = "DURATION", default_value = "2m", value_parser = parse_duration)]
    patience: Duration,
}

pub async fn run(args: &Args) -> Result<()> {
    let SignedChangeArgs { change, signatures } = &args.signed;
    let node = args.member.node()?;
    // It may be in force already, if this is a second try.
    let known = read_chain(&change.folder)?;
    let earlier = known.eras().find_map(|era| Some((era, Proposal::read(&change.file, era).ok()?)));
    let (chain, proposal) = earlier.map_or_else(|| change.read(), |(era, proposal)| Ok((era.clone(), proposal)))?;
    let mut signatures = proposal.quorum(&chain, signatures)?;
    // The shuffle makes each try a new transaction. A faulty member can order a change too early to take effect, and
    // the same bytes are never ordered again.
    signatures.shuffle(&mut Xoshiro256PlusPlus::from_seed(*random()?));
    let Proposal::Ordered(parameters) = proposal else { bail!("a resumption is not ordered; use `change resume`") };
    let signed = Change { statement: *parameters, signatures };

    let latest =
        timeout(args.patience, order(&node, &chain, signed.transaction().into(), || read_chain(&change.folder)));
    let latest = latest.await.context("the change is not in force yet, and may still come to be; see `status`")??;
    let succession = latest.successions_since(chain.era())[0];
    ensure!(
        !succession.is_recovery(),
        "the members have recovered from a broken enclave since this change was proposed; propose it again"
    );
    ensure!(succession.closing.parameters == signed.statement, "another change came first; propose this one again");
    print(&format!("Era {} begins at commit {}.", chain.era() + 1, succession.tip().commits))
}

/// Sends the change, and returns a later era than `chain` once there is one. A member that the change removes stops
/// answering, so `stored` reads the era from its folder too.
async fn order(
    node: &NodeClient,
    chain: &Chain,
    transaction: Bytes,
    stored: impl Fn() -> Result<Chain>,
) -> Result<Chain> {
    let later = async || {
        let known = stored().ok().filter(|known| known.era() > chain.era());
        known.or(fetch_changes(node, chain).await.ok()).filter(|known| known.era() > chain.era())
    };
    let mut failover = Failover::new(1);
    loop {
        failover.select().await;
        if let Some(latest) = later().await {
            return Ok(latest);
        }
        let posted = timeout(POST_TIMEOUT, node.post("/v1/transactions", transaction.clone())).await;
        let Err(error) = posted.with_context(|| format!("{node} has not answered for {POST_TIMEOUT:?}"))? else {
            break;
        };
        failover.fail(&error);
        if failover.is_exhausted() || node.status().await?.halted.is_some() {
            return later().await.ok_or(error);
        }
    }
    loop {
        sleep(POLL_EVERY).await;
        if let Some(latest) = later().await {
            return Ok(latest);
        }
    }
}
