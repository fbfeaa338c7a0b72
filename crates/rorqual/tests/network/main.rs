//! Real members, as processes on loopback or in network namespaces, used as a client and an operator would.

mod api;
mod client;
mod commands;
mod designs;
mod disk;
mod evidence;
mod formats;
mod guard;
mod hardware;
mod harness;
mod links;
#[cfg(target_os = "linux")]
mod namespaces;
mod observing;
mod restarts;
mod sealing;
