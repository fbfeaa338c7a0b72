//! Small tools that know nothing of the rest of the node.

pub(crate) mod backoff;
pub(crate) mod clock;
pub(crate) mod frames;
pub(crate) mod listening;
pub(crate) mod threads;
