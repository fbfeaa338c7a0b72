//! All that the members must agree on before they start.

use alloc::vec::Vec;

use borsh::{BorshDeserialize, BorshSerialize};

use crate::ancestry::Ancestry;
use crate::keys::{ExchangeKey, PublicKey};
use crate::policy::{AcceptedEnclave, MAX_ACCEPTED_ENCLAVES};
use crate::{Committee, Digest, MemberSet};

/// Holds the members and settings of one era. Without its ancestry, these are called the era's parameters.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Genesis {
    /// Makes the hashes of two chains with the same members differ. It is random in the first era, and later the hash
    /// of the era before.
    pub nonce: [u8; 32],
    pub committee: Committee,
    /// This is Δ, the bound on a message's delay.
    pub delta_us: u64,
    /// The floor trails the output by this many rounds.
    pub collection_depth_rounds: u32,
    pub checkpoint_interval_rounds: u32,
    /// A transaction is dropped if it repeats one of the latest before it. The window covers at least this many
    /// transactions, and at most twice as many.
    pub duplicate_window: u32,
    /// Lists what differs from the defaults, so a new kind of setting leaves the hash of an existing genesis as it is.
    pub settings: Vec<Setting>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub enum Setting {
    /// Accepts enclaves that have no TEE hardware behind them.
    AllowSoftwareEnclaves,
    Broadcast(Broadcast),
    /// Orders by Bullshark. The coin's key has a point for each coefficient of the dealer's polynomial, f+1 in all.
    Bullshark {
        coin_key: Vec<CoinPoint>,
    },
    AcceptedEnclaves(Vec<AcceptedEnclave>),
    /// Carries each member's secrets of Bullshark's coin, masked for it, when the dealer does not write the key files.
    CoinParts {
        dealer: ExchangeKey,
        parts: Vec<Vec<u8>>,
    },
    /// Appears in the genesis of each era but the first. Only [`crate::Chain::follow`] sets it.
    Ancestry(Ancestry),
    Rules(Rules),
    /// Drops all earlier sealing keys, which unseal nothing from this commit on. Only a resumption's parameters have
    /// it.
    VoidFrom(u64),
    /// The members with these host keys, in ascending order, have been proved to break an enclave and may use none.
    Convicted(Vec<PublicKey>),
    /// Holds the encoded proofs on which the members ended the last era by themselves. Only a recovery's parameters
    /// have it.
    Recovery(Vec<u8>),
}

/// Names the version of what members must compute alike. A network keeps its version until a change adopts a later one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub enum Rules {
    /// These are the rules of a genesis that names none.
    #[default]
    V1,
    /// A sealing key needs approvals, no member leads for long whatever its weight, and a failed coin stops nothing.
    V2,
    /// Under the pipelined rule, the members recover from a broken enclave by themselves.
    V3,
}

impl Rules {
    pub const ALL: [Self; 3] = [Self::V1, Self::V2, Self::V3];
    pub const NEWEST: Self = Self::V3;

    pub const fn number(self) -> u16 {
        self as u16 + 1
    }
}

/// Says how a vertex reaches the members and is endorsed, which makes it the only one in its slot.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub enum Broadcast {
    /// An enclave signs each vertex. A member without an enclave uses `Pull`.
    #[default]
    Rorqual,
    Pull,
    Bracha,
    Avid,
}

impl Broadcast {
    pub const ALL: [Self; 4] = [Self::Rorqual, Self::Pull, Self::Bracha, Self::Avid];

    pub const fn name(self) -> &'static str {
        match self {
            Self::Rorqual => "rorqual",
            Self::Pull => "pull",
            Self::Bracha => "bracha",
            Self::Avid => "avid",
        }
    }

    pub fn uses_enclaves(self) -> bool {
        self == Self::Rorqual
    }
}

/// Says by which rule the members order the DAG.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Order {
    #[default]
    Pipelined,
    Bullshark,
}

impl Order {
    pub const ALL: [Self; 2] = [Self::Pipelined, Self::Bullshark];

    pub const fn name(self) -> &'static str {
        match self {
            Self::Pipelined => "pipelined",
            Self::Bullshark => "bullshark",
        }
    }
}

/// Holds a compressed point of BLS12-381's G2.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub struct CoinPoint(pub [u8; 96]);

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("`{key}` is out of range; use {allowed}")]
pub struct GenesisError {
    pub key: &'static str,
    pub allowed: &'static str,
}

impl Genesis {
    pub const DEFAULT_DELTA_US: u64 = 200_000;
    pub const DEFAULT_COLLECTION_DEPTH_ROUNDS: u32 = 256;
    pub const DEFAULT_CHECKPOINT_INTERVAL_ROUNDS: u32 = 64;
    pub const DEFAULT_DUPLICATE_WINDOW: u32 = 1 << 20;

    /// Returns a genesis with the default settings and the newest rules, which accepts no software enclave.
    pub fn new(nonce: [u8; 32], committee: Committee) -> Self {
        Self {
            nonce,
            committee,
            delta_us: Self::DEFAULT_DELTA_US,
            collection_depth_rounds: Self::DEFAULT_COLLECTION_DEPTH_ROUNDS,
            checkpoint_interval_rounds: Self::DEFAULT_CHECKPOINT_INTERVAL_ROUNDS,
            duplicate_window: Self::DEFAULT_DUPLICATE_WINDOW,
            settings: alloc::vec![Setting::Rules(Rules::NEWEST)],
        }
    }

