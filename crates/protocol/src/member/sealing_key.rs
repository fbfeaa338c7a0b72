//! Offering this member's dealing, and getting the chain's sealing key into its enclave.

use rorqual_types::boundary::Request;
use rorqual_types::dealing::SignedDealing;
use rorqual_types::{Position, Rules, codec};

use super::Member;
use super::parts::{Gathering, WhichKey};
use crate::Action;

/// A dealing or an approval rides again after this many rounds, in case its vertex has been collected.
pub(super) const RESEND_ROUNDS: u64 = 32;

/// All of it is about the enclave that was last opened.
#[derive(Default)]
pub(super) struct KeyHolding {
    wanted: WhichKey,
    own_dealing: Option<SignedDealing>,
    dealt_in: Option<Position>,
    gathering: Gathering,
    is_restored: bool,
}

impl KeyHolding {
    pub fn gathering(&mut self, key: WhichKey) -> Option<&mut Gathering> {
        (key == self.wanted && !self.is_restored).then_some(&mut self.gathering)
    }
}

impl Member {
    /// An enclave needs the inherited key until this era's is active. Under rules 1 it needs it for every commit from
    /// before that, since nobody has checked the later dealing's copy.
    fn wanted_key(&self) -> WhichKey {
        let chain = &self.config.chain;
        let opens_earlier = self.opener.needed_key.is_some_and(|era| era < chain.era());
        let needs_inherited =
            self.dealing(WhichKey::Own).is_none() || (opens_earlier && chain.genesis().rules() == Rules::V1);
        if needs_inherited && chain.inherited_key().is_some() { WhichKey::Inherited } else { WhichKey::Own }
    }

    pub(super) fn holds_wanted_key(&self) -> bool {
        self.setup.enclave.is_some() && self.key_holding.is_restored && self.key_holding.wanted == self.wanted_key()
    }

    pub(super) fn begin_holding_key(&mut self) {
        self.key_holding = KeyHolding { wanted: self.wanted_key(), ..KeyHolding::default() };
        self.approvals.forget_checks();
        if self.dealing(self.key_holding.wanted).is_none() {
            self.step.actions.push(Action::Enclave(Request::Deal));
        }
    }

    pub(super) fn on_restored(&mut self, key: WhichKey, is_restored: bool) {
        if key == self.key_holding.wanted {
            self.key_holding.is_restored = is_restored;
            if is_restored && self.dealing(WhichKey::Own).is_none() {
                self.step.actions.push(Action::Enclave(Request::Deal));
            }
        }
    }

    pub(super) fn on_dealt(&mut self, signed: SignedDealing) {
        self.key_holding.own_dealing = Some(signed);
    }

    pub(super) fn has_dealing_to_deliver(&self) -> bool {
        let me = self.config.me;
        let is_wanted = || match self.orderer.sealing() {
            Some(sealing) => sealing.active_after.is_none() && !sealing.dealers.contains(me),
            None => self.orderer.candidates().has_room_for(self.config.committee(), me),
        };
        self.key_holding.own_dealing.is_some() && is_wanted()
    }

    /// For this member's vertex in that round.
    pub(super) fn dealing_to_attach(&mut self, position: Position) -> Option<Vec<u8>> {
        let is_due = self.key_holding.dealt_in.is_none_or(|last| position >= last.plus(RESEND_ROUNDS));
        if !is_due || !SignedDealing::may_ride_in(position) || !self.has_dealing_to_deliver() {
            return None;
        }
        self.key_holding.dealt_in = Some(position);
        self.key_holding.own_dealing.as_ref().map(codec::to_vec)
    }

    pub(super) fn poll_sealing_key(&mut self) {
        let key = self.wanted_key();
        if key != self.key_holding.wanted {
            self.key_holding = KeyHolding { wanted: key, ..KeyHolding::default() };
        }
        if !self.key_holding.is_restored {
            self.gather(key);
        }
    }
}
