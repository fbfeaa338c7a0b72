//! Gathers f+1 vouchers for each opening and stores them, so that any one node can prove the opening to a reader.
//!
//! A member sends its voucher to all as it opens a commit. What a restart or a lost message leaves missing is signed
//! again from the store, by this member and by the peers that it asks.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use rorqual_types::{MemberId, MemberSet};

use super::Member;
use crate::opening_proof::{MAX_VOUCHERS, OpeningProof, Voucher};
use crate::task::{Task, Work};
use crate::{Action, Branch, Message, Record};

/// Vouchers are kept for this many commits from the first unproved one. Later ones are asked for again.
const WINDOW_COMMITS: u64 = 1024;
/// A task may be dropped, so it is begun again after this many Δ.
const PATIENCE_DELTAS: u64 = 5;
/// Once a quorum has answered in vain, the other peers are given this many heartbeats.
const LAST_CALL_HEARTBEATS: u64 = 3;
/// A request, the peer's pause between answers, and the answer take this many Δ at most.
const ANSWER_DELTAS: u64 = 3;

pub(super) struct OpeningProofs {
    /// Each opening below this commit has its proof stored, or can get none.
    pub next: u64,
    /// By member: all of its vouchers from `next` up to this commit have arrived.
    covered: Vec<u64>,
    /// By commit, within the window.
    vouchers: BTreeMap<u64, BTreeMap<MemberId, Voucher>>,
    /// This member's own, for the commits from `signed_until` on.
    unsent: Vec<Voucher>,
    signed_until: u64,
    /// The end of the range that the peers were last sent.
    sent_until: u64,
    /// Below this commit its own vouchers came from the store, so the peers' will not come unasked.
    scanned_until: u64,
    scan_again_us: u64,
    asked_from: Option<u64>,
    /// Until when the peers that have not answered are waited for, and for the openings below which commit.
    last_call: Option<(u64, u64)>,
    /// The first commit that each peer has asked for and not been sent.
    requests: BTreeMap<MemberId, u64>,
    /// By peer. An answer is small and dear to make, so no full link would slow a flood of requests.
    answer_again_us: Vec<u64>,
}

impl OpeningProofs {
    pub fn new(size: usize) -> Self {
        Self {
            next: 0,
            covered: vec![0; size],
            vouchers: BTreeMap::new(),
            unsent: Vec::new(),
            signed_until: 0,
            sent_until: 0,
            scanned_until: 0,
            scan_again_us: 0,
            asked_from: None,
            last_call: None,
            requests: BTreeMap::new(),
            answer_again_us: vec![0; size],
        }
    }

    /// Takes note that the openings below `opened` were made before this start.
    pub fn resume(&mut self, opened: u64) {
        self.signed_until = opened;
        self.sent_until = opened;
    }

    pub fn add_own(&mut self, voucher: Voucher) {
        self.unsent.push(voucher);
    }

    fn covered(&self, member: MemberId) -> u64 {
        self.covered[member.index()].max(self.next)
    }

    fn add(&mut self, from: MemberId, commits: Range<u64>, vouchers: &[Voucher]) {
        let mut end = commits.end;
        for voucher in vouchers.iter().filter(|voucher| voucher.opening.commit >= self.next) {
            let commit = voucher.opening.commit;
            if commit - self.next < WINDOW_COMMITS {
                self.vouchers.entry(commit).or_default().entry(from).or_insert(*voucher);
            } else {
                end = end.min(commit);
            }
        }
        if commits.start <= self.covered(from) {
            self.covered[from.index()] = self.covered(from).max(end);
        }
    }
}

impl Member {
    /// How much of the log a reader can get proofs of openings for, as far as it ever can.
    pub fn proved_commits(&self) -> u64 {
        self.opening_proofs.next
    }

    /// An index that is not certified can go to another commit, so nothing is said of it.
    pub(super) fn opened_certified_commits(&self) -> u64 {
        self.opened_commits().min(self.finality.certified_commits())
    }

    pub(super) fn poll_opening_proofs(&mut self) {
        self.send_vouchers();
        self.answer_voucher_requests();
        self.store_proofs();
        let proofs = &self.opening_proofs;
        if proofs.covered(self.config.me) == proofs.next {
            self.scan_own_openings();
        } else if (proofs.next < proofs.scanned_until || proofs.last_call.is_some())
            && proofs.asked_from != Some(proofs.next)
        {
            self.ask_for_vouchers(self.connected);
        }
    }

