//! Gathers f+1 vouchers for each opening and stores them, so that any one node can prove the opening to a reader.
//!
//! A member sends its voucher to all as it opens a commit. What a restart or a lost message leaves missing is signed
//! again from the store, by this member and by the peers that it asks.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use rorqual_types::{MemberId, MemberSet};

use crate::context::Context;
use crate::opening_proof::{MAX_VOUCHERS, OpeningDigest, OpeningProof, Voucher};
use crate::task::Work;
use crate::{Branch, Message, Record};

/// Vouchers are kept for this many commits from the first unproved one. Later ones are asked for again.
const WINDOW_COMMITS: u64 = 1024;
/// A task may be dropped, so it is begun again after this many Δ.
const PATIENCE_DELTAS: u64 = 5;
/// Once a quorum has answered in vain, the other peers are given this many heartbeats.
const LAST_CALL_HEARTBEATS: u64 = 3;
/// A request, the peer's pause between answers, and the answer take this many Δ at most.
const ANSWER_DELTAS: u64 = 3;

/// The last wait for the peers that have not answered, before proofs are given up.
struct LastCall {
    until_us: u64,
    /// The wait is for the openings below this commit.
    end: u64,
}

pub(super) struct OpeningProofs {
    /// Each opening below this commit has its proof stored, or can get none. It only rises.
    next: u64,
    /// For each member, the commit up to which all of its vouchers from `next` on have arrived.
    covered: Vec<u64>,
    /// The vouchers for each commit in the window, with at most one from each member.
    vouchers: BTreeMap<u64, BTreeMap<MemberId, Voucher>>,
    /// This member's own vouchers for the commits from `signed_until` on.
    unsent: Vec<Voucher>,
    signed_until: u64,
    /// The end of the range that the peers were last sent.
    sent_until: u64,
    /// Below this commit its own vouchers came from the store, so the peers' will not come unasked.
    scanned_until: u64,
    scan_again_us: u64,
    /// The commit from which the peers were last asked.
    asked_from: Option<u64>,
    last_call: Option<LastCall>,
    /// The first commit that each peer has asked for and not been sent.
    requests: BTreeMap<MemberId, u64>,
    /// When each peer may be answered again. An answer is small and expensive to make, so no full link would slow a
    /// flood of requests.
    answer_again_us: Vec<u64>,
}

