//! One run of a catch-up: what has been asked of whom, and what has arrived and been verified.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use rorqual_types::commit::{Certificate, CommitHeader, Tip, ids_root};
use rorqual_types::limits::MAX_COMMIT_TRANSACTIONS;
use rorqual_types::{MemberId, MemberSet, Payload, Position, TransactionId};

use super::request::Request;
use super::sources::Sources;
use crate::context::Context;
use crate::message::USUAL_HEADERS;
use crate::record::{CommitRecord, Content};
use crate::statuses::Statuses;
use crate::{Branch, CertifiedCheckpoint, Checkpoint, Halt, Message};

/// A peer has this many Δ to answer, doubled for each timeout in a row, since a large answer can take longer than Δ.
const TIMEOUT_DELTAS: u64 = 5;
const MAX_DOUBLINGS: u32 = 4;
/// An answer within this many Δ lets the next range be larger.
const PROMPT_DELTAS: u64 = 2;
/// This many ranges are asked for at once. Each is one message, so that bounds the memory of a catch-up.
const MAX_RANGES: usize = 3;

enum RangeState {
    Missing(Request),
    Arrived(Vec<CommitRecord>),
}

impl RangeState {
    fn unasked() -> Self {
        Self::Missing(Request::default())
    }

    fn request(&mut self) -> Option<&mut Request> {
        if let Self::Missing(request) = self { Some(request) } else { None }
    }
}

/// Where a catch-up ends.
#[derive(Clone)]
pub(crate) struct Target {
    pub tip: Tip,
    /// The first commit that the duplicate window reaches into at that tip.
    pub window_commit: u64,
    /// The state to go on from. The start of an era needs none.
    pub checkpoint: Option<Arc<CertifiedCheckpoint>>,
}

impl From<Arc<CertifiedCheckpoint>> for Target {
    fn from(certified: Arc<CertifiedCheckpoint>) -> Self {
        let Checkpoint { tip, window_commit, .. } = certified.checkpoint;
        Self { tip, window_commit, checkpoint: Some(certified) }
    }
}

pub(super) struct Fetch {
    target: Target,
    /// The index of the next commit to append.
    next: u64,
    /// Verified headers, without a gap from `next` on.
    headers: VecDeque<CommitHeader>,
    /// The certificate of the last of those headers, if one came with them.
    certificate: Option<Certificate<Tip>>,
    headers_request: Request,
    /// Ranges of commits by their first index, each with its end. They follow one another from `next` on, and lie
    /// within `headers`.
    ranges: BTreeMap<u64, (u64, RangeState)>,
    /// This is set once the peers turn out to have pruned the transactions.
    ids_only: bool,
    /// The mean size of a transaction in the last answer. It is never 0.
    transaction_bytes: usize,
    /// The peers that have said, since the last progress, that they have pruned commit `next`.
    pruned: MemberSet,
    /// The peers that have timed out or had nothing, since the last progress.
    failed: MemberSet,
    /// How many timeouts there have been since the last progress.
    timeouts: u32,
    sources: Sources,
}

impl Fetch {
    pub fn new(target: Target, next: u64) -> Self {
        Self {
            target,
            next,
            headers: VecDeque::new(),
            certificate: None,
            headers_request: Request::default(),
            ranges: BTreeMap::new(),
            ids_only: false,
            transaction_bytes: 1024,
            pruned: MemberSet::EMPTY,
            failed: MemberSet::EMPTY,
            timeouts: 0,
            sources: Sources::default(),
        }
    }

    pub fn into_target(self) -> Target {
        self.target
    }

    pub fn is_reached_by(&self, tip: Tip) -> bool {
        tip.commits >= self.target.tip.commits
    }

    pub fn ends_before(&self, position: Position) -> bool {
        self.target.checkpoint.as_ref().is_none_or(|held| held.checkpoint.position() < position)
    }

    pub fn is_stuck(&self, cx: &Context) -> bool {
        self.timeouts > 0 || self.failed.includes(cx.connected())
    }

    /// Moves the target on. What is verified or on its way still serves, unless only ids are fetched and the new
    /// target's duplicate window starts beyond it.
    pub fn retarget(&mut self, target: Target) {
        if self.ids_only && target.window_commit > self.next {
            self.next = target.window_commit;
            self.headers.clear();
            self.ranges.clear();
            self.certificate = None;
        }
        self.headers_request = Request::default();
        self.target = target;
    }

