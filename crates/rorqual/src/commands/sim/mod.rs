//! `rorqual sim` runs the protocol in virtual time.

mod swarm;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use rorqual_api::files::text;
use rorqual_api::files::units::parse_duration;
use rorqual_protocol::Shares;
use rorqual_sim::swarm::Pinned;
use rorqual_sim::{Behaviour, Delays, Report, Scenario};
use rorqual_types::MemberId;
use rorqual_types::envelope::MAX_PLAINTEXT_BYTES;
use rorqual_types::limits::{MAX_MEMBERS, MAX_TOTAL_WEIGHT, MAX_TRANSACTION_BYTES};

use crate::options::{DesignArgs, named, parse_delta, parse_weight};
use crate::terminal::{print, print_json, progress_bar};

/// A run keeps all its transactions in memory.
const MAX_LOAD_BYTES: u64 = 8 << 30;
const BOOKKEEPING_BYTES: u64 = 512;
const MAX_DELAY: Duration = Duration::from_secs(60);

#[derive(clap::Args)]
pub struct Args {
    /// Members in the committee [default: 4, or one for each region]
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..=MAX_MEMBERS as i64))]
    nodes: Option<u16>,
    /// Virtual seconds of load. The run then drains
    #[arg(long, default_value_t = 20, value_parser = clap::value_parser!(u64).range(1..=86_400))]
    seconds: u64,
    /// The same seed gives the same run
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// Transactions a second, spread evenly in time and over the correct members
    #[arg(long, value_name = "TPS", default_value_t = 1000, value_parser = clap::value_parser!(u64).range(..=10_000_000))]
    load: u64,
    /// Bytes in each transaction
    #[arg(long, default_value_t = 512, value_parser = clap::value_parser!(u64).range(8..=MAX_TRANSACTION_BYTES as u64))]
    size: u64,
    /// Δ, the members' bound on a message's delay
    #[arg(long, default_value = "200ms", value_parser = parse_delta)]
    delta: Duration,
    /// Each message's one-way delay: fixed, as 50ms, or drawn evenly, as 50ms..100ms
    #[arg(long, default_value = "50ms", value_parser = parse_delays, conflicts_with = "latency_matrix")]
    delay: Delays,
    /// JSON of round trips in milliseconds, from region to region. They are halved
    #[arg(long, value_name = "FILE", requires = "regions")]
    latency_matrix: Option<PathBuf>,
    /// Where the members are. With more members than regions, they go round the list again
    #[arg(long, value_name = "A,B,...", value_delimiter = ',', requires = "latency_matrix")]
    regions: Vec<String>,
    /// Each member's uplink in Mbit/s, of which the last repeats [default: no limit]
    #[arg(long, value_name = "A,B,...", value_delimiter = ',', value_parser = parse_mbit)]
    mbit: Vec<f64>,
    /// Each member's weight, of which the last repeats [default: 1]
    #[arg(long, value_name = "A,B,...", value_delimiter = ',', value_parser = parse_weight)]
    weights: Vec<u16>,
    /// When a share's body is sent: always, or where it is likely to be needed
    #[arg(long, default_value = "adaptive", value_parser = ["adaptive", "eager"])]
    shares: String,
    /// Seal every transaction, and time it until it is opened
    #[arg(long)]
    sealed: bool,
    /// Members 0 to K−1 are faulty, and collude
    #[arg(long, value_name = "K", default_value_t = 0)]
    faulty: u16,
    /// What the faulty members do
    #[arg(long, value_name = "NAME", default_value = "crash", value_parser = named(&Behaviour::NAMES.map(|(_, it)| it), Behaviour::name))]
    behaviour: Behaviour,
    /// The network keeps each steady leader, or first anchor, from every member until that has voted without it
    #[arg(long)]
    delay_leaders: bool,
    /// Run this many seeds from --seed on. Each draws its own committee, parameters and faults, and its broadcast
    /// and order unless they are given
    #[arg(long, value_name = "SEEDS", conflicts_with_all = [
        "nodes", "seconds", "load", "size", "delta", "delay", "latency_matrix", "shares", "faulty", "behaviour",
        "delay_leaders", "without_tee", "sealed", "mbit", "weights",
    ])]
    swarm: Option<u64>,
    /// In every seed of the swarm, faulty members break their enclaves and the others must recover
    #[arg(long, requires = "swarm", conflicts_with_all = ["broadcast", "order"])]
    broken_enclaves: bool,
    #[command(flatten)]
    design: DesignArgs,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

