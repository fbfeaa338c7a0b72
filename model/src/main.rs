//! Checks each model as it is written, and then with one rule weakened at a time.

mod agreement;
mod check;
mod pipelined;
mod recovery;
mod set;

use std::env;
use std::process::ExitCode;

use agreement::Agreement;
use check::Checks;
use pipelined::Pipelined;
use recovery::Recovery;

fn main() -> ExitCode {
    let arguments: Vec<String> = env::args().skip(1).collect();
    let (is_full, traced) = match arguments.as_slice() {
        [size] if size == "quick" || size == "full" => (size == "full", None),
        [command, weakening] if command == "trace" => (false, Some(weakening.clone())),
        _ => {
            eprintln!("Usage: rorqual-model quick | full | trace WEAKENING");
            return ExitCode::from(2);
        }
    };
    let mut checks = Checks::new(traced);

    checks.holds(Pipelined { terms: true, weak_edges: true, weakening: None });
    for (weakening, terms, property) in pipelined::WEAKENINGS {
        // Weak edges are modelled more freely than they can be drawn. Without them, every trace is a real pair of DAGs.
        checks.fails(weakening, property, Pipelined { terms, weak_edges: false, weakening: Some(weakening) });
    }

    checks.holds(Recovery { commits: if is_full { 4 } else { 3 }, weakening: None });
    for (weakening, property) in recovery::WEAKENINGS {
        checks.fails(weakening, property, Recovery { commits: 1, weakening: Some(weakening) });
    }

    checks.holds(Agreement { attempts: 3, plans: 2, weakening: None });
    if is_full {
        checks.holds(Agreement { attempts: 3, plans: 3, weakening: None });
        checks.holds(Agreement { attempts: 4, plans: 2, weakening: None });
    }
    for (weakening, attempts, property) in agreement::WEAKENINGS {
        checks.fails(weakening, property, Agreement { attempts, plans: 2, weakening: Some(weakening) });
    }

    checks.finish()
}
