//! Runs the checker on one core, and compares what it finds with what is expected.

use std::fmt::Debug;
use std::hash::Hash;
use std::process::ExitCode;
use std::time::Instant;

use stateright::{Checker, Expectation, HasDiscoveries, Model, Path};

/// What the checker and the traces need of a model.
pub trait Checkable:
    Model<State: Clone + Debug + Hash + PartialEq + Send + Sync, Action: Clone + Debug + PartialEq>
    + Debug
    + Send
    + Sync
    + 'static
{
}

pub struct Checks {
    /// If set, only the weakening of this name is checked, and its trace is printed.
    traced: Option<String>,
    passed: usize,
    failed: usize,
}

impl Checks {
    pub fn new(traced: Option<String>) -> Self {
        Self { traced, passed: 0, failed: 0 }
    }

    /// Visits every state. Each `always` property must hold in all of them, and each `sometimes` property in one.
    pub fn holds(&mut self, model: impl Checkable) {
        if self.traced.is_some() {
            return;
        }
        let start = Instant::now();
        let checker = model.checker().finish_when(HasDiscoveries::AnyFailures).spawn_bfs().join();
        println!("{:?}: {}", checker.model(), effort(&checker, start));
        for property in checker.model().properties() {
            let found = checker.discovery(property.name);
            if property.expectation == Expectation::Sometimes {
                self.record(found.is_some(), &format!("reaches: {}", property.name));
            } else {
                self.record(found.is_none(), &format!("always: {}", property.name));
                found.into_iter().for_each(print_trace);
            }
        }
    }

    /// Searches for a state that breaks this property, which the weakened model must have.
    pub fn fails(&mut self, weakening: impl Debug, property: &'static str, model: impl Checkable) {
        let name = format!("{weakening:?}");
        if self.traced.as_ref().is_some_and(|traced| *traced != name) {
            return;
        }
        let start = Instant::now();
        let checker = model.checker().finish_when(HasDiscoveries::AnyOf([property].into())).spawn_bfs().join();
        let found = checker.discovery(property);
        self.record(found.is_some(), &format!("{name} breaks: {property} ({})", effort(&checker, start)));
        if self.traced.is_some() {
            found.into_iter().for_each(print_trace);
        }
    }

    pub fn finish(self) -> ExitCode {
        if self.passed + self.failed == 0 {
            eprintln!("No weakening has that name. `quick` lists them.");
            return ExitCode::from(2);
        }
        println!("{} passed, {} failed", self.passed, self.failed);
        if self.failed == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE }
    }

    fn record(&mut self, is_expected: bool, claim: &str) {
        println!("  {:6} {claim}", if is_expected { "ok" } else { "FAILED" });
        self.passed += usize::from(is_expected);
        self.failed += usize::from(!is_expected);
    }
}

fn effort<M: Model>(checker: &impl Checker<M>, start: Instant) -> String {
    format!("{} states, {} steps, {:.1?}", checker.unique_state_count(), checker.state_count(), start.elapsed())
}

fn print_trace<State: Debug, Action: Debug>(path: Path<State, Action>) {
    for (state, action) in path.into_vec() {
        match action {
            Some(action) => println!("    {action:?}"),
            None => println!("    The last state is {state:?}"),
        }
    }
}
