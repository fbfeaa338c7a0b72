//! Keeps one signed statement of a kind from each member, and finds a quorum among them.

use rorqual_types::commit::Certificate;
use rorqual_types::crypto::{Signature, Statement};
use rorqual_types::{Committee, MemberId, MemberSet};

use crate::context::Context;

pub(super) struct Signatures<S>(Vec<Option<(S, Signature)>>);

impl<S: Statement + Copy + PartialEq> Signatures<S> {
    pub fn new(size: usize) -> Self {
        Self(vec![None; size])
    }

    pub fn of(&self, member: MemberId) -> Option<(S, Signature)> {
        self.0[member.index()]
    }

    /// Keeps a statement unless its signer's last one has a higher rank, since messages can pass one another.
    pub fn keep_highest<R: Ord>(&mut self, from: MemberId, statement: S, signature: Signature, rank: impl Fn(&S) -> R) {
        if self.of(from).is_none_or(|(known, _)| rank(&known) <= rank(&statement)) {
            self.0[from.index()] = Some((statement, signature));
        }
    }

    /// Keeps this member's own signature, in place of any on another statement.
    pub fn sign(&mut self, cx: &Context, statement: S) {
        if self.of(cx.me()).is_none_or(|(known, _)| known != statement) {
            self.0[cx.me().index()] = Some((statement, cx.config().sign(&statement)));
        }
    }

    pub fn signers(&self, committee: &Committee, statement: S) -> MemberSet {
        committee.everyone().filter(|member| self.of(member).is_some_and(|(signed, _)| signed == statement))
    }

    /// Returns a statement's certificate, if a quorum has signed it.
    pub fn certificate(&self, committee: &Committee, statement: S) -> Option<Certificate<S>> {
        let signers = Some(self.signers(committee, statement)).filter(|signers| committee.is_quorum(*signers))?;
        let signatures = signers.iter().filter_map(|signer| Some((signer, self.of(signer)?.1))).collect();
        Some(Certificate { statement, signatures })
    }
}
