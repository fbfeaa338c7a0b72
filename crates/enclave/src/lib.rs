//! All that Rorqual must trust: a key that is never stored, a counter that only rises, the delay mark, and the sealing
//! key.
//!
//! This crate is internal to Rorqual, with no stable API. [`Enclave`] is the logic, the same on every platform and in
//! the simulator. The `std` feature adds the server and the platforms around it.

#![cfg_attr(not(feature = "std"), no_std)]
// The one exception is the Nitro device's ioctl, so the logic alone has none.
#![deny(unsafe_code)]
#![cfg_attr(not(feature = "std"), forbid(unsafe_code))]
#![cfg_attr(not(test), deny(clippy::unwrap_used, clippy::expect_used, clippy::panic))]

extern crate alloc;

#[cfg(feature = "std")]
mod address;
#[cfg(feature = "std")]
mod attester;
mod dealer;
mod delay;
#[cfg(feature = "std")]
pub mod handshake;
mod hardware;
mod keys;
#[cfg(feature = "std")]
mod listener;
mod logic;
#[cfg(feature = "std")]
pub mod platform;
#[cfg(feature = "std")]
pub mod process;
mod sealing;
#[cfg(feature = "std")]
mod server;
#[cfg(feature = "std")]
mod stderr;
#[cfg(test)]
mod tests;

pub use hardware::Hardware;
pub use logic::Enclave;
#[cfg(feature = "std")]
pub use {address::Address, listener::Listener, platform::SOFTWARE_WARNING, server::Server};