    pub fn take_commits(&mut self) -> Option<Vec<CommitRecord>> {
        let first = self.ranges.first_entry().filter(|entry| matches!(entry.get().1, RangeState::Arrived(_)))?;
        let (until, RangeState::Arrived(commits)) = first.remove() else { return None };
        debug_assert_eq!(self.next + commits.len() as u64, until, "the ranges have a gap");
        self.headers.drain(..commits.len().min(self.headers.len()));
        self.next = until;
        // A peer that has pruned those commits may keep the next.
        self.pruned = MemberSet::EMPTY;
        Some(commits)
    }

    pub fn take_certificate(&mut self, tip: Tip) -> Option<Certificate<Tip>> {
        self.certificate.take_if(|certificate| certificate.statement == tip)
    }

    pub fn poll(&mut self, cx: &mut Context, statuses: &Statuses) {
        if !self.ids_only && self.failed.includes(cx.connected()) && self.has_correct_peer_pruned(cx, statuses) {
            self.skip_pruned_commits(cx);
        }
        self.plan_ranges();
        self.ask_peers(cx);
    }

    /// Tells whether a correct peer has pruned the next commit.
    ///
    /// A change of members may leave only one correct member with the commits before it. If every peer has either
    /// pruned them or never had them, that member is among the first, since it certifies the last era's end before it
    /// sends any status.
    fn has_correct_peer_pruned(&self, cx: &Context, statuses: &Statuses) -> bool {
        let lacks = |peer| statuses.of(peer).is_some_and(|status| status.certified_commits <= self.next);
        cx.committee().has_correct(self.pruned)
            || (self.next < cx.chain().first_commit()
                && !self.pruned.is_empty()
                && (cx.others() - self.pruned).iter().all(lacks))
    }

    /// Starts again, and fetches only the ids of the target's duplicate window.
    fn skip_pruned_commits(&mut self, cx: &mut Context) {
        cx.took(Branch::SkippedPrunedCommits);
        cx.notice(format!("the peers have pruned commit {}, so this member's log starts later", self.next));
        let next = self.next.max(self.target.window_commit);
        let sources = std::mem::take(&mut self.sources);
        *self = Self { ids_only: true, sources, ..Self::new(self.target.clone(), next) };
    }

    fn headers_from(&self, commit: u64) -> impl Iterator<Item = &CommitHeader> {
        self.headers.iter().skip((commit - self.next) as usize)
    }

    /// Cuts the next ranges from the verified headers, to about the size that the peers have been able to send.
    fn plan_ranges(&mut self) {
        let most = (self.sources.range_bytes() / self.transaction_bytes).clamp(1, MAX_COMMIT_TRANSACTIONS);
        while self.ranges.len() < MAX_RANGES {
            let from = self.ranges.last_key_value().map_or(self.next, |(_, (until, _))| *until);
            let mut count = 0;
            let fitting = self.headers_from(from).take(USUAL_HEADERS).take_while(|header| {
                let is_first = count == 0;
                count += header.transaction_count as usize;
                is_first || count <= most
            });
            match fitting.count() {
                0 => return,
                commits => self.ranges.insert(from, (from + commits as u64, RangeState::unasked())),
            };
        }
    }

    /// Sends each request for which no answer is awaited, or no longer is.
    fn ask_peers(&mut self, cx: &mut Context) {
        let mut busy: MemberSet =
            self.ranges.values_mut().filter_map(|(_, state)| state.request()?.awaited_peer()).collect();
        let ids_only = self.ids_only;
        let headers = Message::HeadersRequest { from: self.next, until: self.target.tip.commits };
        let headers = self.headers.is_empty().then_some((headers, &mut self.headers_request));
        let ranges = self.ranges.iter_mut().filter_map(|(&from, (until, state))| {
            Some((Message::CommitsRequest { from, until: *until, ids_only }, state.request()?))
        });
        for (message, request) in headers.into_iter().chain(ranges) {
            if let Some(peer) = request.take_overdue(cx) {
                self.failed.insert(peer);
                self.sources.note_failure(peer);
                self.timeouts += 1;
                cx.took(Branch::CatchUpTimedOut);
            }
            let untried = cx.connected() - self.failed;
            if request.awaited_peer().is_none()
                && let Some(peer) = self.sources.choose(if untried.is_empty() { cx.connected() } else { untried }, busy)
            {
                let due_us = cx.after_deltas(TIMEOUT_DELTAS << self.timeouts.min(MAX_DOUBLINGS));
                request.note_asked(cx, peer, due_us + self.sources.usual_us());
                busy.insert(peer);
                cx.reply(peer, message);
            }
        }
    }

