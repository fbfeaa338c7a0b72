//! `rorqual bench` measures real members on this machine under a fixed load.

mod beside;
#[cfg_attr(not(target_os = "linux"), path = "no_hosts.rs")]
mod hosts;
#[cfg(target_os = "linux")]
mod links;
mod logs;
mod measure;
mod per_member;
mod plot;
mod proxy;

use std::fmt::Display;
use std::net::TcpListener;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rorqual_api::files::units::{parse_duration, parse_size};
use rorqual_node::files::{GENESIS_FILE, Retention};
use rorqual_types::envelope::MAX_PLAINTEXT_BYTES;
use rorqual_types::limits::MAX_TRANSACTION_BYTES;

use crate::cluster::Cluster;
use crate::lines;
use crate::load::{STAMP_BYTES, random_template};
use crate::node_client::NodeClient;
use crate::options::NetworkArgs;
use crate::signals::stop_requested;
use crate::terminal::{print, print_json};
use hosts::Hosts;
use measure::Figures;
use per_member::{PerMember, parse_mbit, parse_weight};
use proxy::Proxies;

#[derive(clap::Args)]
pub struct Args {
    /// Transactions a second. With several, each gets a fresh network
    #[arg(long, value_name = "TPS,...", default_value = "10000", value_delimiter = ',',
          value_parser = clap::value_parser!(u64).range(1..=100_000_000))]
    rate: Vec<u64>,
    /// Each member's part of the rate, as weights, which may be 0. The last value repeats [default: 1]
    #[arg(long, value_name = "WEIGHT,...", value_delimiter = ',', value_parser = parse_weight)]
    split: Vec<f64>,
    /// Bytes in each transaction
    #[arg(long, default_value_t = 512, value_parser = clap::value_parser!(u64).range(STAMP_BYTES as u64..=MAX_TRANSACTION_BYTES as u64))]
    size: u64,
    /// Send these transactions over and over, in hex, one a line. Their first 16 bytes are overwritten
    #[arg(long, value_name = "FILE", conflicts_with = "size")]
    sample: Option<PathBuf>,
    /// Seal every transaction, and time it until it is opened
    #[arg(long)]
    sealed: bool,
    /// How long to measure, after three seconds of warming up
    #[arg(long, default_value_t = 10, value_parser = clap::value_parser!(u64).range(1..=86_400))]
    seconds: u64,
    /// Add this one-way delay to every link between members
    #[arg(long, value_parser = parse_duration)]
    delay: Option<Duration>,
    /// Each member's uplink in Mbit/s, with real TCP over it. The last value repeats. Needs Linux, root and iproute2
    #[arg(long, value_name = "MBIT,...", value_delimiter = ',', value_parser = parse_mbit)]
    mbit: Vec<f64>,
    /// The congestion control on the links of --mbit
    #[arg(long, value_name = "NAME", default_value = "cubic", requires = "mbit")]
    tcp: String,
    /// Let each member keep only this much of its log, such as 1GiB
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    retention: Option<u64>,
    /// Where to put the members' files for the length of the run [default: the system's temporary folder]
    #[arg(long)]
    dir: Option<PathBuf>,
    /// Draw latency against throughput, a point for each rate, to this SVG file
    #[arg(long, value_name = "FILE")]
    plot: Option<PathBuf>,
    /// Also draw other systems' points, from a CSV file with the header name,committed_tps,mean_ms
    #[arg(long, value_name = "FILE", requires = "plot")]
    beside: Option<PathBuf>,
    #[command(flatten)]
    network: NetworkArgs,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

pub async fn run(args: Args) -> Result<()> {
    let templates = match &args.sample {
        Some(path) => lines::read(Some(path), true)?,
        None => vec![random_template(args.size as usize)],
    };
    ensure!(!templates.is_empty(), "the sample holds no transaction");
    let fits = !args.sealed || templates.iter().all(|template| template.len() <= MAX_PLAINTEXT_BYTES);
    ensure!(fits, "a sealed transaction has at most {MAX_PLAINTEXT_BYTES} bytes");
    let per_member = PerMember::new(args.network.nodes().into(), &args.mbit, &args.split)?;
    let others = args.beside.as_deref().map(beside::read).transpose()?.unwrap_or_default();
    let mut stop = Box::pin(stop_requested()?);
    let mut runs = Vec::new();
    for &rate in &args.rate {
        let figures = tokio::select! {
            biased;
            () = &mut stop => anyhow::bail!("stopped before the end"),
            figures = run_once(&args, &per_member, rate, templates.clone()) => figures?,
        };
        if !args.json {
            print(&figures.to_string())?;
        }
        runs.push(figures);
    }
    if let Some(path) = &args.plot {
        plot::draw(path, &title(&args), &runs, &others).with_context(|| format!("cannot draw {}", path.display()))?;
    }
    match &runs[..] {
        _ if !args.json => Ok(()),
        [only] => print_json(only),
        _ => print_json(&serde_json::json!({ "runs": runs })),
    }
}

