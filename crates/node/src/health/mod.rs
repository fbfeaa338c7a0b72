//! Whether a node can keep its promises now, and if not, why. `docs/operations.md` says what to do in each case.

mod follower;
mod log;
mod member;

pub(crate) use follower::FollowerHealth;
pub(crate) use member::{HealthReport, MemberHealth};