    /// Checks that each value is in its range, and that the coin's key and parts have the sizes for this committee.
    pub fn validate(&self) -> Result<(), GenesisError> {
        let require = |holds: bool, key, allowed| holds.then_some(()).ok_or(GenesisError { key, allowed });
        require((1_000..=60_000_000).contains(&self.delta_us), "delta", "1ms to 60s")?;
        require((2..=1024).contains(&self.collection_depth_rounds), "collection_depth_rounds", "2 to 1024")?;
        require((1..=4096).contains(&self.checkpoint_interval_rounds), "checkpoint_interval_rounds", "1 to 4096")?;
        require(self.accepted_enclaves().len() <= MAX_ACCEPTED_ENCLAVES, "enclave", "at most 256 of them")?;
        let is_dealt = self.coin_key().is_none_or(|key| key.len() == self.committee.max_faulty() as usize + 1);
        require(is_dealt, "coin_key", "the one that was dealt for these members and weights")?;
        let part_bytes = self.committee.seats().iter().map(|seat| 32 * usize::from(seat.weight));
        let parts_fit = self.coin_parts().is_none_or(|(_, parts)| parts.iter().map(Vec::len).eq(part_bytes));
        require(parts_fit, "coin_parts", "the ones that were dealt for these members and weights")?;
        require((1..=1 << 26).contains(&self.duplicate_window), "duplicate_window", "1 to 67108864")
    }

    /// Replaces the setting of this kind. The list stays sorted and without defaults, so that the same choices give the
    /// same hash.
    pub fn set(&mut self, setting: Setting) {
        self.settings.retain(|old| core::mem::discriminant(old) != core::mem::discriminant(&setting));
        let defaults = [
            Setting::Broadcast(Broadcast::default()),
            Setting::AcceptedEnclaves(Vec::new()),
            Setting::Rules(Rules::default()),
            Setting::Convicted(Vec::new()),
        ];
        if !defaults.contains(&setting) {
            self.settings.push(setting);
            self.settings.sort();
        }
    }

    pub fn broadcast(&self) -> Broadcast {
        let chosen = |setting: &Setting| if let Setting::Broadcast(it) = setting { Some(*it) } else { None };
        self.settings.iter().find_map(chosen).unwrap_or_default()
    }

    pub fn rules(&self) -> Rules {
        let chosen = |setting: &Setting| if let Setting::Rules(it) = setting { Some(*it) } else { None };
        self.settings.iter().find_map(chosen).unwrap_or_default()
    }

    pub fn void_from(&self) -> Option<u64> {
        self.settings.iter().find_map(|it| if let Setting::VoidFrom(commit) = it { Some(*commit) } else { None })
    }

    /// Returns the members that may use no enclave, because they have broken one.
    pub fn convicted(&self) -> MemberSet {
        let keys =
            self.settings.iter().find_map(|it| if let Setting::Convicted(keys) = it { Some(keys) } else { None });
        keys.into_iter().flatten().filter_map(|key| self.committee.member_with(key)).collect()
    }

    /// Replaces the set of convicted members. They are named by key, so they stay convicted if they are renumbered.
    pub fn set_convicted(&mut self, members: MemberSet) {
        let mut keys: Vec<_> =
            members.iter().filter_map(|it| Some(self.committee.seat(it)?.identity.signing)).collect();
        keys.sort_unstable();
        self.set(Setting::Convicted(keys));
    }

    /// Returns the encoded proofs of broken enclaves, if this era began with a recovery from them.
    pub fn recovery(&self) -> Option<&[u8]> {
        self.settings.iter().find_map(|it| if let Setting::Recovery(proofs) = it { Some(&proofs[..]) } else { None })
    }

    pub fn coin_key(&self) -> Option<&[CoinPoint]> {
        self.settings
            .iter()
            .find_map(|it| if let Setting::Bullshark { coin_key } = it { Some(&coin_key[..]) } else { None })
    }

    pub fn accepted_enclaves(&self) -> &[AcceptedEnclave] {
        let mut settings = self.settings.iter();
        settings
            .find_map(|it| if let Setting::AcceptedEnclaves(list) = it { Some(&list[..]) } else { None })
            .unwrap_or(&[])
    }

    pub fn coin_parts(&self) -> Option<(&ExchangeKey, &[Vec<u8>])> {
        let mut settings = self.settings.iter();
        settings.find_map(
            |it| if let Setting::CoinParts { dealer, parts } = it { Some((dealer, &parts[..])) } else { None },
        )
    }

    pub fn ancestry(&self) -> Option<&Ancestry> {
        self.settings.iter().find_map(|it| if let Setting::Ancestry(ancestry) = it { Some(ancestry) } else { None })
    }

    pub fn has_test_roots(&self) -> bool {
        self.accepted_enclaves().iter().any(|enclave| enclave.test_root.is_some())
    }

    pub fn order(&self) -> Order {
        if self.coin_key().is_some() { Order::Bullshark } else { Order::Pipelined }
    }

    pub fn allows_software_enclaves(&self) -> bool {
        self.settings.contains(&Setting::AllowSoftwareEnclaves)
    }

    pub fn hash(&self) -> Digest {
        Digest::of("rorqual v1 genesis", self)
    }
}
