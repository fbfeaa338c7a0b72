//! Catching up to a certified checkpoint, or to the start of the era: headers first, then the commits from several
//! peers, then the checkpoint's state.
//!
//! Nothing is taken on a peer's word. Headers end in a certified tip, and commits must match their headers.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use rorqual_types::commit::{Certificate, CommitHeader, Tip, ids_root};
use rorqual_types::limits::MAX_COMMIT_TRANSACTIONS;
use rorqual_types::{MemberId, MemberSet, Payload, TransactionId};

use super::Member;
use super::sources::Sources;
use crate::order::Orderer;
use crate::record::{Commit, Content, Fact};
use crate::task::USUAL_HEADERS;
use crate::{Branch, CertifiedCheckpoint, Checkpoint, Halt, Message};

/// A checkpoint whose floor this member has reached is used only if pulling vertices does not get there in time.
const PATIENCE_DELTAS: u64 = 10;
/// Doubled for each timeout in a row, since a large answer can take longer than Δ.
const TIMEOUT_DELTAS: u64 = 5;
const MAX_DOUBLINGS: u32 = 4;
/// An answer within this many Δ lets the next range be larger.
const PROMPT_DELTAS: u64 = 2;
/// With one message each, this bounds the memory of a catch-up.
const MAX_RANGES: usize = 3;

/// A request for headers, or for one range of commits.
#[derive(Default)]
struct Asking {
    /// The peer whose answer is awaited, and until when.
    awaited: Option<(MemberId, u64)>,
    /// When each peer was last asked. An answer from any other is not taken, since it could be short on purpose.
    asked_us: BTreeMap<MemberId, u64>,
}

enum State {
    Asking(Asking),
    Arrived(Vec<Commit>),
}

impl State {
    fn unasked() -> Self {
        Self::Asking(Asking::default())
    }

    fn asking(&mut self) -> Option<&mut Asking> {
        if let Self::Asking(asking) = self { Some(asking) } else { None }
    }
}

struct Target {
    tip: Tip,
    window_commit: u64,
    /// The start of an era needs none.
    checkpoint: Option<Arc<CertifiedCheckpoint>>,
}

impl From<Arc<CertifiedCheckpoint>> for Target {
    fn from(certified: Arc<CertifiedCheckpoint>) -> Self {
        let Checkpoint { tip, window_commit, .. } = certified.checkpoint;
        Self { tip, window_commit, checkpoint: Some(certified) }
    }
}

struct Fetch {
    target: Target,
    /// The next commit to append.
    next: u64,
    /// Verified, from `next` on.
    headers: VecDeque<CommitHeader>,
    certificate: Option<Certificate<Tip>>,
    asking_headers: Asking,
    /// By first commit, each with its end.
    ranges: BTreeMap<u64, (u64, State)>,
    /// Set once the peers turn out to have pruned the transactions.
    ids_only: bool,
    transaction_bytes: usize,
    pruned: MemberSet,
    /// Peers that have not helped since the last progress.
    failed: MemberSet,
    timeouts: u32,
    sources: Sources,
}

#[derive(Default)]
pub(super) struct CatchUp {
    /// A checkpoint ahead of the output, and when to stop waiting for the output to reach it.
    candidate: Option<(u64, Arc<CertifiedCheckpoint>)>,
    fetch: Option<Fetch>,
    /// The log's length after the last commit that was fetched.
    pub fetched_commits: u64,
}

impl CatchUp {
    pub fn is_fetching(&self) -> bool {
        self.fetch.is_some()
    }
}

impl Fetch {
    fn new(target: Target, next: u64, ids_only: bool) -> Self {
        Self {
            target,
            next,
            headers: VecDeque::new(),
            certificate: None,
            asking_headers: Asking::default(),
            ranges: BTreeMap::new(),
            ids_only,
            transaction_bytes: 1024,
            pruned: MemberSet::EMPTY,
            failed: MemberSet::EMPTY,
            timeouts: 0,
            sources: Sources::default(),
        }
    }

    /// What is verified or on its way still serves, unless the new target's duplicate window starts beyond it.
    fn retarget(&mut self, target: Target) {
        if self.ids_only && target.window_commit > self.next {
            self.next = target.window_commit;
            self.headers.clear();
            self.ranges.clear();
            self.certificate = None;
        }
        self.asking_headers = Asking::default();
        self.target = target;
    }

