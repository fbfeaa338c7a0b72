//! AWS Nitro Enclaves, which get their randomness and evidence from the Nitro Secure Module.

use std::fs::OpenOptions;
use std::io;
use std::path::Path;
use std::time::Instant;

use nix::errno::Errno;
use rorqual_types::Digest;
use rorqual_types::boundary::Platform;
use zeroize::Zeroizing;

use super::device;
use super::evidence::{or_print_error, report_data};
use super::nsm::{self, Failure, Request};
use super::randomness::no_randomness;
use crate::Hardware;

/// Takes an encoded request to the module, and returns its encoded answer. Tests put a stand-in here.
type Exchange = dyn Fn(&[u8]) -> Result<Zeroizing<Vec<u8>>, Errno> + Send + Sync;

pub(super) struct Nitro {
    exchange: Box<Exchange>,
    started: Instant,
}

impl Nitro {
    /// Opens the module's device at `path`.
    pub fn open(path: &Path) -> io::Result<Self> {
        let file = OpenOptions::new().read(true).write(true).open(path);
        let file = file.map_err(|error| device::fault(path, format_args!("{error}; run inside a Nitro enclave")))?;
        Ok(Self::new(Box::new(move |request| nsm::exchange(&file, request))))
    }

    pub fn new(exchange: Box<Exchange>) -> Self {
        Self { exchange, started: Instant::now() }
    }

    /// Fills `seed` with random bytes. That can take several calls, since the module chooses how many it gives.
    pub fn fill(&self, mut seed: &mut [u8]) -> io::Result<()> {
        while !seed.is_empty() {
            let random = Zeroizing::new(self.call(Request::GetRandom).map_err(describe).map_err(no_randomness)?);
            let (filled, rest) = seed.split_at_mut(random.len().min(seed.len()));
            filled.copy_from_slice(&random[..filled.len()]);
            seed = rest;
        }
        Ok(())
    }

    /// Returns the module's signed document for `binding`.
    pub fn document(&self, binding: &Digest) -> io::Result<Vec<u8>> {
        self.call(Request::Attestation { user_data: &report_data(binding) }).map_err(describe).map_err(io::Error::other)
    }

    fn call(&self, request: Request) -> Result<Vec<u8>, Failure> {
        request.decode_answer(&(self.exchange)(&request.encode()?)?)
    }
}

fn describe(failure: Failure) -> String {
    match failure {
        Failure::Code(code) => format!("the Nitro Secure Module answered {code}"),
        Failure::Unexpected => "the Nitro Secure Module gave an empty answer, or one of another kind".into(),
    }
}

impl Hardware for Nitro {
    fn platform(&self) -> Platform {
        Platform::Nitro
    }

    /// Reads the Nitro hypervisor's clock, which the parent instance cannot set.
    fn elapsed_us(&self) -> u64 {
        self.started.elapsed().as_micros() as u64
    }

    fn evidence(&self, binding: &Digest) -> Option<Vec<u8>> {
        or_print_error(self.document(binding))
    }
}
