//! Runs many seeds on all cores.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread;

use anyhow::{Result, ensure};
use rorqual_sim::swarm::{self, Pinned};
use serde_json::json;

use crate::terminal::{print, print_json, progress_bar};

pub fn run(first: u64, seeds: u64, pinned: Pinned, as_json: bool) -> Result<()> {
    let broadcast = pinned.broadcast.map(|it| format!(" --broadcast {}", it.name()));
    let options: String =
        broadcast.into_iter().chain(pinned.order.map(|it| format!(" --order {}", it.name()))).collect();
    let (bar, taken, failures) = (progress_bar(seeds, "seeds"), AtomicU64::new(0), Mutex::new(BTreeMap::new()));
    let work = || {
        while let nth = taken.fetch_add(1, Ordering::Relaxed)
            && nth < seeds
        {
            let seed = first.wrapping_add(nth);
            if let Err(violations) = swarm::run(swarm::scenario(seed, pinned)) {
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
    if as_json {
        print_json(&json!({ "safe": failures.is_empty(), "seeds": seeds, "failures": failures }))?;
    } else {
        if seeds == 1 {
            print(&format!("{:?}", swarm::scenario(first, pinned)))?;
        }
        print(&format!("{} of {seeds} seeds passed", seeds - failures.len() as u64))?;
    }
    ensure!(failures.is_empty(), "{} seeds failed; replay them with the commands above", failures.len());
    Ok(())
}
