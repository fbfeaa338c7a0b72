//! `rorqual localnet` runs a whole network on this machine.

mod copied_enclave;
mod faulty_operator;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rorqual_api::files::genesis::read_genesis;
use rorqual_api::files::units::parse_duration;
use rorqual_node::files::{GENESIS_FILE, MemberFolder, Retention, member_path};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::cluster::Cluster;
use crate::load::{Load, Transactions, random_template};
use crate::node_client::NodeClient;
use crate::options::{NetworkArgs, describe_enclaves};
use crate::parameters::warning;
use crate::signals::stop_requested;
use crate::stderr::tell;
use crate::terminal::{StdoutClosed, print, program, quoted};
use faulty_operator::FaultyOperator;

const LOAD_TRANSACTION_BYTES: usize = 128;
const HUNG_AFTER: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
pub struct Args {
    /// The network's folder. Its log is kept from one run to the next
    #[arg(long, default_value = "localnet")]
    dir: PathBuf,
    /// Member I listens for peers on this port plus 10×I, and for clients on the next [default: 7000]
    #[arg(long)]
    base_port: Option<u16>,
    /// Also send this many transactions a second
    #[arg(long, value_name = "TPS", default_value_t = 0, value_parser = clap::value_parser!(u64).range(..=10_000_000))]
    load: u64,
    /// Play the operator who breaks this member's software enclave, and watch the network recover
    #[arg(long, value_name = "MEMBER")]
    break_enclave: Option<usize>,
    /// Break it this long after the network is ready
    #[arg(long, value_name = "DURATION", default_value = "5s", requires = "break_enclave", value_parser = parse_duration)]
    break_after: Duration,
    #[command(flatten)]
    network: NetworkArgs,
}

pub async fn run(args: Args) -> Result<()> {
    let stop = stop_requested()?;
    let is_new = prepare(&args)?;
    let operator = args.break_enclave.map(|member| FaultyOperator::new(&args.dir, member));
    let operator = operator.transpose().context("cannot use --break-enclave")?;
    let options_of = |index| operator.as_ref().map(|it| it.options_of(index)).unwrap_or_default();
    let mut cluster = Cluster::start_each(&args.dir, options_of)?;
    tokio::select! {
        biased;
        () = stop => Ok(()),
        failed = watch(&args, &mut cluster, is_new, operator.as_ref()) => failed,
    }
}

/// Creates the network, or checks that the existing one fits the options. Returns whether it created one.
fn prepare(args: &Args) -> Result<bool> {
    let path = args.dir.join(GENESIS_FILE);
    if !path.exists() {
        let ports = args.network.ports_from(args.base_port.unwrap_or(7000))?;
        // The ports are checked first, or the folder would be left with ports that cannot be used.
        for port in ports.iter().flat_map(|&(peers, clients)| [peers, clients]) {
            let bound = std::net::TcpListener::bind(("127.0.0.1", port));
            bound.map_err(|error| anyhow::anyhow!("cannot use port {port}: {error}; choose another --base-port"))?;
        }
        return args.network.create(&args.dir, &ports, Retention::default()).map(|_| true);
    }
    let genesis = read_genesis(&path)?;
    let address = &genesis.committee.seats()[0].address;
    let design = &args.network.design;
    let mut has_same_enclaves = true;
    if design.without_tee.is_some() {
        let without_tee = design.members_without_tee(genesis.committee.size() as u16)?;
        for member in genesis.committee.members().filter(|_| genesis.broadcast().uses_enclaves()) {
            let folder = MemberFolder::load(&member_path(&args.dir, member.index()))?;
            has_same_enclaves &= folder.wants_enclave_in(&folder.chain) != without_tee.contains(member);
        }
    }
    for (option, is_same) in [
        ("--broadcast", design.broadcast.is_none_or(|broadcast| broadcast == genesis.broadcast())),
        ("--order", design.order.is_none_or(|order| order == genesis.order())),
        ("--without-tee", has_same_enclaves),
        ("--nodes", args.network.nodes.is_none_or(|nodes| usize::from(nodes) == genesis.committee.size())),
        ("--delta", args.network.delta.is_none_or(|delta| delta.as_micros() == genesis.delta_us.into())),
        ("--base-port", args.base_port.is_none_or(|port| address.ends_with(&format!(":{port}")))),
    ] {
        ensure!(
            is_same,
            "{} holds a network with another {option}; leave that out, or choose another --dir",
            args.dir.display()
        );
    }
    Ok(false)
}

