//! The handlers. The doc comments on them, and on their queries' fields, go into the OpenAPI document.

pub(super) mod changes;
pub(super) mod commits;
pub(super) mod dashboard;
pub(super) mod evidence;
pub(super) mod metrics;
pub(super) mod openings;
pub(super) mod sealing;
pub(super) mod status;
pub(super) mod submit;
pub(super) mod tip;
pub(super) mod transactions;
