//! The certified key of each member and term, and the Echoes that lead up to one.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use rorqual_types::boundary::KeyClaim;
use rorqual_types::commit::Certificate;
use rorqual_types::{Committee, MemberId, Term};

use crate::message::Echo;

#[derive(Default)]
pub(super) struct KeyCertificates {
    /// Each holds n−f Echoes, so there can be only one for a term and an owner.
    certified: BTreeMap<(Term, MemberId), Arc<Certificate<KeyClaim>>>,
    /// The Echoes for keys that have no certificate yet, with at most one from each signer.
    echoes: BTreeMap<(Term, MemberId), Vec<Echo>>,
    /// The keys that were certified and have not been reported to the member yet.
    new: VecDeque<(Term, MemberId)>,
}

fn term_and_owner(claim: &KeyClaim) -> (Term, MemberId) {
    (claim.term, claim.member)
}

impl KeyCertificates {
    pub fn unproved_items(&self) -> usize {
        self.echoes.len()
    }

    pub fn get(&self, term: Term, member: MemberId) -> Option<&Arc<Certificate<KeyClaim>>> {
        self.certified.get(&(term, member))
    }

    pub fn iter(&self) -> impl Iterator<Item = &Arc<Certificate<KeyClaim>>> {
        self.certified.values()
    }

    /// Returns a certificate if this Echo completes one.
    pub fn count(&mut self, committee: &Committee, echo: Echo) -> Option<Certificate<KeyClaim>> {
        let key = term_and_owner(&echo.claim);
        if self.certified.contains_key(&key) {
            return None;
        }
        let echoes = self.echoes.entry(key).or_default();
        if echoes.iter().all(|counted| counted.signer != echo.signer) {
            echoes.push(echo);
        }
        let agreeing = || echoes.iter().filter(|counted| counted.claim == echo.claim);
        committee.is_quorum(agreeing().map(|counted| counted.signer).collect()).then(|| {
            let signatures = agreeing().map(|counted| (counted.signer, counted.signature)).collect();
            Certificate { statement: echo.claim, signatures }
        })
    }

    pub fn insert(&mut self, certificate: Arc<Certificate<KeyClaim>>) {
        let key = term_and_owner(&certificate.statement);
        self.echoes.remove(&key);
        let replaced = self.certified.insert(key, certificate);
        debug_assert!(replaced.is_none(), "a certified key was replaced");
        self.new.push_back(key);
    }

    pub fn restore(&mut self, certificate: Arc<Certificate<KeyClaim>>) {
        self.certified.insert(term_and_owner(&certificate.statement), certificate);
    }

    pub fn take_new(&mut self) -> Option<(Term, MemberId)> {
        self.new.pop_front()
    }

    pub fn forget_echoes_before(&mut self, term: Term) {
        self.echoes.retain(|(echoed, _), _| *echoed >= term);
    }

    pub fn forget_before(&mut self, term: Term) {
        while let Some(entry) = self.certified.first_entry().filter(|entry| entry.key().0 < term) {
            entry.remove();
        }
    }
}