    fn awaited_peers(&self) -> MemberSet {
        let awaited = |state: &State| if let State::Asking(asking) = state { asking.awaited } else { None };
        self.ranges.values().filter_map(|(_, state)| awaited(state)).map(|(peer, _)| peer).collect()
    }

    fn note_progress(&mut self) {
        self.pruned = MemberSet::EMPTY;
        self.failed = MemberSet::EMPTY;
        self.timeouts = 0;
    }

    /// Takes the size of a transaction from the last answer.
    fn plan_ranges(&mut self) {
        let most = (self.sources.range_bytes() / self.transaction_bytes).clamp(1, MAX_COMMIT_TRANSACTIONS);
        while self.ranges.len() < MAX_RANGES {
            let from = self.ranges.last_key_value().map_or(self.next, |(_, (until, _))| *until);
            let mut count = 0;
            let fitting =
                self.headers.iter().skip((from - self.next) as usize).take(USUAL_HEADERS).take_while(|header| {
                    let is_first = count == 0;
                    count += header.transaction_count as usize;
                    is_first || count <= most
                });
            match fitting.count() {
                0 => return,
                commits => self.ranges.insert(from, (from + commits as u64, State::unasked())),
            };
        }
    }

    /// The whole commits that these are, if they match their headers.
    fn verify(&self, from: u64, until: u64, mut ids: &[TransactionId], payload: &Payload) -> Option<Vec<Commit>> {
        let mut commits = Vec::new();
        for header in self.headers.iter().skip((from - self.next) as usize).take((until - from) as usize) {
            if ids.is_empty() {
                break;
            }
            let own =
                ids.split_off(..header.transaction_count as usize).filter(|own| ids_root(own) == header.ids_root)?;
            commits.push(Commit { header: *header, ids: own.to_vec(), content: Content::Pruned });
        }
        let counts: Vec<_> = commits.iter().map(|commit| commit.ids.len()).collect();
        for (commit, part) in commits.iter_mut().zip(payload.split_counts(&counts)) {
            commit.content = Content::Fetched(part);
        }
        (!commits.is_empty() && (self.ids_only || !payload.is_empty())).then_some(commits)
    }
}

impl Member {
    pub(super) fn on_checkpoint(&mut self, certified: Arc<CertifiedCheckpoint>) {
        let position = certified.checkpoint.position();
        if position <= self.orderer.output() {
            return self.keep_checkpoint(certified);
        }
        if let Some(fetch) = &mut self.catch_up.fetch {
            // Peers may have dropped what the older one needs. Changing for no reason would chase the tip for ever.
            if fetch.target.checkpoint.as_ref().is_none_or(|held| position > held.checkpoint.position())
                && (fetch.timeouts > 0 || fetch.failed.includes(self.connected))
            {
                fetch.retarget(certified.into());
                self.step.took(Branch::ChangedCatchUpTarget);
            }
            return;
        }
        let is_far = self.orderer.output() < certified.checkpoint.order.progress.floor
            || !self.ledger.has_whole_window(self.config.chain.genesis());
        let due_us = if is_far { self.now.monotonic_us } else { self.after_deltas(PATIENCE_DELTAS) };
        match &mut self.catch_up.candidate {
            Some((_, held)) if held.checkpoint.position() >= position || !is_far => {}
            candidate => *candidate = Some((due_us, certified)),
        }
    }

