//! What each platform provides: randomness, elapsed time and evidence.

mod device;
mod gramine;
mod nitro;
mod software;
#[cfg(test)]
mod tests;
mod tsm;

use std::io;
use std::path::Path;

use rand_core::TryRng;
use rorqual_types::Digest;
use rorqual_types::boundary::Platform;
pub use software::{SOFTWARE_WARNING, Software};

use crate::{Hardware, process};

/// Fills `seed` from the platform's best source. Every path is fixed here, where the measurement covers it.
pub(crate) fn open(platform: Platform, seed: &mut [u8; 32]) -> io::Result<Box<dyn Hardware + Send + Sync>> {
    Ok(match platform {
        Platform::Software => {
            getrandom::fill(seed).map_err(no_randomness)?;
            Box::new(Software::start())
        }
        Platform::Sgx => {
            fill_from_cpu(seed)?;
            Box::new(gramine::Gramine::open(Path::new("/dev/attestation"))?)
        }
        Platform::Tdx | Platform::Snp => {
            fill_from_cpu(seed)?;
            tsm::mount_if_init()?;
            Box::new(tsm::Tsm::open(platform, Path::new("/sys"))?)
        }
        Platform::Nitro => {
            let nitro = nitro::Nitro::open(Path::new("/dev/nsm"))?;
            nitro.fill(seed)?;
            Box::new(nitro)
        }
    })
}

/// RDRAND is the one source that the host can neither see nor feed.
fn fill_from_cpu(seed: &mut [u8; 32]) -> io::Result<()> {
    rdrand::RdRand::new().and_then(|mut cpu| cpu.try_fill_bytes(seed)).map_err(no_randomness)?;
    check_not_stuck(seed)
}

/// Faulty firmware has made RDRAND repeat one value and report success.
fn check_not_stuck(seed: &[u8; 32]) -> io::Result<()> {
    let (words, _) = seed.as_chunks::<8>();
    let [first, rest @ ..] = words else { return Ok(()) };
    let differences = rest.iter().fold(0, |all, word| all | (u64::from_le_bytes(*word) ^ u64::from_le_bytes(*first)));
    if differences == 0 { Err(no_randomness("RDRAND repeats one value")) } else { Ok(()) }
}

fn no_randomness(reason: impl std::fmt::Display) -> io::Error {
    io::Error::other(format!("no randomness: {reason}"))
}

/// What verifiers expect as report data, or as Nitro's user data.
fn report_data(binding: &Digest) -> [u8; 64] {
    let mut data = [0; 64];
    data[..32].copy_from_slice(&binding.0);
    data
}

/// The host learns only that there is none, so the reason goes to the operator here.
fn or_tell_why(evidence: io::Result<Vec<u8>>) -> Option<Vec<u8>> {
    evidence.inspect_err(|error| process::tell(format_args!("error: no evidence: {error}"))).ok()
}
