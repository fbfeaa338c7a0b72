//! Judges whether the genesis accepts the enclave behind a key.

use rorqual_types::Chain;
use rorqual_types::boundary::{KeyClaim, Platform};

/// A refusal carries its reason.
pub(crate) type Verdict = Result<(), String>;

/// Hardware's evidence takes milliseconds to check, so that is left to a task.
pub(crate) fn is_expensive(claim: &KeyClaim) -> bool {
    claim.platform().is_some_and(|platform| platform != Platform::Software)
}

#[cfg_attr(not(feature = "hardware"), expect(unused_variables))]
pub(crate) fn judge(chain: &Chain, claim: &KeyClaim, evidence: &[u8], unix_ms: u64) -> Verdict {
    let genesis = chain.genesis();
    let binding = chain.message(claim);
    if claim.identity().is_some_and(|identity| chain.scheme().weak_key(&[*identity]).is_some()) {
        return Err("one of its keys is of small order".into());
    }
    match claim.platform() {
        Some(Platform::Software) if !genesis.allows_software_enclaves() => {
            Err("it is a software enclave, and the genesis allows none".into())
        }
        Some(Platform::Software) if evidence != binding.0 => {
            Err("its evidence is for another key, member, term or chain".into())
        }
        None | Some(Platform::Software) => Ok(()),
        #[cfg(not(feature = "hardware"))]
        Some(_) => Err("this build cannot check hardware's evidence".into()),
        #[cfg(feature = "hardware")]
        Some(platform) => rorqual_attest::Evidence::decode(evidence)
            .and_then(|it| rorqual_attest::admit(genesis.accepted_enclaves(), platform, &it, &binding, unix_ms / 1000))
            .map(drop)
            .map_err(|refusal| refusal.to_string()),
    }
}
