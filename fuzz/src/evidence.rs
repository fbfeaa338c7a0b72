//! Fuzzes evidence from each platform, with its collateral. Nothing may be admitted but what its vendor signed. The
//! first byte picks the platform.

use std::sync::LazyLock;

use rorqual_attest::snp::split_table;
use rorqual_attest::testing::Vendor;
use rorqual_attest::{Evidence, admit};
use rorqual_types::Digest;
use rorqual_types::boundary::Platform;

const NOW_S: u64 = 1_800_000_000;
const BINDING: Digest = Digest([3; 32]);

static VENDORS: LazyLock<Vec<Vendor>> =
    LazyLock::new(|| Platform::ALL[1..].iter().map(|platform| Vendor::new(*platform, NOW_S)).collect());

pub fn samples() -> Vec<Vec<u8>> {
    (0..).zip(VENDORS.iter()).map(|(nth, vendor)| [vec![nth], vendor.evidence(&BINDING).encode()].concat()).collect()
}

/// The vendors' keys are new in each process, so a stored sample would fail at its chain. The rest of the input
/// therefore also patches a fresh sample: two bytes of offset, and a byte to put there.
pub fn run(bytes: &[u8]) {
    static FRESH: LazyLock<Vec<Vec<u8>>> = LazyLock::new(samples);
    let Some((nth, bytes)) = bytes.split_first() else { return };
    let nth = usize::from(*nth) % VENDORS.len();
    let mut patched = FRESH[nth][1..].to_vec();
    for &[high, low, value] in bytes.as_chunks().0.iter().rev().take(3) {
        let at = usize::from(u16::from_be_bytes([high, low])) % patched.len();
        patched[at] = value;
    }
    assert_eq!(split_table(bytes).0.len(), bytes.len().min(1184));

    let vendor = &VENDORS[nth];
    let accepted = [VENDORS[nth].accepted()];
    for evidence in [bytes, &patched].into_iter().filter_map(|bytes| Evidence::decode(bytes).ok()) {
        if let Ok(claims) = admit(&accepted, vendor.platform, &evidence, &BINDING, NOW_S) {
            assert_eq!(
                (claims.measurement, claims.registers),
                (accepted[0].measurement.clone(), accepted[0].registers.clone())
            );
            assert_eq!(claims.report_data, [BINDING.0, [0; 32]].concat());
            assert!(admit(&accepted, vendor.platform, &evidence, &Digest([4; 32]), NOW_S).is_err());
        }
    }
}