fn parse_delays(text: &str) -> Result<Delays> {
    let (least, most) = text.split_once("..").unwrap_or((text, text));
    let least = parse_duration(least)?;
    let most = parse_duration(most)?;
    ensure!(least <= most, "put the shorter delay first, as in 50ms..100ms");
    // With no delay at all, virtual time would never move.
    ensure!(least.as_micros() > 0 && most <= MAX_DELAY, "a delay is 1us to 60s");
    Ok(Delays::Between { least_us: least.as_micros() as u64, most_us: most.as_micros() as u64 })
}

fn parse_mbit(text: &str) -> Result<f64> {
    let mbit = text.trim().parse().ok().filter(|mbit| (0.1..=1e6).contains(mbit));
    mbit.context("a rate is 0.1 to 1000000 Mbit/s")
}

/// Reads the delays between members from a file of round trips. The regions are its top level, or lie under `data`.
fn read_matrix(path: &Path, regions: &[String], nodes: usize) -> Result<Delays> {
    let name = path.display();
    let text = text::decode(std::fs::read(path).with_context(|| format!("cannot read {name}"))?)?;
    let mut json: serde_json::Value = serde_json::from_str(&text).with_context(|| format!("{name} is not JSON"))?;
    let json = json.get_mut("data").map(serde_json::Value::take).unwrap_or(json);
    let rows: BTreeMap<String, BTreeMap<String, f64>> = serde_json::from_value(json).with_context(|| {
        format!(r#"{name} should look like {{"a": {{"a": 1, "b": 80}}, "b": {{"a": 80, "b": 1}}}}"#)
    })?;
    let region = |member: usize| regions[member % regions.len()].trim();
    let one_way_us = |from: usize, to: usize| {
        let known = || rows.keys().map(|key| key.escape_debug().to_string()).collect::<Vec<_>>().join(", ");
        let row = rows
            .get(region(from))
            .ok_or_else(|| anyhow!("{name} has no region {:?}; it has {}", region(from), known()))?;
        match row.get(region(to)) {
            _ if from == to => Ok(0),
            Some(&round_trip_ms) if (0.0..=120_000.0).contains(&round_trip_ms) => {
                Ok(((round_trip_ms * 500.0) as u64).max(1))
            }
            _ => bail!("{name} needs a round trip of 0 to 120000 ms from {:?} to {:?}", region(from), region(to)),
        }
    };
    (0..nodes).try_for_each(|member| one_way_us(member, member).map(drop))?;
    let rows = (0..nodes).map(|from| (0..nodes).map(|to| one_way_us(from, to)).collect());
    Ok(Delays::Matrix(rows.collect::<Result<_>>()?))
}

impl Args {
    fn weights(&self, nodes: usize) -> Result<Vec<u16>> {
        ensure!(self.weights.len() <= nodes, "--weights names {} weights for {nodes} members", self.weights.len());
        Ok((0..nodes).map(|member| self.weights.get(member).or(self.weights.last()).copied().unwrap_or(1)).collect())
    }

    fn scenario(&self) -> Result<Scenario> {
        let nodes = self.nodes.map_or(if self.regions.is_empty() { 4 } else { self.regions.len() }, usize::from);
        ensure!(nodes <= MAX_MEMBERS, "a committee has at most {MAX_MEMBERS} members; name fewer regions");
        let weights = self.weights(nodes)?;
        let weight = |is_counted: &dyn Fn(MemberId) -> bool| -> u32 {
            (0..)
                .map(MemberId)
                .zip(&weights)
                .filter(|(member, _)| is_counted(*member))
                .map(|(_, it)| u32::from(*it))
                .sum()
        };
        let total = weight(&|_| true);
        ensure!(total <= MAX_TOTAL_WEIGHT, "the weights add up to {total}; keep them at or below {MAX_TOTAL_WEIGHT}");
        let tolerated = (total - 1) / 3;
        let by_weight = if self.weights.is_empty() { "" } else { ", by weight" };
        ensure!(
            weight(&|member| member.0 < self.faulty) <= tolerated,
            "{nodes} members tolerate {tolerated} faulty{by_weight}; lower --faulty or raise --nodes"
        );
        ensure!(
            self.load * self.seconds <= MAX_LOAD_BYTES / (self.size + BOOKKEEPING_BYTES * nodes as u64 / 4),
            "this run would hold over 8 GiB of transactions; lower --load, --seconds or --size"
        );
        let mut scenario = Scenario::new(nodes).with_faulty(self.faulty, self.behaviour);
        scenario.design = rorqual_sim::Design {
            broadcast: self.design.broadcast.unwrap_or_default(),
            order: self.design.order.unwrap_or_default(),
            without_tee: self.design.members_without_tee(nodes as u16)?,
        };
        ensure!(
            !self.behaviour.needs_enclave() || scenario.faulty.iter().all(|member| scenario.has_enclave(member)),
            "`{}` needs faulty members that have an enclave; for those without, try `equivocate`",
            self.behaviour.name()
        );
        if self.sealed {
            let enclaves = weight(&|member| scenario.has_enclave(member));
            ensure!(
                enclaves > 2 * tolerated,
                "--sealed needs {} members with enclaves{by_weight}, and has {enclaves}",
                2 * tolerated + 1
            );
            ensure!(
                self.size as usize <= MAX_PLAINTEXT_BYTES,
                "with --sealed, --size is at most {MAX_PLAINTEXT_BYTES}"
            );
            scenario.seals_one_in = Some(1);
        }
        scenario.weights = weights;
        scenario.seed = self.seed;
        scenario.delays_leaders = self.delay_leaders;
        scenario.duration_us = self.seconds * 1_000_000;
        scenario.load_tps = self.load;
        scenario.transaction_bytes = self.size as usize;
        ensure!(self.mbit.len() <= nodes, "--mbit names {} uplinks for {nodes} members", self.mbit.len());
        scenario.uplinks_bits_per_s = self.mbit.iter().map(|mbit| (mbit * 1e6) as u64).collect();
        scenario.delta_us = self.delta.as_micros() as u64;
        scenario.tuning.shares = if self.shares == "eager" { Shares::Eager } else { Shares::Adaptive };
        scenario.delays = match &self.latency_matrix {
            Some(path) => read_matrix(path, &self.regions, nodes)?,
            None => self.delay.clone(),
        };
        Ok(scenario)
    }
}

pub fn run(args: Args) -> Result<()> {
    if let Some(seeds) = args.swarm {
        let pinned = Pinned {
            broadcast: args.design.broadcast,
            order: args.design.order,
            breaks_enclaves: args.broken_enclaves,
        };
        return swarm::run(args.seed, seeds, pinned, args.json);
    }
    let bar = progress_bar(args.seconds, "virtual seconds");
    let report = rorqual_sim::run(args.scenario()?, |now_us| bar.set_position((now_us / 1_000_000).min(args.seconds)));
    bar.finish_and_clear();
    if args.json {
        print_json(&report)?
    } else {
        print(&describe(&report))?
    }
    ensure!(report.safe, "a property did not hold: {}", report.violations.join("; "));
    Ok(())
}

fn describe(report: &Report) -> String {
    let ms = |time: Option<f64>| time.map_or("-".into(), |time| format!("{time:.1} ms"));
    let Report { accepted, ordered, lost, vertex_ms, latency_ms, flagged, term, trace, .. } = report;
    [
        format!(
            "safe          {}{}",
            if report.safe { "yes" } else { "NO" },
            if report.halted { ", and halted" } else { "" }
        ),
        format!("transactions  {accepted} accepted, {ordered} ordered, {lost} lost"),
        format!("round         {}", ms(report.round_ms)),
        format!("vertex        mean {}, max {}", ms(vertex_ms.mean), ms(vertex_ms.max)),
        format!("latency       mean {}, p50 {}, p99 {}", ms(latency_ms.mean), ms(latency_ms.p50), ms(latency_ms.p99)),
        format!("longest gap   {}", ms(report.longest_gap_ms)),
        format!(
            "wire bytes    {} for each ordered byte",
            report.wire_bytes_per_ordered_byte.map_or("-".into(), |it| format!("{it:.2}"))
        ),
        format!("flagged late  {flagged:?}"),
        format!("fallbacks     {}", report.fallback_commits),
        format!("last term     {term}"),
        format!("last era      {}", report.era),
        format!("trace         {trace}"),
    ]
    .join("\n")
}