/// Reports each time that a member hangs. One that has ended refuses connections at once, and one that has hung
/// leaves them unanswered.
async fn watch_for_hang(index: usize, node: NodeClient) {
    let mut was_hung = false;
    loop {
        sleep(HUNG_AFTER).await;
        let is_hung = timeout(HUNG_AFTER, node.get("/healthz")).await.is_err();
        if is_hung && !was_hung {
            tell(format!("member {index} has not answered for {HUNG_AFTER:?}"));
        }
        was_hung = is_hung;
    }
}

/// Prints how to use the network once it is ready, and then reports members that stop, until all have.
async fn watch(args: &Args, cluster: &mut Cluster, is_new: bool, operator: Option<&FaultyOperator>) -> Result<()> {
    let size = cluster.members.len();
    print(&format!("Starting {} network of {size} in {}", if is_new { "a new" } else { "the" }, args.dir.display()))?;
    cluster.await_ready().await?;
    let genesis = read_genesis(&args.dir.join(GENESIS_FILE))?;
    warning(&genesis).inspect(|warning| tell(warning));
    print(&format!("{}\n", describe_enclaves(&genesis)))?;
    for (index, member) in cluster.members.iter().enumerate() {
        print(&format!("  member {index}  {}  process {}  {}", member.node, member.id(), member.log.display()))?;
    }
    let program = program();
    let first = &cluster.members[0].node;
    let last = &cluster.members[size - 1].node;
    print(&format!(
        "\nReady. In another terminal, try:\n\n  \
         curl -d hello '{first}/v1/transactions?wait=certified'\n  \
         {program} tail --node {last} --follow\n  \
         {program} status --node {first}\n\n\
         Or watch it in a browser, at {first}/ (best with --load 1000).\n\
         Ctrl-C stops them all."
    ))?;
    let nodes: Vec<_> = cluster.members.iter().map(|member| member.node.clone()).collect();
    if args.load > 0 {
        let transactions = Transactions::new(vec![random_template(LOAD_TRANSACTION_BYTES)], args.load);
        Load::start(nodes.clone(), transactions, Duration::MAX);
    }

    // The watchers end with this function.
    let _watchers: JoinSet<_> = (0..).zip(&nodes).map(|(index, node)| watch_for_hang(index, node.clone())).collect();
    let play = async {
        let Some(operator) = operator else { return Ok(()) };
        match operator.play(&nodes, args.break_after).await {
            // The network runs on, so that the user can see what went wrong.
            Err(error) if !error.is::<StdoutClosed>() => tell(format!("--break-enclave has failed: {error:#}")),
            ended => return ended,
        }
        Ok(())
    };
    tokio::try_join!(play, report_stops(args, cluster)).map(drop)
}

/// Reports each member that stops, and fails once all have.
async fn report_stops(args: &Args, cluster: &mut Cluster) -> Result<()> {
    let program = program();
    let mut running: Vec<_> = cluster.members.iter_mut().enumerate().collect();
    loop {
        sleep(Duration::from_millis(500)).await;
        running.retain_mut(|(index, member)| {
            let Some(why) = member.why_ended() else { return true };
            let folder = quoted(&member_path(&args.dir, *index));
            tell(format!("member {index} has stopped: {why}. Start it again with: {program} run {folder}"));
            false
        });
        ensure!(!running.is_empty(), "every member has stopped");
    }
}
