//! What each platform provides: randomness, elapsed time and evidence.

mod device;
mod evidence;
mod gramine;
mod nitro;
mod nsm;
mod randomness;
mod software;
#[cfg(test)]
mod tests;
mod tsm;

use std::io;
use std::path::Path;

use randomness::{fill_from_cpu, no_randomness};
use rorqual_types::boundary::Platform;
pub use software::{SOFTWARE_WARNING, Software};

use crate::Hardware;

/// Opens the platform's device, and fills `seed` from its best source. Every path is fixed here, where the measurement
/// covers it.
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
