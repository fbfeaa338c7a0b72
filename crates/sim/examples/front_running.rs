//! Shows how often a member can front-run plain and sealed orders.
//!
//! Run it with `cargo run -p rorqual-sim --example front_running`.

use rorqual_sim::front_running::wins;

const TRADES: usize = 1000;

fn main() {
    println!("A trader buys or sells at random, through a member that tries to do the same first.");
    for (name, are_sealed) in [("plain", false), ("sealed", true)] {
        println!("{name:>6}: the member wins {} of {TRADES}", wins(TRADES, are_sealed, 0));
    }
}
