//! Signs where this member's log ends, and gathers n−f signatures on that.
//!
//! Frozen members sign no vertices, so logs grow only as far as the existing ones decide. Every correct member levels
//! with every other, so in the end all sign the same.

use rorqual_types::commit::Certificate;
use rorqual_types::crypto::Signature;
use rorqual_types::{MemberId, MemberSet, Position};

use super::signatures::Signatures;
use crate::context::Context;
use crate::plan::{End, Ending};
use crate::{Branch, Message};

pub(crate) struct Ends {
    /// The latest ending that this process has signed. The log only grows, so no record of it is needed.
    own: Option<(Ending, End)>,
    /// Whether that ending has been returned with a certificate.
    is_taken: bool,
    /// Each member's signature on the longest log that it has signed.
    signatures: Signatures<End>,
}

impl Ends {
    pub(super) fn new(size: usize) -> Self {
        Self { own: None, is_taken: false, signatures: Signatures::new(size) }
    }

    pub(super) fn signed_output(&self) -> Option<Position> {
        self.own.as_ref().map(|(_, end)| end.output)
    }

    /// The signature leaves once the log is stored, so f+1 correct members can serve any log that gets a quorum.
    pub(super) fn sign(&mut self, cx: &mut Context, ending: Ending) {
        let end = ending.end();
        if self.own.replace((ending, end)).is_some() {
            cx.took(Branch::EndedAgain);
        }
        self.is_taken = false;
        self.signatures.sign(cx, end);
        self.repeat(cx, cx.others());
    }

    pub(super) fn repeat(&self, cx: &mut Context, to: MemberSet) {
        if let Some((end, signature)) = self.signatures.of(cx.me()) {
            cx.send_once_stored(to, Message::End(end, signature));
        }
    }

    pub fn on_end(&mut self, from: MemberId, end: End, signature: Signature) {
        self.signatures.keep_highest(from, end, signature, |end| end.output);
    }

    /// Returns this member's ending with its certificate, once, as soon as a quorum has signed it.
    pub(super) fn take_certified(&mut self, cx: &Context) -> Option<(Ending, Certificate<End>)> {
        let (ending, end) = self.own.as_ref().filter(|_| !self.is_taken)?;
        let certificate = self.signatures.certificate(cx.committee(), *end)?;
        self.is_taken = true;
        Some((ending.clone(), certificate))
    }
}
