//! `rorqual compare` measures the four broadcasts in simulated runs.

mod plot;

use std::path::PathBuf;

use anyhow::{Context, Error, Result};
use rorqual_sim::comparison::{self, DELAY_US, Latency, Row, Setup};
use rorqual_types::Broadcast;
use serde_json::json;

use crate::terminal::{print, print_json, progress_bar, quoted};

#[derive(clap::Args)]
pub struct Args {
    /// Members in the committee. In the bad case, as many as it tolerates are faulty
    #[arg(long, default_value_t = 10, value_parser = clap::value_parser!(u16).range(4..=40))]
    nodes: u16,
    /// Transactions of 512 bytes a second
    #[arg(long, value_name = "TPS", default_value_t = 2000, value_parser = clap::value_parser!(u64).range(100..=100_000))]
    load: u64,
    /// Virtual seconds of each run
    #[arg(long, default_value_t = 10, value_parser = clap::value_parser!(u64).range(2..=60))]
    seconds: u64,
    /// Where to draw the table, as SVG
    #[arg(long, value_name = "FILE", default_value = "broadcasts.svg")]
    plot: PathBuf,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Result<()> {
    let setup = Setup {
        members: args.nodes.into(),
        load_tps: args.load,
        duration_us: args.seconds * 1_000_000,
        real_signatures: true,
    };
    let bar = progress_bar(Broadcast::ALL.len() as u64, "broadcasts");
    // They run in the paper's order, and one at a time, so that no run takes CPU time from another.
    let broadcasts = [Broadcast::Bracha, Broadcast::Pull, Broadcast::Avid, Broadcast::Rorqual];
    let rows = bar.wrap_iter(broadcasts.into_iter()).map(|it| comparison::measure(setup, it).map_err(Error::msg));
    let rows = rows.collect::<Result<Vec<_>>>()?;
    bar.finish_and_clear();

    let title = format!("{} members, {} transactions a second, δ = Δ = {} ms", args.nodes, args.load, DELAY_US / 1000);
    if args.json {
        print_json(&json!({ "nodes": args.nodes, "delay_ms": DELAY_US / 1000, "broadcasts": rows }))?;
    } else {
        print(&format!("{title}. Each time is a run's longest, good case / bad case.\n\n{}", table(&rows)))?;
    }
    plot::draw(&args.plot, &title, &rows).with_context(|| format!("cannot draw {}", args.plot.display()))?;
    if args.json { Ok(()) } else { print(&format!("The plot is in {}.", quoted(&args.plot))) }
}

fn table(rows: &[Row]) -> String {
    let time = |latency: Latency| {
        let adversary = latency.adversary.map(|name| format!(" ({name})")).unwrap_or_default();
        format!("{}δ / {}δ{adversary}", latency.good, latency.bad)
    };
    let heading = ["Broadcast", "Certificate", "Payload", "Correct vertex", "CPU a vertex", "Bytes a vertex"];
    let mut lines = vec![heading.map(String::from)];
    lines.extend(rows.iter().map(|row| {
        let bytes = row.wire_bytes_per_vertex;
        [
            row.broadcast.into(),
            row.certificate.map_or("none".into(), time),
            time(row.payload),
            time(row.correct_vertex),
            format!("{:.2} ms", row.cpu_us_per_vertex / 1e3),
            format!("{bytes} ({:.1} a byte)", bytes / row.transaction_bytes_per_vertex),
        ]
    }));
    let widths: [usize; 6] =
        std::array::from_fn(|column| lines.iter().map(|line| line[column].chars().count()).max().unwrap_or(0));
    lines.insert(1, widths.map(|width| "-".repeat(width)));
    let render = |line: &[String; 6]| {
        line.iter().zip(widths).map(|(cell, width)| format!("| {cell:width$} ")).collect::<String>() + "|\n"
    };
    lines.iter().map(render).collect()
}
