//! How one committee hands the log to the next. `docs/changes.md` gives the argument.

pub use crate::ancestry::{Ancestry, EarlierEra, Era};
use crate::change::{ChangeError, check_key_holders, check_parameters};
use crate::commit::{Certificate, Tip};
pub use crate::data::era::{Closing, EraKey, Resumption, Succession, no_commit};
use crate::{Chain, Digest, Setting};

impl Chain {
    /// Returns the next era, if this one's members have agreed to `succession`.
    pub fn follow(&self, succession: Succession) -> Result<Self, ChangeError> {
        succession.verify(self)?;
        let closing = &succession.closing;
        let (mut earlier, inherited) =
            self.genesis().ancestry().map(|it| (it.earlier.clone(), it.inherited)).unwrap_or_default();
        earlier.push(EarlierEra { hash: self.hash(), has_key: closing.key.is_some() });
        let mut inherited = closing.key.as_ref().map(|key| key.dealing.digest()).or(inherited);
        if closing.parameters.void_from().is_some() {
            earlier.iter_mut().for_each(|era| era.has_key = false);
            inherited = None;
        }
        let beginning = Digest::of("rorqual v1 beginning", &(closing.digest(), succession.tip()));
        let mut genesis = closing.parameters.clone();
        genesis.set(Setting::Ancestry(Ancestry { earlier, inherited, beginning }));
        Ok(self.successor(genesis, succession)?)
    }
}

impl Closing {
    /// Checks that its parameters may follow this era, and leave the sealing key with enough holders.
    pub fn check(&self, chain: &Chain) -> Result<(), ChangeError> {
        check_parameters(chain, &self.parameters)?;
        check_key_holders(chain, &self.parameters, self.key.is_some())
    }
}

impl Succession {
    /// Returns whether it names a certified commit with which this era can end.
    pub fn ends_certified(&self, chain: &Chain) -> bool {
        let tip = self.tip();
        let is_certified = match self.last_commit() {
            Some(_) => self.certificate.certifies(chain),
            None => tip == Tip::genesis(chain) && self.certificate.signatures.is_empty(),
        };
        self.certificate.statement == tip && tip.commits >= chain.first_commit() && is_certified
    }

    fn verify(&self, chain: &Chain) -> Result<(), ChangeError> {
        self.closing.check(chain)?;
        if self.closing.parameters.void_from().is_some_and(|from| !self.is_resumed() || from > self.tip().commits) {
            return Err(ChangeError::DropsKey);
        }
        let is_agreed = if self.is_resumed() {
            Certificate { statement: self.resumption(), signatures: self.resumed_by.clone() }.verify(chain)
        } else {
            self.last.index >= chain.first_commit() && self.last.next_committee == self.closing.digest()
        };
        (is_agreed && self.ends_certified(chain)).then_some(()).ok_or(ChangeError::NoQuorum)
    }
}
