//! Eras: an era is the time of one committee, and ends with a certified commit.
//!
//! That commit usually holds a change of members. After a halt, operators sign a resumption instead.

mod resumption;
mod rewind;
#[cfg(test)]
mod tests;

use std::ops::Range;
use std::sync::Arc;

use rorqual_types::Chain;
use rorqual_types::change::{Change, ChangeError, check_key_holders};
use rorqual_types::era::{Closing, Succession};

pub use resumption::ResumptionError;
pub(crate) use resumption::{StoredLog, first_plaintext_from};
pub(crate) use rewind::{Rewind, transactions_to_promise_again};

use crate::context::Context;
use crate::finality::Finality;
use crate::ordering::Ordering;
use crate::record::Fact;
use crate::{Action, Ledger};

#[derive(Default)]
pub(crate) struct EraEnd {
    /// What the next era begins with. It is stored before the commit that ends this one.
    closing: Option<Arc<Closing>>,
    /// Whether the driver has been told that the era is over. It is told once.
    is_announced: bool,
    /// The commits that clients may have seen, and that were taken back when this era began.
    taken_back: Option<Range<u64>>,
}

impl EraEnd {
    /// Returns what a snapshot must repeat of this part.
    pub fn facts(&self, chain: &Chain) -> impl Iterator<Item = Fact> {
        let taken_back = self.taken_back().map(|commits| Fact::TookBack { era: chain.era(), commits });
        self.closing.clone().map(Fact::Closing).into_iter().chain(taken_back)
    }

    pub fn closing(&self) -> Option<&Closing> {
        self.closing.as_deref()
    }

    pub fn note_taken_back(&mut self, cx: &mut Context, commits: Range<u64>) {
        if !commits.is_empty() {
            cx.remember(Fact::TookBack { era: cx.chain().era(), commits: commits.clone() });
            self.restore_taken_back(commits);
        }
    }

    pub fn restore_taken_back(&mut self, commits: Range<u64>) {
        self.taken_back = Some(commits);
    }

    pub fn taken_back(&self) -> Option<Range<u64>> {
        self.taken_back.clone()
    }

    pub fn restore(&mut self, closing: Arc<Closing>) {
        self.closing = Some(closing);
    }

    /// Notes that the commit which is stored next ends the era.
    pub fn close(&mut self, cx: &mut Context, closing: Closing) {
        cx.remember(Fact::Closing(Arc::clone(self.closing.insert(Arc::new(closing)))));
    }

    /// Hands the driver the proof that the era is over, once its last commit is certified.
    pub fn poll(&mut self, cx: &mut Context, ledger: &Ledger, finality: &Finality) {
        if let Some(closing) = self.closing.as_deref().filter(|_| !self.is_announced && ledger.is_closed())
            && let Some(last) = ledger.last()
            && let Some(certificate) = finality.certificates.latest().filter(|it| it.statement == last.tip())
        {
            let succession =
                Succession { closing: closing.clone(), last, certificate: certificate.clone(), resumed_by: Vec::new() };
            cx.act_once_stored(Action::Succession(Arc::new(succession)));
            self.is_announced = true;
        }
    }
}

/// Stores the certificate that ended the last era, once the log has reached that point.
pub(crate) fn certify_start(cx: &mut Context, ledger: &Ledger, finality: &mut Finality) {
    if let Some(Succession { certificate, .. }) = cx.chain().succession()
        && certificate.statement == ledger.tip()
        && certificate.statement.commits > finality.certified_commits()
    {
        let certificate = certificate.clone();
        finality.certificates.certify(cx, certificate);
    }
}

/// Checks a client's transaction that has the marker of a change, since peers drop the link on a vertex with an invalid
/// one. A change that names an earlier era is an ordinary transaction by now.
pub(crate) fn check_change(chain: &Chain, ordering: &Ordering, transaction: &[u8]) -> Result<(), ChangeError> {
    if chain.eras().skip(1).any(|earlier| Change::names(earlier, transaction)) {
        return Ok(());
    }
    check_key_holders(chain, &Change::check(chain, transaction)?.statement, ordering.key_active_after().is_some())
}
