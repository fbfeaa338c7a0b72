//! Logs the problems of a node as they come and go.

use crate::shared::{Code, Problem};

/// Logs each problem as it comes and as it goes.
#[derive(Default)]
pub(super) struct ProblemLog {
    /// Lists the problems of the last check. It is `None` before the first.
    codes: Option<Vec<Code>>,
    has_logged_corruption: bool,
}

impl ProblemLog {
    pub fn note(&mut self, problems: &[Problem], corruption: Option<String>) {
        let codes: Vec<_> = problems.iter().map(|problem| problem.code).collect();
        let before = self.codes.replace(codes.clone());
        let was_there = |code: &Code| before.as_ref().is_some_and(|before| before.contains(code));
        for Problem { code, message } in problems.iter().filter(|problem| !was_there(&problem.code)) {
            tracing::warn!("not ready ({}): {message}", code.name());
        }
        if codes.is_empty() && before.is_none_or(|before| !before.is_empty()) {
            tracing::info!("ready");
        }
        if let Some(corruption) = corruption.filter(|_| !self.has_logged_corruption) {
            tracing::error!("a read has met damage: {corruption}");
            self.has_logged_corruption = true;
        }
    }
}
