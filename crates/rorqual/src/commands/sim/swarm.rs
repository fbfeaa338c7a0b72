//! Runs many seeds on all cores.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread;

use anyhow::{Result, ensure};
use rorqual_sim::swarm::{self, Pinned};
use rorqual_sim::{Count, Coverage};
use serde_json::json;

use crate::terminal::{print, print_json, progress_bar};

pub fn run(first: u64, seeds: u64, pinned: Pinned, as_json: bool) -> Result<()> {
    let broadcast = pinned.broadcast.map(|it| format!(" --broadcast {}", it.name()));
    let order = pinned.order.map(|it| format!(" --order {}", it.name()));
    let broken = pinned.breaks_enclaves.then(|| " --broken-enclaves".into());
    let options: String = [broadcast, order, broken].into_iter().flatten().collect();
    let bar = progress_bar(seeds, "seeds");
    let taken = AtomicU64::new(0);
    let failures = Mutex::new(BTreeMap::new());
    if seeds == 1 && !as_json {
        print(&format!("{:?}", swarm::scenario(first, pinned)))?;
    }
    let coverage = Mutex::new(Coverage::default());
    let work = || {
        while let nth = taken.fetch_add(1, Ordering::Relaxed)
            && nth < seeds
        {
            let seed = first.wrapping_add(nth);
            let result = swarm::run(swarm::scenario(seed, pinned));
            if let Ok(report) = &result {
                coverage.lock().expect("nothing panics under this lock").add(&report.coverage);
            }
            if let Err(violations) = result {
                bar.suspend(|| {
                    eprintln!("seed {seed}: {}\n  replay: rorqual sim --swarm 1 --seed {seed}{options}", violations[0])
                });
                failures.lock().expect("nothing panics under this lock").insert(seed, violations);
            }
            bar.inc(1);
        }
    };
    thread::scope(|scope| {
        (0..thread::available_parallelism().map_or(1, usize::from)).for_each(|_| drop(scope.spawn(work)))
    });
    bar.finish_and_clear();

    let failures = failures.into_inner()?;
    let counts = coverage.into_inner()?.counts();
    if as_json {
        print_json(&json!({ "safe": failures.is_empty(), "seeds": seeds, "failures": failures, "coverage": counts }))?;
    } else {
        print(&format!("{:<36} {:>8} {:>8} {:>11}", "in passing seeds", "armed", "reached", "first seed"))?;
        for (name, Count { armed, reached, first_seed }) in counts {
            let first_seed = first_seed.map_or("-".into(), |seed| seed.to_string());
            print(&format!("{name:<36} {armed:>8} {reached:>8} {first_seed:>11}"))?;
        }
        print(&format!("{} of {seeds} seeds passed", seeds - failures.len() as u64))?;
    }
    ensure!(failures.is_empty(), "{} seeds failed; replay them with the commands above", failures.len());
    Ok(())
}
