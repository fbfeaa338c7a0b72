//! Signs the plan that is decided, and gathers the signatures that prove the next era to anyone.

use std::sync::Arc;

use rorqual_types::commit::Tip;
use rorqual_types::crypto::Signature;
use rorqual_types::era::{Resumption, Succession};
use rorqual_types::{MemberId, MemberSet};

use super::signatures::Signatures;
use crate::context::Context;
use crate::plan::CertifiedPlan;
use crate::switch::switched_off;
use crate::{Action, Branch, Message};

pub(crate) struct Resuming {
    /// What the decision leads to, without signatures. It is set when this process has signed.
    succession: Option<(Succession, Resumption)>,
    /// A member has signed in both of these or in neither.
    resumptions: Signatures<Resumption>,
    tips: Signatures<Tip>,
    /// Whether the driver has been told that the era is over. It is told once.
    is_announced: bool,
}

impl Resuming {
    pub(super) fn new(size: usize) -> Self {
        Self { succession: None, resumptions: Signatures::new(size), tips: Signatures::new(size), is_announced: false }
    }

    pub fn on_resumed(&mut self, from: MemberId, resumption: Resumption, signature: Signature, on_tip: Signature) {
        self.resumptions.keep_highest(from, resumption, signature, |_| ());
        self.tips.keep_highest(from, resumption.tip, on_tip, |_| ());
    }

    /// A member signs even if it lacks the log. f+1 correct members hold that, and it fetches it in the next era.
    pub(super) fn poll(&mut self, cx: &mut Context, decision: &Arc<CertifiedPlan>) {
        if self.succession.is_none() {
            let succession = decision.plan.succession();
            let resumption = succession.resumption();
            self.resumptions.sign(cx, resumption);
            self.tips.sign(cx, resumption.tip);
            self.succession = Some((succession, resumption));
            self.repeat(cx, decision, cx.others());
        }
        let Some((unsigned, resumption)) = self.succession.as_ref().filter(|_| !self.is_announced) else { return };
        let Some(resumed) = self.resumptions.certificate(cx.committee(), *resumption) else { return };
        let Some(certified) = self.tips.certificate(cx.committee(), resumption.tip) else { return };

        let mut succession = unsigned.clone();
        match cx.chain().succession() {
            _ if resumption.tip.commits > cx.chain().first_commit() => succession.certificate = certified,
            // This era has no commit, and only the members of an earlier one can certify theirs.
            Some(began) => succession.certificate = began.certificate.clone(),
            None => {}
        }
        if succession.is_recovery() {
            succession.resumed_by = resumed.signatures;
        }
        cx.took(match resumption.tip.commits {
            0 => Branch::RecoveredWithEmptyLog,
            _ if succession.is_recovery() => Branch::Recovered,
            _ => Branch::RecoveredIntoChange,
        });
        cx.notice(format!("the members have agreed to go on after {} commits", resumption.tip.commits));
        cx.act_once_stored(Action::Succession(Arc::new(succession)));
        self.is_announced = true;
    }

    /// Sends this member's signatures, and the decision to those peers that have not signed it.
    pub(super) fn repeat(&self, cx: &mut Context, decision: &Arc<CertifiedPlan>, to: MemberSet) {
        let Some(((resumption, signature), (_, on_tip))) = self.resumptions.of(cx.me()).zip(self.tips.of(cx.me()))
        else {
            return;
        };
        cx.send_once_stored(to, Message::Resumed { resumption, signature, on_tip });
        let undecided = to - self.resumptions.signers(cx.committee(), resumption);
        if !switched_off!(cx.switch(), AgreeOnOneEnd) {
            cx.send_once_stored(undecided, Message::Decision(Arc::clone(decision)));
        }
    }
}
