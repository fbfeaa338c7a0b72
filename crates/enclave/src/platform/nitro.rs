//! AWS Nitro Enclaves, through the Nitro Secure Module. Its library bounds each answer, at 12 KiB.

use std::fs::OpenOptions;
use std::io;
use std::os::fd::AsRawFd;
use std::path::Path;
use std::time::Instant;

use aws_nitro_enclaves_nsm_api::api::{Request, Response};
use aws_nitro_enclaves_nsm_api::driver::nsm_process_request;
use rorqual_types::Digest;
use rorqual_types::boundary::Platform;
use zeroize::Zeroize;

use super::device;
use super::evidence::{or_tell_why, report_data};
use super::randomness::no_randomness;
use crate::Hardware;

pub(super) struct Nitro {
    call: Box<dyn Fn(Request) -> Response + Send + Sync>,
    started: Instant,
}

impl Nitro {
    /// The library's own `nsm_init` drops the reason for a failure.
    pub fn open(path: &Path) -> io::Result<Self> {
        let nsm = OpenOptions::new().read(true).write(true).open(path);
        let nsm = nsm.map_err(|error| device::fault(path, format_args!("{error}; run inside a Nitro enclave")))?;
        Ok(Self::new(move |request| nsm_process_request(nsm.as_raw_fd(), request)))
    }

    pub fn new(call: impl Fn(Request) -> Response + Send + Sync + 'static) -> Self {
        Self { call: Box::new(call), started: Instant::now() }
    }

    /// The module chooses how many bytes it gives at a time.
    pub fn fill(&self, mut seed: &mut [u8]) -> io::Result<()> {
        while !seed.is_empty() {
            let mut random = match (self.call)(Request::GetRandom) {
                Response::GetRandom { random } if !random.is_empty() => random,
                other => return Err(no_randomness(unexpected(&other))),
            };
            let (filled, rest) = seed.split_at_mut(random.len().min(seed.len()));
            filled.copy_from_slice(&random[..filled.len()]);
            random.as_mut_slice().zeroize();
            seed = rest;
        }
        Ok(())
    }

    pub fn document(&self, binding: &Digest) -> io::Result<Vec<u8>> {
        let user_data = Some(report_data(binding).to_vec().into());
        match (self.call)(Request::Attestation { user_data, nonce: None, public_key: None }) {
            Response::Attestation { document } if !document.is_empty() => Ok(document),
            other => Err(io::Error::other(unexpected(&other))),
        }
    }
}

fn unexpected(response: &Response) -> String {
    match response {
        Response::Error(code) => format!("the Nitro Secure Module answered {code:?}"),
        _ => "the Nitro Secure Module gave an empty answer, or one of another kind".into(),
    }
}

impl Hardware for Nitro {
    fn platform(&self) -> Platform {
        Platform::Nitro
    }

    /// The Nitro hypervisor's, which the parent instance cannot set.
    fn elapsed_us(&self) -> u64 {
        self.started.elapsed().as_micros() as u64
    }

    fn evidence(&self, binding: &Digest) -> Option<Vec<u8>> {
        or_tell_why(self.document(binding))
    }
}