    /// Takes headers that end at the target, or at a certificate on the way there. `own` is the log's tip.
    pub fn on_headers(
        &mut self,
        cx: &mut Context,
        own: Tip,
        from: MemberId,
        headers: Vec<CommitHeader>,
        certificate: Option<Certificate<Tip>>,
    ) {
        let Some((first, last)) = headers.first().zip(headers.last()) else { return };
        let target = self.target.tip;
        let is_usual_part = certificate.is_some() && last.index < target.commits && headers.len() >= USUAL_HEADERS;
        let is_asked_for = self.headers_request.asked_us(from).is_some() && first.index == self.next;
        if !is_asked_for || !(last.tip() == target || is_usual_part) {
            return;
        }
        if first.index == own.commits && first.previous != own.digest {
            return cx.halt(Halt::Diverged { commits: own.commits });
        }
        self.headers = headers.into();
        self.certificate = certificate;
        self.headers_request = Request::default();
        self.note_progress();
    }

    pub fn on_commits(
        &mut self,
        cx: &mut Context,
        peer: MemberId,
        from: u64,
        ids: &[TransactionId],
        payload: &Payload,
    ) {
        let Some(&(until, RangeState::Missing(ref request))) = self.ranges.get(&from) else { return };
        let Some(asked_us) = request.asked_us(peer) else { return };
        let Some(commits) = self.verify(from, until, ids, payload) else { return };
        let end = from + commits.len() as u64;
        self.transaction_bytes = (payload.byte_len() / ids.len()).max(size_of::<TransactionId>());
        self.ranges.insert(from, (end, RangeState::Arrived(commits)));
        if end < until {
            self.sources.note_failure(peer);
            cx.took(Branch::CatchUpAnswerWasShort);
            // Later ranges go if need be, so that short answers cannot pile up.
            self.ranges.insert(end, (until, RangeState::unasked()));
            if self.ranges.len() > MAX_RANGES + 1 {
                self.ranges.pop_last();
            }
        } else {
            self.sources.note_answer(peer, cx.now_us() - asked_us, PROMPT_DELTAS * cx.delta_us());
        }
        self.note_progress();
    }

    /// Returns the whole commits that an answer holds, if they match their headers.
    fn verify(&self, from: u64, until: u64, mut ids: &[TransactionId], payload: &Payload) -> Option<Vec<CommitRecord>> {
        let mut commits = Vec::new();
        for header in self.headers_from(from).take((until - from) as usize) {
            if ids.is_empty() {
                break;
            }
            let own =
                ids.split_off(..header.transaction_count as usize).filter(|own| ids_root(own) == header.ids_root)?;
            commits.push(CommitRecord { header: *header, ids: own.to_vec(), content: Content::Pruned });
        }
        let counts: Vec<_> = commits.iter().map(|commit| commit.ids.len()).collect();
        for (commit, part) in commits.iter_mut().zip(payload.split_counts(&counts)) {
            commit.content = Content::Fetched(part);
        }
        (!commits.is_empty() && (self.ids_only || !payload.is_empty())).then_some(commits)
    }

    pub fn on_pruned(&mut self, cx: &Context, from: MemberId, first_commit: u64) {
        if first_commit > self.next {
            self.pruned.insert(from);
        }
        // Another peer is asked at once, and one that has failed already only after the timeout.
        if self.failed.insert(from) && !self.failed.includes(cx.connected()) {
            let ranges = self.ranges.values_mut().filter_map(|(_, state)| state.request());
            for request in ranges.chain([&mut self.headers_request]) {
                if request.give_up_on(from) {
                    self.sources.note_failure(from);
                }
            }
        }
    }

    fn note_progress(&mut self) {
        self.pruned = MemberSet::EMPTY;
        self.failed = MemberSet::EMPTY;
        self.timeouts = 0;
    }
}
