//! Carries each member's secrets of Bullshark's coin in the genesis, masked so that only that member can read them.

use alloc::vec::Vec;

use zeroize::Zeroizing;

use crate::coin::CoinSecret;
use crate::crypto::{ExchangeKey, Scheme, Signer};
use crate::dealing::masked;
use crate::{CoinPoint, Genesis, MemberId, Setting, codec};

impl Genesis {
    /// Sets the order to Bullshark, with a new coin whose parts only their members can read. `seed` must be fresh and
    /// secret.
    pub fn deal_coin(&mut self, scheme: &dyn Scheme, seed: &[u8; 32]) -> Option<()> {
        let dealing = scheme.coin().deal(&self.committee, seed)?;
        let dealer = scheme.signer(&Zeroizing::new(blake3::derive_key("rorqual v1 coin dealer", seed)));
        let parts = self.committee.members().zip(self.committee.seats()).map(|(member, seat)| {
            let part = Zeroizing::new(
                dealing.secrets_of(&self.committee, member).iter().flat_map(|it| **it).collect::<Vec<_>>(),
            );
            Some(mask(dealer.as_ref(), &seat.identity.exchange, &dealing.key, member, &part)?.to_vec())
        });
        self.set(Setting::CoinParts { dealer: dealer.identity().exchange, parts: parts.collect::<Option<_>>()? });
        self.set(Setting::Bullshark { coin_key: dealing.key });
        Some(())
    }

    /// Returns whether `secrets` are that member's valid part of the coin. Without a coin, any are.
    pub fn is_coin_part(&self, scheme: &dyn Scheme, member: MemberId, secrets: &[CoinSecret]) -> bool {
        let Some(key) = self.coin_key() else { return true };
        let coin = scheme.coin();
        let units = self.committee.units(member);
        let toss = self.hash();
        let share = |(unit, secret)| Some((unit, coin.share(secret, &toss)?));
        let shares: Option<Vec<_>> = units.clone().zip(secrets).map(share).collect();
        units.len() == secrets.len() && shares.is_some_and(|shares| coin.verify_shares(key, &toss, &shares))
    }

    /// Unmasks a member's secrets with its host's key. Returns `None` if the genesis does not carry them.
    pub fn coin_secrets(&self, member: MemberId, host: &dyn Signer) -> Option<Vec<CoinSecret>> {
        let (dealer, parts) = self.coin_parts()?;
        let part = mask(host, dealer, self.coin_key()?, member, parts.get(member.index())?)?;
        Some(part.as_chunks().0.iter().copied().map(Zeroizing::new).collect())
    }
}

/// Masks a part, or unmasks it.
fn mask(
    own: &dyn Signer,
    other: &ExchangeKey,
    key: &[CoinPoint],
    member: MemberId,
    part: &[u8],
) -> Option<Zeroizing<Vec<u8>>> {
    let mut hasher = blake3::Hasher::new_derive_key("rorqual v1 coin pad");
    Some(masked(hasher.update(&*own.agree(other)?).update(&codec::to_vec(&(key, member))), part))
}
