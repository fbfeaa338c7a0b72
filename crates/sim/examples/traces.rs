//! Prints the trace of 200 seeds of the swarm, and of five seeds in each mode.
//!
//! A change that is meant to leave behaviour alone must leave this output alone.

use rorqual_sim::swarm::{self, Pinned};
use rorqual_types::{Broadcast, Order};

fn main() {
    for seed in 0..200 {
        print_trace(seed, Pinned::default());
    }
    for broadcast in Broadcast::ALL {
        for order in Order::ALL {
            for seed in 200..205 {
                print_trace(seed, Pinned { broadcast: Some(broadcast), order: Some(order), ..Pinned::default() });
            }
        }
    }
}

fn print_trace(seed: u64, pinned: Pinned) {
    let outcome = swarm::run(swarm::scenario(seed, pinned)).map(|report| report.trace);
    println!("{seed} {pinned:?} {outcome:?}");
}