    pub(super) fn poll_catch_up(&mut self) {
        if let Some((due_us, certified)) = self.catch_up.candidate.take() {
            if certified.checkpoint.position() <= self.orderer.output() {
                self.keep_checkpoint(certified);
            } else if self.is_due(due_us) {
                self.catch_up.fetch = Some(Fetch::new(certified.into(), self.ledger.tip().commits, false));
            } else {
                self.catch_up.candidate = Some((due_us, certified));
            }
        }
        if let Some(began) = self.config.chain.succession().filter(|_| !self.ledger.has_reached_era()) {
            let target = Target { tip: began.last.tip(), window_commit: began.closing.window_commit, checkpoint: None };
            self.catch_up.fetch.get_or_insert_with(|| Fetch::new(target, self.ledger.tip().commits, false));
        }
        let Some(mut fetch) = self.catch_up.fetch.take() else { return };
        self.append_arrived(&mut fetch);
        if self.ledger.tip().commits >= fetch.target.tip.commits {
            self.intake.is_stale = true;
            self.parking.look_again_at_all();
            self.syncer.note_ahead(self.connected);
            return fetch.target.checkpoint.into_iter().for_each(|certified| self.adopt(certified));
        }
        if !fetch.ids_only && self.has_correct_peer_pruned(&fetch) && fetch.failed.includes(self.connected) {
            let next = fetch.next.max(fetch.target.window_commit);
            self.step.took(Branch::SkippedPrunedCommits);
            self.step.notice(format!("the peers have pruned commit {}, so this member's log starts later", fetch.next));
            fetch = Fetch { sources: fetch.sources, ..Fetch::new(fetch.target, next, true) };
        }
        self.ask_peers(&mut fetch);
        self.catch_up.fetch = Some(fetch);
    }

    /// A change of members may leave only one correct member with the commits before it. If every peer has either
    /// pruned or never had them, that member is among the first, since it certifies the last era's end before it sends
    /// any status.
    fn has_correct_peer_pruned(&self, fetch: &Fetch) -> bool {
        let lacks = |peer| self.heartbeat.certified_commits_of(peer).is_some_and(|commits| commits <= fetch.next);
        let has_heard_all = (self.config.others() - fetch.pruned).iter().all(lacks);
        self.config.committee().has_correct(fetch.pruned)
            || (fetch.next < self.config.chain.first_commit() && !fetch.pruned.is_empty() && has_heard_all)
    }

    fn append_arrived(&mut self, fetch: &mut Fetch) {
        while let Some(entry) = fetch.ranges.first_entry().filter(|entry| matches!(entry.get().1, State::Arrived(_))) {
            let (_, State::Arrived(commits)) = entry.remove() else { return };
            for commit in commits {
                fetch.headers.pop_front();
                fetch.next += 1;
                self.ledger.restore(commit.header, &commit.ids);
                let may_hold_envelope = matches!(&commit.content, Content::Fetched(it) if it.may_hold_envelope());
                self.append(commit, may_hold_envelope);
            }
            // A peer that has pruned those may keep the next.
            fetch.pruned = MemberSet::EMPTY;
            self.catch_up.fetched_commits = fetch.next;
            self.remember(Fact::Fetched(fetch.next));
        }
        if let Some(certificate) = fetch.certificate.take_if(|it| it.statement == self.ledger.tip()) {
            self.certify(Arc::new(certificate));
        }
    }

    fn ask_peers(&mut self, fetch: &mut Fetch) {
        fetch.plan_ranges();
        let mut busy = fetch.awaited_peers();
        let next = fetch.next;
        let ids_only = fetch.ids_only;
        let end = fetch.target.tip.commits;
        let headers = fetch
            .headers
            .is_empty()
            .then(|| (Message::HeadersRequest { from: next, until: end }, &mut fetch.asking_headers));
        let ranges = fetch.ranges.iter_mut().filter_map(|(&from, (until, state))| {
            Some((Message::CommitsRequest { from, until: *until, ids_only }, state.asking()?))
        });
        for (request, asking) in headers.into_iter().chain(ranges) {
            if let Some((peer, due_us)) = asking.awaited {
                if self.connected.contains(peer) && !self.is_due(due_us) {
                    continue;
                }
                fetch.failed.insert(peer);
                fetch.sources.note_failure(peer);
                fetch.timeouts += 1;
                self.step.took(Branch::CatchUpTimedOut);
                asking.awaited = None;
            }
            let untried = self.connected - fetch.failed;
            if let Some(peer) = fetch.sources.choose(if untried.is_empty() { self.connected } else { untried }, busy) {
                let timeout_us = (TIMEOUT_DELTAS << fetch.timeouts.min(MAX_DOUBLINGS)) * self.config.delta_us();
                let due_us = self.now.monotonic_us + timeout_us + fetch.sources.usual_us();
                busy.insert(peer);
                asking.awaited = Some((peer, due_us));
                asking.asked_us.insert(peer, self.now.monotonic_us);
                self.wake_at(due_us);
                self.step.reply(peer, request);
            }
        }
    }