/// Returns a proof of this opening if f+1 of the vouchers are for it.
fn prove(cx: &Context, opening: OpeningDigest, vouchers: &BTreeMap<MemberId, Voucher>) -> Option<OpeningProof> {
    let mut signers = MemberSet::EMPTY;
    let mut signatures = Vec::new();
    for (signer, voucher) in vouchers.iter().filter(|(_, voucher)| voucher.opening == opening) {
        signers.insert(*signer);
        signatures.push((*signer, voucher.signature));
        if cx.committee().has_correct(signers) {
            return Some(OpeningProof { opening, era: cx.chain().era(), signatures });
        }
    }
    None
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

    pub fn proved_commits(&self) -> u64 {
        self.next
    }

    pub fn restore(&mut self, proved_commits: u64) {
        self.next = proved_commits;
    }

    /// Notes that the openings below `opened` were made before this start.
    pub fn resume(&mut self, opened: u64) {
        self.signed_until = opened;
        self.sent_until = opened;
    }

    pub fn add_own(&mut self, vouchers: Vec<Voucher>) {
        self.unsent.extend(vouchers);
    }

    /// Takes a peer's vouchers, or this member's own once its task has signed them.
    pub fn on_vouchers(&mut self, cx: &Context, from: MemberId, commits: Range<u64>, vouchers: &[Voucher]) {
        if from == cx.me() {
            self.scanned_until = commits.end;
            self.scan_again_us = 0;
        }
        self.add(from, commits, vouchers);
    }

    pub fn on_request(&mut self, from: MemberId, first_commit: u64) {
        self.requests.insert(from, first_commit);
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

    /// `opened` is the number of commits that are both opened and certified.
    pub fn poll(&mut self, cx: &mut Context, opened: u64) {
        self.send_own(cx, opened);
        self.answer_requests(cx, opened);
        self.store_proofs(cx);
        if self.covered(cx.me()) == self.next {
            self.sign_own_from_store(cx);
        } else if (self.next < self.scanned_until || self.last_call.is_some()) && self.asked_from != Some(self.next) {
            self.ask(cx, cx.connected());
        }
    }

    fn send_own(&mut self, cx: &mut Context, opened: u64) {
        if opened <= self.signed_until {
            return;
        }
        let unsent = std::mem::take(&mut self.unsent);
        self.add(cx.me(), self.signed_until..opened, &unsent);
        self.signed_until = opened;
        for vouchers in unsent.chunks(MAX_VOUCHERS) {
            let commits = self.sent_until..vouchers.last().map_or(opened, |last| last.opening.commit + 1);
            self.sent_until = commits.end;
            cx.send(cx.others(), Message::Vouchers { commits, vouchers: vouchers.to_vec() });
        }
    }

    fn answer_requests(&mut self, cx: &mut Context, opened: u64) {
        for (peer, first) in std::mem::take(&mut self.requests) {
            if !cx.is_due(self.answer_again_us[peer.index()]) {
                self.requests.insert(peer, first);
            } else if first < opened {
                cx.run_once_stored(Work::SignOpenings { to: Some(peer), commits: first..opened });
                self.answer_again_us[peer.index()] = cx.after_deltas(1);
            }
        }
    }

    /// Stores the proofs in order, up to the first that is missing and may still come.
    fn store_proofs(&mut self, cx: &mut Context) {
        let own_end = self.covered(cx.me());
        self.last_call.take_if(|call| call.end <= self.next);
        while let Some((&commit, vouchers)) = self.vouchers.first_key_value().filter(|(commit, _)| **commit < own_end) {
            if let Some(own) = vouchers.get(&cx.me()) {
                if let Some(proof) = prove(cx, own.opening, vouchers) {
                    cx.store(Record::OpeningProof(Arc::new(proof)));
                    // A peer that sends full answers keeps the last call open, and one that drips them cannot.
                    if let Some(call) = &mut self.last_call {
                        call.until_us += ANSWER_DELTAS * cx.delta_us() / MAX_VOUCHERS as u64;
                    }
                } else if self.is_lost(cx, commit) {
                    cx.took(Branch::GaveUpOpeningProof);
                } else {
                    self.next = commit;
                    return;
                }
            }
            self.vouchers.pop_first();
        }
        self.next = own_end;
    }

    /// Tells whether to give up a proof. A quorum holds f+1 correct members, so if one has answered in vain, a correct
    /// member has pruned the opening. The rest may never answer, so they get only a last call.
    fn is_lost(&mut self, cx: &Context, commit: u64) -> bool {
        self.last_call.take_if(|call| call.end <= commit);
        let everyone = cx.committee().everyone();
        let answered = everyone.filter(|member| self.covered[member.index()] > commit);
        let call = LastCall {
            until_us: cx.now_us() + LAST_CALL_HEARTBEATS * cx.heartbeat_period_us(),
            end: self.signed_until,
        };
        cx.committee().is_quorum(answered)
            && (answered == everyone || cx.now_us() >= self.last_call.get_or_insert(call).until_us)
    }

    fn sign_own_from_store(&mut self, cx: &mut Context) {
        let commits = self.next..self.signed_until;
        if !commits.is_empty() && cx.is_due(self.scan_again_us) {
            cx.run_once_stored(Work::SignOpenings { to: None, commits });
            self.scan_again_us = cx.after_deltas(PATIENCE_DELTAS);
            cx.wake_at(self.scan_again_us);
        }
    }

    /// Asks those of `peers` that have not answered for the first unproved opening, if there is one.
    pub fn ask(&mut self, cx: &mut Context, peers: MemberSet) {
        if self.covered(cx.me()) > self.next {
            self.asked_from = Some(self.next);
            let silent = peers.filter(|peer| self.covered(peer) == self.next);
            cx.send(silent, Message::VouchersRequest { from: self.next });
        }
    }
}
