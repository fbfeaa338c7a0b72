//! Catching up to a certified checkpoint, or to the start of the era: headers first, then the commits from several
//! peers, then the checkpoint's state.
//!
//! Nothing is taken on a peer's word. Headers end in a certified tip, and commits must match their headers.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use rorqual_types::commit::{Certificate, CommitHeader, Tip, ids_root};
use rorqual_types::limits::{MAX_COMMIT_BYTES, MAX_COMMIT_TRANSACTIONS};
use rorqual_types::{MemberId, MemberSet, Payload, TransactionId};

use super::Member;
use crate::order::Orderer;
use crate::record::{Commit, Content, Fact};
use crate::{CertifiedCheckpoint, Checkpoint, Halt, Message};

/// A checkpoint whose floor this member has reached is used only if pulling vertices does not get there in time.
const PATIENCE_DELTAS: u64 = 10;
/// Doubled for each timeout in a row, since a large answer can take longer than Δ.
const TIMEOUT_DELTAS: u64 = 5;
const MAX_DOUBLINGS: u32 = 4;
/// With one message each, this bounds the memory of a catch-up.
const MAX_RANGES: usize = 3;

enum State {
    Unasked,
    Asked { peer: MemberId, due_us: u64 },
    Arrived(Vec<Commit>),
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
    headers_state: State,
    /// By first commit, each with its end.
    ranges: BTreeMap<u64, (u64, State)>,
    /// Set once the peers turn out to have pruned the transactions.
    ids_only: bool,
    transaction_bytes: usize,
    pruned: MemberSet,
    /// Peers that have not helped since the last progress.
    failed: MemberSet,
    timeouts: u32,
    last_peer: Option<MemberId>,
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
            headers_state: State::Unasked,
            ranges: BTreeMap::new(),
            ids_only,
            transaction_bytes: 1024,
            pruned: MemberSet::EMPTY,
            failed: MemberSet::EMPTY,
            timeouts: 0,
            last_peer: None,
        }
    }

    fn note_progress(&mut self) {
        (self.pruned, self.failed, self.timeouts) = (MemberSet::EMPTY, MemberSet::EMPTY, 0);
    }

    /// Sizes each range to about half a message, going by the last answer.
    fn plan_ranges(&mut self) {
        let most = (MAX_COMMIT_BYTES / 2 / self.transaction_bytes).clamp(1, MAX_COMMIT_TRANSACTIONS);
        while self.ranges.len() < MAX_RANGES {
            let from = self.ranges.last_key_value().map_or(self.next, |(_, (until, _))| *until);
            let mut count = 0;
            let fitting = self.headers.iter().skip((from - self.next) as usize).take_while(|header| {
                let is_first = count == 0;
                count += header.transaction_count as usize;
                is_first || count <= most
            });
            match fitting.count() {
                0 => return,
                commits => self.ranges.insert(from, (from + commits as u64, State::Unasked)),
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
                let next = if fetch.ids_only { fetch.next.max(certified.checkpoint.window_commit) } else { fetch.next };
                *fetch = Fetch {
                    timeouts: fetch.timeouts,
                    failed: fetch.failed,
                    pruned: fetch.pruned,
                    last_peer: fetch.last_peer,
                    ..Fetch::new(certified.into(), next, fetch.ids_only)
                };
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
            self.sync_with(self.connected);
            return fetch.target.checkpoint.into_iter().for_each(|certified| self.adopt(certified));
        }
        if !fetch.ids_only && self.config.committee().has_correct(fetch.pruned) && fetch.failed.includes(self.connected)
        {
            let next = fetch.next.max(fetch.target.window_commit);
            self.step.notice(format!("the peers have pruned commit {}, so this member's log starts later", fetch.next));
            fetch = Fetch::new(fetch.target, next, true);
        }
        self.ask_peers(&mut fetch);
        self.catch_up.fetch = Some(fetch);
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
            self.catch_up.fetched_commits = fetch.next;
            self.remember(Fact::Fetched(fetch.next));
        }
        if let Some(certificate) = fetch.certificate.take_if(|it| it.statement == self.ledger.tip()) {
            self.certify(Arc::new(certificate));
        }
    }

    fn ask_peers(&mut self, fetch: &mut Fetch) {
        fetch.plan_ranges();
        let (next, ids_only, end) = (fetch.next, fetch.ids_only, fetch.target.tip.commits);
        let headers = fetch
            .headers
            .is_empty()
            .then(|| (Message::HeadersRequest { from: next, until: end }, &mut fetch.headers_state));
        let ranges = fetch
            .ranges
            .iter_mut()
            .map(|(&from, (until, state))| (Message::CommitsRequest { from, until: *until, ids_only }, state));
        for (request, state) in headers.into_iter().chain(ranges) {
            if let State::Asked { peer, due_us } = *state
                && (!self.connected.contains(peer) || self.is_due(due_us))
            {
                fetch.failed.insert(peer);
                fetch.timeouts += 1;
                *state = State::Unasked;
            }
            let untried = self.connected - fetch.failed;
            let among = if untried.is_empty() { self.connected } else { untried };
            if let (State::Unasked, Some(peer)) = (&state, Self::next_peer(among, fetch.last_peer)) {
                let due_us = self.after_deltas(TIMEOUT_DELTAS << fetch.timeouts.min(MAX_DOUBLINGS));
                (*state, fetch.last_peer) = (State::Asked { peer, due_us }, Some(peer));
                self.wake_at(due_us);
                self.step.reply(peer, request);
            }
        }
    }

    pub(super) fn on_headers(&mut self, headers: Vec<CommitHeader>, certificate: Option<Certificate<Tip>>) {
        let Some(fetch) = self.catch_up.fetch.as_mut().filter(|fetch| fetch.headers.is_empty()) else { return };
        let (Some(first), Some(last)) = (headers.first(), headers.last()) else { return };
        let (target, own) = (fetch.target.tip, self.ledger.tip());
        let is_certified = last.tip() == target || (certificate.is_some() && last.index < target.commits);
        if first.index != fetch.next || !is_certified {
            return;
        }
        if first.index == own.commits && first.previous != own.digest {
            return self.halt(Halt::Diverged { commits: own.commits });
        }
        (fetch.headers, fetch.certificate, fetch.headers_state) = (headers.into(), certificate, State::Unasked);
        fetch.note_progress();
    }

    pub(super) fn on_commits(&mut self, from: u64, ids: &[TransactionId], payload: &Payload) {
        let Some(fetch) = &mut self.catch_up.fetch else { return };
        let Some(&(until, State::Unasked | State::Asked { .. })) = fetch.ranges.get(&from) else { return };
        let Some(commits) = fetch.verify(from, until, ids, payload) else { return };
        let end = from + commits.len() as u64;
        fetch.transaction_bytes = (payload.byte_len() / ids.len()).max(size_of::<TransactionId>());
        fetch.ranges.insert(from, (end, State::Arrived(commits)));
        if end < until {
            // Later ranges go if need be, so that short answers cannot pile up.
            fetch.ranges.insert(end, (until, State::Unasked));
            if fetch.ranges.len() > MAX_RANGES + 1 {
                fetch.ranges.pop_last();
            }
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
            let states = fetch.ranges.values_mut().map(|(_, state)| state).chain([&mut fetch.headers_state]);
            for state in states.filter(|state| matches!(state, State::Asked { peer, .. } if *peer == from)) {
                *state = State::Unasked;
            }
        }
    }

    /// The log must have reached the checkpoint's tip.
    fn adopt(&mut self, certified: Arc<CertifiedCheckpoint>) {
        let (checkpoint, own) = (&certified.checkpoint, self.ledger.tip());
        if self.ledger.digest_at(checkpoint.tip.commits).is_some_and(|digest| digest != checkpoint.tip.digest) {
            return self.halt(Halt::Diverged { commits: own.commits });
        }
        self.step.notice(format!(
            "caught up to the checkpoint of {}, with {} commits",
            checkpoint.position(),
            own.commits
        ));
        self.orderer = Orderer::new(&self.config.chain, checkpoint.order.progress.clone(), self.config.without_rule);
        self.dag.restore(checkpoint.order.progress.floor, &checkpoint.order.delivered);
        self.checkpoints.serve_from = self.checkpoints.serve_from.max(self.dag.floor());
        // Recovery cannot replay its way here.
        self.take_snapshot();
        self.keep_checkpoint(certified);
        self.sign_tip();
    }
}
