//! Sealing: gets the chain's sealing key into this member's enclave, and opens the envelopes of certified commits.
//!
//! Enclaves deal keys and hosts approve them, both as attachments to vertices, and the order then picks one. The
//! enclave gets that key from the hosts' parts (`enclave_key.rs`) and opens each commit (`opener.rs`). A member whose
//! enclave cannot takes the opening from its peers (`peer_openings.rs`). Last, f+1 members sign each opening, so that
//! one node can prove it to a reader (`opening_proofs.rs`).

mod approvals;
mod enclave_key;
mod opener;
mod opening_proofs;
mod parts;
mod peer_openings;
#[cfg(test)]
mod tests;

use std::ops::Range;
use std::sync::Arc;

use rorqual_types::dealing::SignedDealing;
use rorqual_types::envelope::Plaintexts;
use rorqual_types::{Digest, MemberId, MemberSet, Position, Term};

use approvals::Approvals;
use enclave_key::EnclaveKey;
pub(crate) use opener::MAX_LAG_COMMITS;
use opener::Opener;
use opening_proofs::OpeningProofs;
pub(crate) use parts::{WhichKey, on_part_request};
use peer_openings::PeerOpenings;

use crate::context::Context;
use crate::keys::Keys;
use crate::opening_proof::{Opening, Voucher};
use crate::ordering::Ordering;
use crate::record::Fact;
use crate::{Ledger, Scan};

pub(crate) struct Sealing {
    key: EnclaveKey,
    approvals: Approvals,
    opener: Opener,
    peer_openings: PeerOpenings,
    proofs: OpeningProofs,
}

/// These say how far the log is opened.
impl Sealing {
    pub fn new(size: usize) -> Self {
        Self {
            key: EnclaveKey::default(),
            approvals: Approvals::default(),
            opener: Opener::default(),
            peer_openings: PeerOpenings::default(),
            proofs: OpeningProofs::new(size),
        }
    }

    /// Returns how many commits clients may see. The log is shown only up to the first commit that is not opened.
    pub fn opened_commits(&self, ledger: &Ledger) -> u64 {
        self.opener.opened_commits(ledger)
    }

    /// Returns how many commits have every proof of an opening that they will get.
    pub fn proved_commits(&self) -> u64 {
        self.proofs.proved_commits()
    }

    /// Tells whether this member's enclave has the key for the first unopened envelope.
    pub fn can_unseal(&self, cx: &Context, ordering: &Ordering, keys: &Keys) -> bool {
        self.opener.can_unseal(cx, self.key.access(cx, ordering, keys))
    }

    /// Returns what a snapshot must repeat of this part.
    pub fn facts(&self) -> [Fact; 2] {
        [Fact::Unopened(self.opener.unopened()), Fact::ProvedOpenings(self.proved_commits())]
    }

    /// Takes on a stored fact of a kind that [`Self::facts`] returns.
    pub fn restore(&mut self, fact: Fact) {
        match fact {
            Fact::Unopened(commits) => self.opener.restore(commits),
            Fact::ProvedOpenings(commits) => self.proofs.restore(commits),
            _ => debug_assert!(false, "a fact of another part"),
        }
    }

    /// Notes that all openings so far were made before this start.
    pub fn resume(&mut self, ledger: &Ledger, certified_commits: u64) {
        self.proofs.resume(self.opened_commits(ledger).min(certified_commits));
    }
}

/// These get a key dealt, approved and into the enclave.
impl Sealing {
    /// Begins again for an enclave that has just been attached, and may know nothing.
    pub fn on_enclave_attached(&mut self, cx: &mut Context, ordering: &Ordering, keys: &Keys) {
        let wanted = self.opener.wanted_key(cx, self.key.access(cx, ordering, keys));
        self.key.begin(cx, ordering, wanted);
        self.approvals.forget_checks();
        self.opener.restart(cx);
    }

    pub fn on_dealt(&mut self, dealing: SignedDealing) {
        self.key.on_dealt(dealing);
    }

    pub fn on_checked(&mut self, cx: &mut Context, ordering: &Ordering, dealing: Digest, is_valid: bool) {
        self.approvals.on_checked(cx, ordering.candidates(), dealing, is_valid);
    }

    pub fn on_restored(&mut self, cx: &mut Context, ordering: &Ordering, key: WhichKey, is_restored: bool) {
        self.key.on_restored(cx, ordering, key, is_restored);
    }

