//! Tells the API's clients apart, so that none can take what is meant for all.

mod budget;
mod id;
mod mempool_usage;
mod quotas;

pub(crate) use budget::{Allocation, Budget};
pub(crate) use id::ClientId;
pub(crate) use mempool_usage::MempoolUsage;
pub(crate) use quotas::{Exceeded, QuotaPermit, Quotas, Rates};
