//! Each type here holds one part of a world's state, and knows nothing of the world itself.

mod eras;
mod event;
mod host;
mod leader_delay;
mod load;
mod network;
mod operators;
mod queue;
mod sender;

pub(crate) use eras::{Era, Eras};
pub(crate) use event::SimEvent;
pub(crate) use host::Host;
pub(crate) use leader_delay::LeaderDelay;
pub(crate) use load::Load;
pub(crate) use network::{Delivery, Network};
pub(crate) use operators::Operators;
pub(crate) use queue::Queue;
pub(crate) use sender::{Connection, ConnectionId, Sender};
