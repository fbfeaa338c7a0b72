//! The HTTP API. `docs/api.md` describes it, and `router` lists its routes.

mod cursor;
mod query;
mod reads;
mod recoveries;
mod request_body;
mod router;
mod routes;
mod schemas;
pub(crate) mod standby;
mod state;
mod status;
#[cfg(test)]
mod tests;

pub(crate) use router::serve;
pub(crate) use state::{Api, FollowerRole, MemberRole, Role};
