//! Takes an enclave's seed from the processor.

use std::io;

use rand_core::TryRng;

/// Fills `seed` from RDRAND, the one source that the host can neither see nor feed.
pub(super) fn fill_from_cpu(seed: &mut [u8; 32]) -> io::Result<()> {
    rdrand::RdRand::new().and_then(|mut cpu| cpu.try_fill_bytes(seed)).map_err(no_randomness)?;
    check_not_stuck(seed)
}

/// Fails if all words of the seed are equal. Faulty firmware has made RDRAND repeat one value and report success.
pub(super) fn check_not_stuck(seed: &[u8; 32]) -> io::Result<()> {
    let (words, _) = seed.as_chunks::<8>();
    let [first, rest @ ..] = words else { return Ok(()) };
    let differences = rest.iter().fold(0, |all, word| all | (u64::from_le_bytes(*word) ^ u64::from_le_bytes(*first)));
    if differences == 0 { Err(no_randomness("RDRAND repeats one value")) } else { Ok(()) }
}

pub(super) fn no_randomness(reason: impl std::fmt::Display) -> io::Error {
    io::Error::other(format!("no randomness: {reason}"))
}