fn title(args: &Args) -> String {
    let what = args.sample.as_ref().map_or(format!("{}-byte", args.size), |_| "sampled".into());
    let mut title = format!("{} members on one machine, {what} transactions", args.network.nodes());
    if let Some(delay) = args.delay {
        title += &format!(", {} ms one way", delay.as_micros() as f64 / 1e3);
    }
    if let Some(least) = args.mbit.iter().copied().reduce(f64::min) {
        let most = args.mbit.iter().copied().fold(least, f64::max);
        let range = if least < most { format!("{least} to {most}") } else { least.to_string() };
        title += &format!(", {range} Mbit/s uplinks");
    }
    title
}

/// Creates a fresh network, and measures it at one rate.
async fn run_once(args: &Args, per_member: &PerMember, rate: u64, templates: Vec<Vec<u8>>) -> Result<Figures> {
    let parent = args.dir.clone().unwrap_or_else(std::env::temp_dir);
    let folder = tempfile::Builder::new().prefix("rorqual-bench-").tempdir_in(&parent);
    let folder = folder.with_context(|| format!("cannot write in {}; choose another --dir", parent.display()))?;
    let ports = free_ports(args.network.nodes())?;
    args.network.create(folder.path(), &ports, Retention { max_bytes: args.retention, max_age: None })?;

    let delay = args.delay.unwrap_or_default();
    let hosts = per_member.uplinks_mbit.as_ref().map(|mbit| Hosts::start(mbit, delay, &args.tcp)).transpose()?;
    let peer_ports = ports.iter().map(|(peers, _)| *peers);
    let mut proxies = None;
    let mut cluster = if let Some(hosts) = &hosts {
        let addresses = peer_ports.enumerate().map(|(member, port)| hosts.listen_on_link(folder.path(), member, port));
        let addresses = addresses.collect::<Result<Vec<_>>>()?;
        Cluster::start_on(&hosts.runtimes, folder.path(), &dials(&addresses)).await?
    } else if delay.is_zero() {
        Cluster::start(folder.path(), &[])?
    } else {
        let proxies = proxies.insert(Proxies::start(peer_ports, delay).context("cannot start the delaying proxy")?);
        Cluster::start(folder.path(), &dials(&proxies.addresses))?
    };
    let figures = async {
        cluster.await_ready().await?;
        let genesis = folder.path().join(GENESIS_FILE);
        let get_sealer = |node: NodeClient| async move { node.sealer(&genesis).await };
        let sealer = if args.sealed { Some(cluster.members[0].ask(get_sealer).await?) } else { None };
        measure::measure(&cluster, per_member, templates, sealer, rate, Duration::from_secs(args.seconds)).await
    };
    let figures = figures.await;
    // A member's or the proxy's own error says more than the broken connection that it causes.
    tokio::time::sleep(Duration::from_millis(50)).await;
    cluster.check_running()?;
    let proxied = proxies.as_mut().map_or(Ok(()), Proxies::stop);
    proxied.context("the delaying proxy failed; if it ran out of files, raise `ulimit -Hn`").and(figures)
}

/// Returns the options that make every member reach its peers at these addresses.
fn dials(addresses: &[impl Display]) -> Vec<String> {
    addresses.iter().enumerate().map(|(member, address)| format!("--dial={member}={address}")).collect()
}

/// Returns two free ports for each member. They lie below the range from which systems number outgoing connections, one
/// of which could take a port before its member does.
fn free_ports(members: u16) -> Result<Vec<(u16, u16)>> {
    let first = 20_000 + (std::process::id() % 40 * 300) as u16;
    let mut free = (first..32_768).filter(|port| TcpListener::bind(("127.0.0.1", *port)).is_ok());
    (0..members).map(|_| free.next().zip(free.next())).collect::<Option<_>>().context("there are too few free ports")
}
