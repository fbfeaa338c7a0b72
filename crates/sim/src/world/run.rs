//! Runs a scenario to its end, and reports on it.

use super::World;
use crate::measurement::Report;
use crate::scenario::Scenario;

/// Runs a scenario. Now and then `progress` is given the virtual time in microseconds.
pub fn run(scenario: Scenario, progress: impl FnMut(u64)) -> Report {
    World::new(scenario).run(progress)
}

impl World {
    /// Runs until the load has drained, a property has broken, the chain has halted or time is up. Then it makes the
    /// last checks.
    pub fn run(mut self, mut progress: impl FnMut(u64)) -> Report {
        let delta_us = self.scenario.delta_us;
        let quiet_us = self.scenario.load_ends_us().max(self.scenario.healed_us()).max(self.now_us);
        let drain_us = self.scenario.drain_deltas * delta_us.max(self.scenario.delays.most_us());
        let end_us = quiet_us + drain_us + self.scenario.upload_us();
        while self.now_us < end_us && self.checks.violations.is_empty() && !self.checks.has_halted {
            self.run_until(self.now_us + delta_us.min(100_000));
            progress(self.now_us);
            let term_timeout_us = self.correct_members().map(|member| member.term_timeout_us()).max().unwrap_or(0);
            self.checks.allow_for_terms_without_output(&self.scenario, term_timeout_us, self.now_us);
            self.checks.check_gaps(&self.scenario, self.correct, self.now_us);
            if self.checks.has_halted && self.scenario.resumes && self.eras.len() == 1 {
                self.run_until(quiet_us.max(self.now_us + 20 * delta_us));
                self.resume(false);
            }
            if self.now_us > quiet_us.max(self.healed_us) && self.is_drained(quiet_us) {
                break;
            }
        }
        if self.checks.has_halted {
            // This is long enough for the rest to fork, if they could.
            self.run_until(self.now_us + 20 * delta_us);
        }
        self.check_end(quiet_us);
        self.check_idleness();
        self.report()
    }

    fn report(&self) -> Report {
        Report {
            safe: self.checks.violations.is_empty(),
            violations: self.checks.violations.clone(),
            accepted: self.load.accepted,
            ordered: self.load.ordered,
            lost: self.load.accepted - self.load.ordered,
            term: self.correct_members().map(|member| member.view().term).max().unwrap_or(0),
            fallback_commits: self.correct_members().map(|member| member.fallback_commits()).max().unwrap_or(0),
            era: self.eras.latest().chain.era(),
            halted: self.checks.has_halted,
            longest_gap_ms: self.checks.longest_gap_us(self.correct, self.now_us).map(|it| it as f64 / 1000.0),
            coverage: self.checks.coverage.clone().into(),
            ..self.metrics.report(self.correct)
        }
    }
}