    /// Takes a host's part of a key, which is masked for this member's enclave of that term.
    pub fn on_part(&mut self, cx: &Context, keys: &Keys, from: MemberId, term: Term, key: WhichKey, masked: Vec<u8>) {
        let gathering = match key {
            WhichKey::Candidate(dealer) => self.approvals.gathering(dealer),
            WhichKey::Own | WhichKey::Inherited => self.key.gathering(key),
        };
        if let Some(gathering) = gathering.filter(|_| keys.has_certified_key(cx, term)) {
            gathering.add(from, masked);
        }
    }

    /// Tells whether this member has a dealing or an approval that the order has not delivered yet.
    pub fn has_undelivered_attachment(&self, cx: &Context, ordering: &Ordering) -> bool {
        self.key.has_undelivered_dealing(cx, ordering) || self.approvals.has_undelivered(cx, ordering.candidates())
    }

    /// Returns the dealing or the approvals that should ride in this member's vertex of that round.
    pub fn take_attachment(&mut self, cx: &Context, ordering: &Ordering, position: Position) -> Option<Vec<u8>> {
        let dealing = self.key.take_attachment(cx, ordering, position);
        dealing.or_else(|| self.approvals.take_attachment(cx, ordering.candidates(), position))
    }
}

/// These open commits, and prove the openings.
impl Sealing {
    /// Notes that a commit may hold envelopes. This comes before the commit is stored, so that no crash leaves it
    /// looking opened.
    pub fn note_envelopes(&mut self, cx: &mut Context, commit: u64) {
        self.opener.note_envelopes(cx, commit);
    }

    pub fn on_scanned(&mut self, cx: &mut Context, ordering: &Ordering, keys: &Keys, scan: Scan) {
        self.opener.on_scanned(cx, self.key.access(cx, ordering, keys), scan);
    }

    pub fn on_unsealed(&mut self, cx: &mut Context, batch: Digest, plaintexts: &Plaintexts) {
        self.opener.on_unsealed(cx, batch, plaintexts);
    }

    pub fn on_unseal_refused(&mut self, cx: &Context) {
        self.opener.on_refused(cx);
    }

    pub fn on_openings_request(&mut self, from: MemberId, first_commit: u64) {
        self.peer_openings.on_request(from, first_commit);
    }

    pub fn on_openings(&mut self, from: MemberId, first_kept: u64, openings: Vec<Arc<Opening>>) {
        if !self.opener.unopened().is_empty() {
            self.peer_openings.on_answer(from, first_kept, openings);
        }
    }

    pub fn on_vouchers_request(&mut self, from: MemberId, first_commit: u64) {
        self.proofs.on_request(from, first_commit);
    }

    pub fn on_vouchers(&mut self, cx: &Context, from: MemberId, commits: Range<u64>, vouchers: &[Voucher]) {
        self.proofs.on_vouchers(cx, from, commits, vouchers);
    }

    /// Gathers the key that the enclave needs, checks the dealings that wait for approvals, and opens what it can.
    pub fn poll(&mut self, cx: &mut Context, ordering: &Ordering, keys: &Keys, certified_commits: u64) {
        let wanted = self.opener.wanted_key(cx, self.key.access(cx, ordering, keys));
        self.key.poll(cx, ordering, keys, wanted);
        let access = self.key.access(cx, ordering, keys);
        self.approvals.poll(cx, ordering, keys, access.holds(wanted));
        self.opener.poll(cx, ordering, access, &self.peer_openings, certified_commits);

        let unopened = self.opener.unopened();
        let is_unable = !unopened.is_empty() && !self.opener.can_unseal(cx, access);
        // Without any key every envelope is void, and no peer need be asked.
        let has_key =
            ordering.chosen_key().is_some() || cx.chain().inherited_key().is_some() || self.opener.needs_key();
        self.peer_openings.ask(cx, unopened, is_unable, has_key);
        self.peer_openings.answer(cx, self.opened_commits(ordering.ledger()));
    }

    /// Signs the new openings, and stores a proof for each that f+1 members have signed.
    pub fn poll_proofs(&mut self, cx: &mut Context, ledger: &Ledger, certified_commits: u64) {
        self.proofs.add_own(self.opener.take_vouchers());
        // An index that is not certified can go to another commit, so nothing is said of it.
        self.proofs.poll(cx, self.opened_commits(ledger).min(certified_commits));
    }

    /// Asks these peers again for whatever is still missing.
    pub fn repeat_requests(&mut self, cx: &mut Context, ordering: &Ordering, keys: &Keys, to: MemberSet) {
        self.key.repeat_request(cx, to);
        self.approvals.repeat_requests(cx, to);
        if !self.can_unseal(cx, ordering, keys) {
            self.peer_openings.repeat_request(cx, self.opener.unopened(), to);
        }
        self.proofs.ask(cx, to);
    }
}
