//! Real members, as processes on loopback or in network namespaces, used as a client and an operator would.

mod abci;
mod access;
mod advice;
mod api;
mod changes;
mod client;
mod commands;
mod copied_enclave;
mod designs;
mod disk;
mod evidence;
mod floods;
mod followers;
mod formats;
mod guard;
#[cfg(target_os = "linux")]
mod guide;
mod hardware;
mod harness;
mod library;
mod links;
mod misreadings;
#[cfg(target_os = "linux")]
mod namespaces;
mod observing;
mod operators;
#[cfg(target_os = "linux")]
mod partitions;
mod readiness;
mod recovery;
mod relays;
mod restarts;
mod sealing;
mod waits;
#[cfg(target_os = "linux")]
mod wan;
