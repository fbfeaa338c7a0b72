//! An enclave that is an ordinary process, with no TEE hardware behind it.

use std::time::Instant;

use rorqual_types::Digest;
use rorqual_types::boundary::Platform;

use crate::Hardware;

pub const SOFTWARE_WARNING: &str =
    "this enclave has no TEE hardware behind it: a software enclave does not protect against a malicious operator";

pub struct Software {
    started: Instant,
}

impl Software {
    pub fn start() -> Self {
        Self { started: Instant::now() }
    }
}

impl Hardware for Software {
    fn platform(&self) -> Platform {
        Platform::Software
    }

    fn elapsed_us(&self) -> u64 {
        self.started.elapsed().as_micros() as u64
    }

    /// Returns the binding itself. Anyone can make this evidence, which is why the genesis must allow it.
    fn evidence(&self, binding: &Digest) -> Option<Vec<u8>> {
        Some(binding.0.to_vec())
    }
}
