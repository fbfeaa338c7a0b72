//! Opens the envelopes of certified commits in order, by this member's enclave if that can.
//!
//! Clients see the log only up to the first commit that is not opened, so every member shows the same.

use std::ops::Range;
use std::sync::Arc;

use rorqual_types::Digest;
use rorqual_types::envelope::Plaintexts;
use rorqual_types::era::Era;

use super::enclave_key::KeyAccess;
use super::parts::{ENCLAVE_PATIENCE_US, WhichKey};
use super::peer_openings::PeerOpenings;
use crate::context::Context;
use crate::opening_proof::{Opening, Voucher};
use crate::ordering::Ordering;
use crate::record::Fact;
use crate::task::{Scan, Search, Work};
use crate::{Branch, Ledger, Record};

/// A scan begins again after this many Δ if its task was dropped, or if the enclave has refused.
const PATIENCE_DELTAS: u64 = 5;
/// While more certified commits than this are unopened, clients' envelopes are refused, since the log waits for each.
pub(crate) const MAX_LAG_COMMITS: u64 = 64;

/// In each stage that has a time, the next scan begins then.
enum Stage {
    Idle {
        until_us: u64,
    },
    /// A task looks for envelopes in the store.
    Scanning {
        until_us: u64,
    },
    /// The enclave has the envelopes that the scan found, and its answer will name `batch`.
    Unsealing {
        scan: Scan,
        batch: Digest,
        until_us: u64,
    },
    /// The enclave cannot open what the scan found, so the peers' openings are awaited.
    AwaitingPeers(Scan),
}

pub(super) struct Opener {
    /// Every commit with envelopes that are not opened lies in this range. It is stored whenever it changes.
    unopened: Range<u64>,
    /// The plaintexts so far of the first unopened commit, if it has more envelopes than one request takes.
    partial: Plaintexts,
    stage: Stage,
    /// The era of the newest key for the first unopened envelope, as of the last scan.
    needed_key: Option<Era>,
    /// This member's signatures on the openings that it has made since they were last taken.
    vouchers: Vec<Voucher>,
}

impl Default for Opener {
    fn default() -> Self {
        Self {
            unopened: 0..0,
            partial: Plaintexts::default(),
            stage: Stage::Idle { until_us: 0 },
            needed_key: None,
            vouchers: Vec::new(),
        }
    }
}

impl Opener {
    pub fn unopened(&self) -> Range<u64> {
        self.unopened.clone()
    }

    pub fn opened_commits(&self, ledger: &Ledger) -> u64 {
        let commits = ledger.tip().commits;
        if self.unopened.is_empty() { commits } else { commits.min(self.unopened.start) }
    }

    pub fn needs_key(&self) -> bool {
        self.needed_key.is_some()
    }

    pub fn wanted_key(&self, cx: &Context, access: KeyAccess) -> WhichKey {
        access.wanted(cx.chain(), self.needed_key)
    }

    pub fn can_unseal(&self, cx: &Context, access: KeyAccess) -> bool {
        access.holds(self.wanted_key(cx, access)) && self.needed_key.is_none_or(|era| cx.chain().passes_on_key(era))
    }

    pub fn take_vouchers(&mut self) -> Vec<Voucher> {
        std::mem::take(&mut self.vouchers)
    }

    pub fn restore(&mut self, unopened: Range<u64>) {
        self.unopened = unopened;
    }

    pub fn note_envelopes(&mut self, cx: &mut Context, commit: u64) {
        let Range { start, end } = self.unopened;
        self.set_unopened(cx, if start < end { start.min(commit)..end.max(commit + 1) } else { commit..commit + 1 });
    }

    fn set_unopened(&mut self, cx: &mut Context, commits: Range<u64>) {
        if commits != self.unopened {
            self.unopened = commits.clone();
            cx.remember(Fact::Unopened(commits));
        }
    }

    fn advance_to(&mut self, cx: &mut Context, commit: u64) {
        self.set_unopened(cx, commit..self.unopened.end);
    }

    /// Drops whatever was under way, so that the next poll begins a scan.
    pub fn restart(&mut self, cx: &Context) {
        self.stage = Stage::Idle { until_us: cx.now_us() };
    }

    pub fn on_refused(&mut self, cx: &Context) {
        self.stage = Stage::Idle { until_us: cx.after_deltas(PATIENCE_DELTAS) };
    }

    pub fn poll(
        &mut self,
        cx: &mut Context,
        ordering: &Ordering,
        access: KeyAccess,
        peers: &PeerOpenings,
        certified_commits: u64,
    ) {
        // The enclave may have lost the key, or got it, since the stage began.
        match self.stage {
            Stage::Unsealing { .. } if !self.can_unseal(cx, access) => self.restart(cx),
            Stage::AwaitingPeers(_) if self.can_unseal(cx, access) => self.restart(cx),
            _ => {}
        }
        self.take_from_peers(cx, peers);
        self.needed_key.take_if(|_| self.unopened.is_empty());
        self.begin_scan(cx, ordering, access, certified_commits);
    }

