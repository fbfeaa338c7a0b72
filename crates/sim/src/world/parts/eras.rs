//! Keeps the eras that have begun, and which machine has which seat in each.

use std::ops::Deref;
use std::sync::Arc;

use rorqual_protocol::Config;
use rorqual_types::coin::CoinSecret;
use rorqual_types::{Chain, MemberId};

use crate::scenario::Scenario;

pub(crate) struct Era {
    pub chain: Arc<Chain>,
    /// Each member's machine is at the index that is the member's number in this era.
    pub machines: Vec<MemberId>,
    /// This is the run's scenario, with its faulty members numbered as in this era.
    pub scenario: Scenario,
}

impl Era {
    /// Returns a machine's number as a member of this era, or `None` if it has no seat.
    pub fn number_of(&self, machine: MemberId) -> Option<MemberId> {
        self.machines.iter().position(|it| *it == machine).map(|index| MemberId(index as u16))
    }
}

pub(crate) struct Eras {
    /// Each era that any machine has entered is at the index that is its number. Setting up a world adds the first.
    begun: Vec<Era>,
    /// These are each machine's parts of the first era's coin. They come from key files, and later ones from a genesis.
    first_coin_secrets: Vec<Vec<CoinSecret>>,
}

impl Eras {
    /// Takes each machine's configuration for the first era.
    pub fn new(configs: &[Config]) -> Self {
        Self { begun: Vec::new(), first_coin_secrets: configs.iter().map(|it| it.coin_secrets.clone()).collect() }
    }

    /// Adds the era that follows the latest.
    pub fn push(&mut self, era: Era) {
        debug_assert_eq!(era.chain.era() as usize, self.begun.len());
        debug_assert_eq!(era.machines.len(), era.chain.committee().size());
        self.begun.push(era);
    }

    pub fn latest(&self) -> &Era {
        &self.begun[self.begun.len() - 1]
    }

    /// Returns a machine's `config` as it is in the era of this chain, or `None` if the machine has no seat there.
    pub fn config_in(&self, chain: &Arc<Chain>, machine: MemberId, config: &Config) -> Option<Config> {
        let me = self.begun[chain.era() as usize].number_of(machine)?;
        let dealt = chain.genesis().coin_secrets(me, config.signer.as_ref());
        let mut config = config.clone();
        config.chain = Arc::clone(chain);
        config.me = me;
        config.set_coin_secrets(dealt.unwrap_or_else(|| self.first_coin_secrets[machine.index()].clone()));
        Some(config)
    }
}

impl Deref for Eras {
    type Target = [Era];

    fn deref(&self) -> &[Era] {
        &self.begun
    }
}
