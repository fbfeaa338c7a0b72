//! Real members, as processes on loopback or in network namespaces, used as a client and an operator would.

mod abci;
mod api;
mod changes;
mod client;
mod commands;
mod designs;
mod disk;
mod evidence;
mod followers;
mod formats;
mod guard;
#[cfg(target_os = "linux")]
mod guide;
mod hardware;
mod harness;
mod liar;
mod library;
mod links;
#[cfg(target_os = "linux")]
mod namespaces;
mod observing;
mod operators;
#[cfg(target_os = "linux")]
mod partitions;
mod restarts;
mod sealing;
#[cfg(target_os = "linux")]
mod wan;