    fn send_vouchers(&mut self) {
        let end = self.opened_certified_commits();
        let proofs = &mut self.opening_proofs;
        if end <= proofs.signed_until {
            return;
        }
        let unsent = std::mem::take(&mut proofs.unsent);
        proofs.add(self.config.me, proofs.signed_until..end, &unsent);
        proofs.signed_until = end;
        for vouchers in unsent.chunks(MAX_VOUCHERS) {
            let commits = proofs.sent_until..vouchers.last().map_or(end, |last| last.opening.commit + 1);
            proofs.sent_until = commits.end;
            self.step.send(self.config.others(), Message::Vouchers { commits, vouchers: vouchers.to_vec() });
        }
    }

    /// The heartbeat brings the polls.
    fn store_proofs(&mut self) {
        let committee = self.config.committee();
        let now_us = self.now.monotonic_us;
        let last_call_us = now_us + LAST_CALL_HEARTBEATS * self.heartbeat_period_us();
        // A peer that sends full answers keeps the last call open, and one that drips them cannot.
        let extension_us = ANSWER_DELTAS * self.config.delta_us() / MAX_VOUCHERS as u64;
        let proofs = &mut self.opening_proofs;
        let own_end = proofs.covered(self.config.me);
        proofs.last_call.take_if(|(_, until)| *until <= proofs.next);
        while let Some(entry) = proofs.vouchers.first_entry().filter(|entry| *entry.key() < own_end) {
            let commit = *entry.key();
            if let Some(&Voucher { opening, .. }) = entry.get().get(&self.config.me) {
                let mut signers = MemberSet::EMPTY;
                let mut signatures = Vec::new();
                for (signer, voucher) in entry.get().iter().filter(|(_, voucher)| voucher.opening == opening) {
                    if !committee.has_correct(signers) {
                        signers.insert(*signer);
                        signatures.push((*signer, voucher.signature));
                    }
                }
                let answered = committee.everyone().filter(|member| proofs.covered[member.index()] > commit);
                if committee.has_correct(signers) {
                    let proof = OpeningProof { opening, era: self.config.chain.era(), signatures };
                    self.step.store(Record::OpeningProof(Arc::new(proof)));
                    if let Some((due_us, _)) = &mut proofs.last_call {
                        *due_us += extension_us;
                    }
                } else {
                    // A quorum holds f+1 correct members, so one of them has pruned it. The rest may never answer.
                    proofs.last_call.take_if(|(_, until)| *until <= commit);
                    let is_lost = committee.is_quorum(answered)
                        && (answered == committee.everyone()
                            || now_us >= proofs.last_call.get_or_insert((last_call_us, proofs.signed_until)).0);
                    if !is_lost {
                        proofs.next = commit;
                        return;
                    }
                    self.step.took(Branch::GaveUpOpeningProof);
                }
            }
            entry.remove();
        }
        proofs.next = own_end;
    }

    fn scan_own_openings(&mut self) {
        let commits = self.opening_proofs.next..self.opening_proofs.signed_until;
        if !commits.is_empty() && self.is_due(self.opening_proofs.scan_again_us) {
            self.step.once_stored(Action::Task(Task(Work::SignOpenings { to: None, commits })));
            self.opening_proofs.scan_again_us = self.after_deltas(PATIENCE_DELTAS);
            self.wake_at(self.opening_proofs.scan_again_us);
        }
    }

    /// Asks those of `peers` that have not answered for the first unproved opening, if there is one.
    pub(super) fn ask_for_vouchers(&mut self, peers: MemberSet) {
        let proofs = &mut self.opening_proofs;
        if proofs.covered(self.config.me) > proofs.next {
            proofs.asked_from = Some(proofs.next);
            let silent = peers.filter(|peer| proofs.covered(peer) == proofs.next);
            self.step.send(silent, Message::VouchersRequest { from: proofs.next });
        }
    }

    pub(super) fn on_vouchers_request(&mut self, from: MemberId, first: u64) {
        self.opening_proofs.requests.insert(from, first);
    }

    fn answer_voucher_requests(&mut self) {
        for (peer, first) in std::mem::take(&mut self.opening_proofs.requests) {
            let commits = first..self.opened_certified_commits();
            if !self.is_due(self.opening_proofs.answer_again_us[peer.index()]) {
                self.opening_proofs.requests.insert(peer, first);
            } else if !commits.is_empty() {
                self.step.once_stored(Action::Task(Task(Work::SignOpenings { to: Some(peer), commits })));
                self.opening_proofs.answer_again_us[peer.index()] = self.after_deltas(1);
            }
        }
    }

    /// They are this member's own if its task has signed them.
    pub(super) fn on_vouchers(&mut self, from: MemberId, commits: Range<u64>, vouchers: &[Voucher]) {
        if from == self.config.me {
            self.opening_proofs.scanned_until = commits.end;
            self.opening_proofs.scan_again_us = 0;
        }
        self.opening_proofs.add(from, commits, vouchers);
    }
}
