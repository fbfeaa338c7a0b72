//! Openings between members. One that cannot open a commit takes the opening that f+1 others agree on.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use rorqual_types::{Committee, Digest, MemberId, MemberSet};

use crate::Message;
use crate::context::Context;
use crate::opening_proof::Opening;
use crate::task::Work;

/// Where its peers have pruned an opening, a member waits this many Δ for its own enclave to get the key.
const PATIENCE_DELTAS: u64 = 100;

struct Answer {
    /// The peer keeps nothing below this commit.
    first_kept: u64,
    /// Each opening is kept by its commit and with its digest, since they are compared again and again.
    openings: BTreeMap<u64, (Digest, Arc<Opening>)>,
}

#[derive(Default)]
pub(super) struct PeerOpenings {
    /// The commit from which the peers were last asked.
    asked_from: Option<u64>,
    /// Each peer's latest answer. There are none while nothing is unopened.
    answers: BTreeMap<MemberId, Answer>,
    /// The commit from which each peer has asked, until this member has opened it.
    requests: BTreeMap<MemberId, u64>,
    /// Since when there have been envelopes that this member's enclave cannot open.
    unable_since_us: Option<u64>,
}

impl PeerOpenings {
    /// Asks the peers once for each first unopened commit, while this member `is_unable` to open it.
    pub fn ask(&mut self, cx: &mut Context, unopened: Range<u64>, is_unable: bool, has_key: bool) {
        self.unable_since_us = is_unable.then(|| self.unable_since_us.unwrap_or(cx.now_us()));
        let from = unopened.start;
        if unopened.is_empty() {
            self.answers.clear();
        } else if is_unable && has_key && self.asked_from.replace(from) != Some(from) {
            cx.send(cx.connected(), Message::OpeningsRequest { from });
        }
    }

    pub fn repeat_request(&self, cx: &mut Context, unopened: Range<u64>, to: MemberSet) {
        if let Some(from) = self.asked_from.filter(|from| unopened.contains(from)) {
            cx.send(to, Message::OpeningsRequest { from });
        }
    }

    pub fn on_answer(&mut self, from: MemberId, first_kept: u64, openings: Vec<Arc<Opening>>) {
        if self.asked_from.is_some() {
            let openings = openings.into_iter().map(|it| (it.commit, (Digest::of("opening", &*it), it))).collect();
            self.answers.insert(from, Answer { first_kept, openings });
        }
    }

    /// Returns the opening of a commit that f+1 peers have sent alike.
    pub fn agreed(&self, committee: &Committee, commit: u64) -> Option<Arc<Opening>> {
        let mut senders = BTreeMap::<Digest, MemberSet>::new();
        self.answers.iter().find_map(|(peer, answer)| {
            let (digest, opening) = answer.openings.get(&commit)?;
            let senders = senders.entry(*digest).or_default();
            senders.insert(*peer);
            committee.has_correct(*senders).then(|| Arc::clone(opening))
        })
    }

    /// Tells whether f+1 peers have pruned a commit, and this member's own enclave is not worth a longer wait.
    pub fn is_lost(&self, cx: &Context, commit: u64) -> bool {
        let pruned = self.answers.iter().filter(|(_, answer)| answer.first_kept > commit).map(|(peer, _)| *peer);
        let is_patient = |since_us: u64| cx.now_us() < since_us + PATIENCE_DELTAS * cx.delta_us();
        let awaits_enclave = cx.has_enclave() && self.unable_since_us.is_none_or(is_patient);
        cx.committee().has_correct(pruned.collect()) && !awaits_enclave
    }

    pub fn on_request(&mut self, from: MemberId, first_commit: u64) {
        self.requests.insert(from, first_commit);
    }

    /// Answers each request for a commit that is now opened.
    pub fn answer(&mut self, cx: &mut Context, opened_commits: u64) {
        for (to, from) in self.requests.extract_if(.., |_, from| *from < opened_commits) {
            cx.run_once_stored(Work::SendOpenings { to, commits: from..opened_commits });
        }
    }
}