    pub(super) fn on_headers(
        &mut self,
        from: MemberId,
        headers: Vec<CommitHeader>,
        certificate: Option<Certificate<Tip>>,
    ) {
        let is_asked = |fetch: &&mut Fetch| fetch.asking_headers.asked_us.contains_key(&from);
        let Some(fetch) = self.catch_up.fetch.as_mut().filter(is_asked) else { return };
        let (Some(first), Some(last)) = (headers.first(), headers.last()) else { return };
        let target = fetch.target.tip;
        let own = self.ledger.tip();
        let is_usual_part = certificate.is_some() && last.index < target.commits && headers.len() >= USUAL_HEADERS;
        if first.index != fetch.next || !(last.tip() == target || is_usual_part) {
            return;
        }
        if first.index == own.commits && first.previous != own.digest {
            return self.halt(Halt::Diverged { commits: own.commits });
        }
        fetch.headers = headers.into();
        fetch.certificate = certificate;
        fetch.asking_headers = Asking::default();
        fetch.note_progress();
    }

    pub(super) fn on_commits(&mut self, peer: MemberId, from: u64, ids: &[TransactionId], payload: &Payload) {
        let Some(fetch) = &mut self.catch_up.fetch else { return };
        let Some(&(until, State::Asking(ref asking))) = fetch.ranges.get(&from) else { return };
        let Some(&asked_us) = asking.asked_us.get(&peer) else { return };
        let Some(commits) = fetch.verify(from, until, ids, payload) else { return };
        let end = from + commits.len() as u64;
        fetch.transaction_bytes = (payload.byte_len() / ids.len()).max(size_of::<TransactionId>());
        fetch.ranges.insert(from, (end, State::Arrived(commits)));
        if end < until {
            fetch.sources.note_failure(peer);
            self.step.took(Branch::CatchUpAnswerWasShort);
            // Later ranges go if need be, so that short answers cannot pile up.
            fetch.ranges.insert(end, (until, State::unasked()));
            if fetch.ranges.len() > MAX_RANGES + 1 {
                fetch.ranges.pop_last();
            }
        } else {
            fetch.sources.note_answer(peer, self.now.monotonic_us - asked_us, PROMPT_DELTAS * self.config.delta_us());
        }
        fetch.note_progress();
    }

    pub(super) fn on_pruned(&mut self, from: MemberId, first_commit: u64) {
        let Some(fetch) = &mut self.catch_up.fetch else { return };
        if first_commit > fetch.next {
            fetch.pruned.insert(from);
        }
        // Another peer is asked at once, and one that has failed already only after the timeout.
        if fetch.failed.insert(from) && !fetch.failed.includes(self.connected) {
            let ranges = fetch.ranges.values_mut().filter_map(|(_, state)| state.asking());
            for asking in ranges.chain([&mut fetch.asking_headers]) {
                if asking.awaited.take_if(|(peer, _)| *peer == from).is_some() {
                    fetch.sources.note_failure(from);
                }
            }
        }
    }

    /// The log must have reached the checkpoint's tip.
    fn adopt(&mut self, certified: Arc<CertifiedCheckpoint>) {
        let checkpoint = &certified.checkpoint;
        let own = self.ledger.tip();
        if self.ledger.digest_at(checkpoint.tip.commits).is_some_and(|digest| digest != checkpoint.tip.digest) {
            return self.halt(Halt::Diverged { commits: own.commits });
        }
        self.step.notice(format!(
            "caught up to the checkpoint of {}, with {} commits",
            checkpoint.position(),
            own.commits
        ));
        self.step.took(Branch::AdoptedCheckpoint);
        self.orderer = Orderer::new(&self.config.chain, checkpoint.order.progress.clone(), self.config.without_rule);
        self.dag.restore(checkpoint.order.progress.floor, &checkpoint.order.delivered);
        self.checkpoints.serve_from = self.checkpoints.serve_from.max(self.dag.floor());
        // Recovery cannot replay its way here.
        self.take_snapshot();
        self.keep_checkpoint(certified);
        self.sign_tip();
    }
}
