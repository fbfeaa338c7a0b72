//! The enclave that this member is attached to, and the evidence that it has given for its key.

use std::collections::BTreeMap;

use rorqual_types::Term;
use rorqual_types::boundary::{Mode, Platform, Request};
use rorqual_types::crypto::Identity;

use crate::context::Context;

/// Hardware's evidence and its collateral expire, and the operator may be fixing them. So while a key is not
/// certified, both are made anew this often.
const FRESH_EVIDENCE_US: u64 = 10_000_000;

pub(crate) struct OwnEnclave {
    platform: Platform,
    identity: Identity,
    /// The evidence for each term that the enclave has been asked about. It is `None` until the first answer.
    evidence: BTreeMap<Term, Option<Vec<u8>>>,
    /// When hardware's evidence next counts as stale.
    stale_at_us: u64,
}

impl OwnEnclave {
    pub(super) fn new(platform: Platform, identity: Identity) -> Self {
        Self { platform, identity, evidence: BTreeMap::new(), stale_at_us: 0 }
    }

    pub fn platform(&self) -> Platform {
        self.platform
    }

    pub fn identity(&self) -> Identity {
        self.identity
    }

    pub(super) fn mode(&self) -> Mode {
        Mode::Enclave { platform: self.platform, identity: self.identity }
    }

    pub(super) fn evidence(&self, term: Term) -> Option<&Vec<u8>> {
        self.evidence.get(&term)?.as_ref()
    }

    /// Asks for the evidence for these terms, where it is missing or stale.
    pub(super) fn ask_for_evidence(&mut self, cx: &mut Context, terms: &[Term]) {
        let is_stale = !terms.is_empty() && self.platform != Platform::Software && self.stale_at_us <= cx.now_us();
        if is_stale {
            self.stale_at_us = cx.now_us() + FRESH_EVIDENCE_US;
        }
        for &term in terms {
            if is_stale || !self.evidence.contains_key(&term) {
                self.evidence.entry(term).or_default();
                cx.ask_enclave(Request::Attest { term });
            }
        }
    }

    /// Returns false if the evidence is not wanted.
    pub(super) fn keep_evidence(&mut self, term: Term, evidence: Vec<u8>) -> bool {
        self.evidence.get_mut(&term).map(|asked| *asked = Some(evidence)).is_some()
    }

    pub(super) fn forget_evidence_before(&mut self, term: Term) {
        self.evidence.retain(|attested, _| *attested >= term);
    }
}
