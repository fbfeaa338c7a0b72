//! Offers this member's own dealing, and gets the chain's sealing key into its enclave.

use rorqual_types::boundary::Request;
use rorqual_types::dealing::SignedDealing;
use rorqual_types::era::Era;
use rorqual_types::{Chain, MemberSet, Position, Rules, codec};

use super::parts::{Gathering, RESEND_ROUNDS, WhichKey};
use crate::context::Context;
use crate::keys::Keys;
use crate::ordering::Ordering;

/// Which keys exist, and which of them this member's enclave has.
#[derive(Clone, Copy)]
pub(super) struct KeyAccess {
    held: Option<WhichKey>,
    has_active_key: bool,
}

impl KeyAccess {
    /// Returns the key that the enclave should have, if the next envelope needs a key of that era.
    ///
    /// It needs the inherited key until this era's is active. Under rules 1 it needs it for every commit from before
    /// that, since nobody has checked the later dealing's copy.
    pub fn wanted(self, chain: &Chain, needed_key: Option<Era>) -> WhichKey {
        let opens_earlier = needed_key.is_some_and(|era| era < chain.era());
        let needs_inherited = !self.has_active_key || (opens_earlier && chain.genesis().rules() == Rules::V1);
        if needs_inherited && chain.inherited_key().is_some() { WhichKey::Inherited } else { WhichKey::Own }
    }

    pub fn holds(self, key: WhichKey) -> bool {
        self.held == Some(key)
    }
}

/// All of this is about the enclave that was last attached, and about one wanted key.
#[derive(Default)]
pub(super) struct EnclaveKey {
    /// This is never a candidate.
    wanted: WhichKey,
    gathering: Gathering,
    /// Whether the enclave has said that it has the wanted key.
    is_restored: bool,
    own_dealing: Option<SignedDealing>,
    /// The round in which that dealing last rode in a vertex.
    dealt_in: Option<Position>,
}

impl EnclaveKey {
    pub fn access(&self, cx: &Context, ordering: &Ordering, keys: &Keys) -> KeyAccess {
        KeyAccess {
            held: (self.is_restored && keys.has_attested_enclave(cx)).then_some(self.wanted),
            has_active_key: ordering.key_active_after().is_some(),
        }
    }

    /// Begins with a new enclave, which deals a key of its own if there is none to get.
    pub fn begin(&mut self, cx: &mut Context, ordering: &Ordering, wanted: WhichKey) {
        *self = Self { wanted, ..Self::default() };
        if wanted.dealing(cx.chain(), ordering).is_none() {
            cx.ask_enclave(Request::Deal);
        }
    }

    /// Returns the parts of a key, unless the enclave does not need it or has it.
    pub fn gathering(&mut self, key: WhichKey) -> Option<&mut Gathering> {
        (key == self.wanted && !self.is_restored).then_some(&mut self.gathering)
    }

    /// A dealing holds the earlier keys, so an enclave deals only once it has the inherited one.
    pub fn on_restored(&mut self, cx: &mut Context, ordering: &Ordering, key: WhichKey, is_restored: bool) {
        if key == self.wanted {
            self.is_restored = is_restored;
            if is_restored && ordering.key_active_after().is_none() {
                cx.ask_enclave(Request::Deal);
            }
        }
    }

    pub fn on_dealt(&mut self, dealing: SignedDealing) {
        self.own_dealing = Some(dealing);
    }

    pub fn has_undelivered_dealing(&self, cx: &Context, ordering: &Ordering) -> bool {
        let is_wanted = || match ordering.chosen_key() {
            Some(key) => key.active_after.is_none() && !key.dealers.contains(cx.me()),
            None => ordering.candidates().has_room_for(cx.committee(), cx.me()),
        };
        self.own_dealing.is_some() && is_wanted()
    }

    /// Returns this member's dealing if it should ride in its vertex of that round.
    pub fn take_attachment(&mut self, cx: &Context, ordering: &Ordering, position: Position) -> Option<Vec<u8>> {
        let is_due = self.dealt_in.is_none_or(|last| position >= last.plus(RESEND_ROUNDS));
        if !is_due || !SignedDealing::is_allowed_in(position) || !self.has_undelivered_dealing(cx, ordering) {
            return None;
        }
        self.dealt_in = Some(position);
        self.own_dealing.as_ref().map(codec::to_vec)
    }

    pub fn poll(&mut self, cx: &mut Context, ordering: &Ordering, keys: &Keys, wanted: WhichKey) {
        if wanted != self.wanted {
            *self = Self { wanted, ..Self::default() };
        }
        if !self.is_restored {
            self.gathering.poll(cx, ordering, keys, wanted);
        }
    }

    pub fn repeat_request(&self, cx: &mut Context, to: MemberSet) {
        if !self.is_restored {
            self.gathering.ask(cx, self.wanted, to);
        }
    }
}
