//! A stand-in for each vendor, which makes evidence in that vendor's format under a root of its own.

#![allow(clippy::unwrap_used, reason = "only tests call this")]

mod amd;
mod authority;
mod aws;
mod intel;
mod vendor;

use rorqual_types::Digest;
use rorqual_types::boundary::Platform;

use crate::{Collateral, Evidence};
pub use authority::DAY_S;
pub use vendor::{Flaw, Vendor};

impl Vendor {
    /// Returns a report for `binding`, as the platform's device gives it.
    pub fn report(&self, binding: &Digest) -> Vec<u8> {
        let data = std::array::from_fn(|nth| binding.0.get(nth).copied().unwrap_or(0));
        match self.platform {
            Platform::Sgx | Platform::Tdx => intel::quote(self, &data),
            Platform::Snp => amd::report(self, &data),
            Platform::Nitro | Platform::Software => aws::document(self, &data),
        }
    }

    pub fn collateral(&self) -> Collateral {
        match self.platform {
            Platform::Sgx | Platform::Tdx => {
                Collateral::Intel(serde_json::to_string(&intel::collateral(self)).unwrap())
            }
            Platform::Snp => Collateral::Amd(amd::collateral(self)),
            Platform::Nitro | Platform::Software => Collateral::None,
        }
    }

    pub fn evidence(&self, binding: &Digest) -> Evidence {
        Evidence { report: self.report(binding), collateral: self.collateral() }
    }
}