    fn begin_scan(&mut self, cx: &mut Context, ordering: &Ordering, access: KeyAccess, certified_commits: u64) {
        let (Stage::Idle { until_us } | Stage::Scanning { until_us } | Stage::Unsealing { until_us, .. }) = self.stage
        else {
            return;
        };
        let commits = self.unopened.start..self.unopened.end.min(certified_commits);
        if commits.is_empty() || !cx.is_due(until_us) {
            return;
        }
        let is_for_enclave = self.can_unseal(cx, access);
        if !is_for_enclave {
            self.partial = Plaintexts::default();
        }
        cx.run_once_stored(Work::Scan(Search {
            commits,
            skip: self.partial.count(),
            output: ordering.output(),
            active_after: ordering.key_active_after(),
            is_for_enclave,
        }));
        let until_us = cx.after_deltas(PATIENCE_DELTAS);
        self.stage = Stage::Scanning { until_us };
        cx.wake_at(until_us);
    }

    pub fn on_scanned(&mut self, cx: &mut Context, access: KeyAccess, mut scan: Scan) {
        let is_awaited = matches!(self.stage, Stage::Scanning { .. })
            && scan.from == self.unopened.start
            && scan.skip == self.partial.count();
        if !is_awaited || (scan.through == scan.from && scan.found.is_empty()) {
            return;
        }
        let first = scan.found.first().map_or(scan.through, |(commit, _)| *commit);
        if first > scan.from {
            self.partial = Plaintexts::default();
        }
        self.advance_to(cx, first);
        self.needed_key = scan.newest_key;
        if scan.request.is_some() && !self.can_unseal(cx, access) {
            self.restart(cx);
        } else if let Some((request, batch)) = scan.request.take() {
            cx.ask_enclave(request);
            self.stage = Stage::Unsealing { scan, batch, until_us: cx.now_us() + ENCLAVE_PATIENCE_US };
        } else if scan.newest_key.is_none() {
            if !scan.found.is_empty() {
                cx.took(Branch::VoidedWithoutKey);
            }
            self.keep_plaintexts(cx, &scan, std::iter::repeat(None));
        } else {
            self.stage = Stage::AwaitingPeers(scan);
        }
    }

    pub fn on_unsealed(&mut self, cx: &mut Context, answered: Digest, plaintexts: &Plaintexts) {
        let Stage::Unsealing { scan, batch, .. } = &self.stage else { return };
        if *batch == answered && scan.found.iter().map(|(_, count)| count).sum::<usize>() == plaintexts.count() {
            self.keep_plaintexts(cx, &scan.clone(), plaintexts.iter());
        }
    }

    fn keep_plaintexts<'a>(
        &mut self,
        cx: &mut Context,
        scan: &Scan,
        mut plaintexts: impl Iterator<Item = Option<&'a [u8]>>,
    ) {
        for &(commit, count) in &scan.found {
            self.partial.extend(plaintexts.by_ref().take(count));
            if commit < scan.through {
                let plaintexts = std::mem::take(&mut self.partial);
                self.keep(cx, Arc::new(Opening { commit, plaintexts }));
            }
        }
        self.advance_to(cx, scan.through);
        self.restart(cx);
    }

    /// Takes the openings that f+1 peers agree on, in order, until one is missing.
    fn take_from_peers(&mut self, cx: &mut Context, peers: &PeerOpenings) {
        while let Stage::AwaitingPeers(scan) = &self.stage {
            let Some(&(commit, _)) = scan.found.iter().find(|(commit, _)| *commit >= self.unopened.start) else {
                self.advance_to(cx, scan.through);
                return self.restart(cx);
            };
            self.advance_to(cx, commit);
            match peers.agreed(cx.committee(), commit) {
                Some(opening) => {
                    cx.took(Branch::TookVouchedOpening);
                    self.keep(cx, opening);
                }
                // Readers are told that this commit is pruned.
                None if peers.is_lost(cx, commit) => cx.took(Branch::SkippedPrunedOpening),
                None => return,
            }
            self.advance_to(cx, commit + 1);
        }
    }

    fn keep(&mut self, cx: &mut Context, opening: Arc<Opening>) {
        debug_assert!(self.unopened.contains(&opening.commit), "a commit was opened twice");
        cx.growth().bytes += opening.plaintexts.byte_len();
        self.vouchers.push(Voucher::new(cx.config(), &opening));
        cx.store(Record::Opened(opening));
    }
}
