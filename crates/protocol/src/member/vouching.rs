//! Openings between members: one that cannot open a commit takes what f+1 others vouch for.

use std::collections::BTreeMap;
use std::sync::Arc;

use rorqual_types::{Digest, MemberId, MemberSet};

use super::Member;
use super::opening::Stage;
use crate::record::Opening;
use crate::task::{Task, Work};
use crate::{Action, Branch, Message};

/// A member whose enclave has lacked the key for this many Δ stops waiting for it, where its peers have pruned.
const PATIENCE_DELTAS: u64 = 100;

struct Answer {
    first_commit: u64,
    /// Each with its digest, since they are compared again and again.
    openings: BTreeMap<u64, (Digest, Arc<Opening>)>,
}

#[derive(Default)]
pub(super) struct Vouching {
    /// The commit that the peers were last asked for.
    asked_from: Option<u64>,
    /// Each peer's latest.
    answers: BTreeMap<MemberId, Answer>,
    /// What each peer waits for.
    waiting: BTreeMap<MemberId, u64>,
    /// Since when there have been envelopes that this member's enclave cannot open.
    unable_since_us: Option<u64>,
}

impl Member {
    pub(super) fn poll_vouching(&mut self) {
        let is_unable = !self.opener.unopened.is_empty() && !self.can_unseal();
        self.vouching.unable_since_us =
            is_unable.then(|| self.vouching.unable_since_us.unwrap_or(self.now.monotonic_us));
        if self.opener.unopened.is_empty() {
            self.vouching.answers.clear();
        } else {
            let from = self.opener.unopened.start;
            let has_key = self.orderer.sealing().is_some() || self.config.chain.inherited_key().is_some();
            if is_unable
                && (has_key || self.opener.needed_key.is_some())
                && self.vouching.asked_from.replace(from) != Some(from)
            {
                self.step.send(self.connected, Message::OpeningsRequest { from });
            }
        }

        let opened = self.opened_commits();
        for (to, from) in self.vouching.waiting.extract_if(.., |_, from| *from < opened) {
            self.step.once_stored(Action::Task(Task(Work::Vouch { to, commits: from..opened })));
        }
    }

    pub(super) fn repeat_openings_request(&mut self, to: MemberSet) {
        if let Some(from) =
            self.vouching.asked_from.filter(|from| self.opener.unopened.contains(from) && !self.can_unseal())
        {
            self.step.send(to, Message::OpeningsRequest { from });
        }
    }

    pub(super) fn on_openings_request(&mut self, from: MemberId, commit: u64) {
        self.vouching.waiting.insert(from, commit);
    }

    pub(super) fn on_openings(&mut self, from: MemberId, first_commit: u64, openings: Vec<Arc<Opening>>) {
        if self.vouching.asked_from.is_some() && !self.opener.unopened.is_empty() {
            let openings = openings.into_iter().map(|it| (it.commit, (Digest::of("opening", &*it), it))).collect();
            self.vouching.answers.insert(from, Answer { first_commit, openings });
        }
    }

    fn vouched(&self, commit: u64) -> Option<Arc<Opening>> {
        let mut backers = BTreeMap::<Digest, MemberSet>::new();
        self.vouching.answers.iter().find_map(|(peer, answer)| {
            let (digest, opening) = answer.openings.get(&commit)?;
            let backers = backers.entry(*digest).or_default();
            backers.insert(*peer);
            self.config.committee().has_correct(*backers).then(|| Arc::clone(opening))
        })
    }

    /// The heartbeat brings the polls.
    fn awaits_enclave(&self) -> bool {
        let patience_us = PATIENCE_DELTAS * self.config.delta_us();
        let is_patient = |since_us: u64| self.now.monotonic_us < since_us + patience_us;
        self.config.has_enclave && self.vouching.unable_since_us.is_none_or(is_patient)
    }

    pub(super) fn take_vouched(&mut self) {
        while let Stage::Vouching(scan) = &self.opener.stage {
            let Some(&(commit, _)) = scan.found.iter().find(|(commit, _)| *commit >= self.opener.unopened.start) else {
                self.advance_opening(scan.through);
                return self.pause_opening(0);
            };
            self.advance_opening(commit);
            let pruned = self.vouching.answers.iter().filter(|(_, answer)| answer.first_commit > commit);
            let pruned: MemberSet = pruned.map(|(peer, _)| *peer).collect();
            match self.vouched(commit) {
                Some(opening) => {
                    self.step.took(Branch::TookVouchedOpening);
                    self.keep_opening(opening);
                }
                // Readers are told that this commit is pruned.
                None if self.config.committee().has_correct(pruned) && !self.awaits_enclave() => {
                    self.step.took(Branch::SkippedPrunedOpening);
                }
                None => return,
            }
            self.advance_opening(commit + 1);
        }
    }
}
