//! Fetches a witness from each peer that claims a longer log.
//!
//! All such peers are asked at once, so that a faulty one cannot use up the wait for a correct one's log. Each answer
//! is kept apart, since two can hold rival vertices.

use std::collections::{BTreeMap, BTreeSet};

use rorqual_types::codec::Framed;
use rorqual_types::{Committee, Endorsement, MemberId, MemberSet, Position, SignedVertex, Slot, Term};

use crate::context::Context;
use crate::dag::Dag;
use crate::keys::Keys;
use crate::message::MAX_LIST;
use crate::ordering::{Hashed, Ordering};
use crate::switch::switched_off;
use crate::witness::WitnessRequest;
use crate::{Branch, Message};

/// A page is asked for again after this many Δ in which nothing of it came. That doubles with each repeat.
const TIMEOUT_DELTAS: u64 = 4;
const MAX_DOUBLINGS: u32 = 3;
/// A whole witness waits this many Δ for its authors' keys, and a peer whose witness was of no use rests as long.
const PAUSE_DELTAS: u64 = 2;
/// A peer that has used up its allowance rests this many Δ, so that the recovery usually ends before a faulty peer has
/// made this member keep much.
const OVERFLOW_PAUSE_DELTAS: u64 = 10;
/// Each vertex counts for this much beyond its size, which bounds their number too.
const VERTEX_OVERHEAD_BYTES: usize = 1 << 10;

fn cost_bytes(vertex: &SignedVertex) -> usize {
    vertex.encoded_len() + 32 * vertex.payload.count() + VERTEX_OVERHEAD_BYTES
}

/// One witness on its way.
struct Fetch {
    /// This member's output when it asked for the first page.
    base: Position,
    /// The first slot of the page that is awaited. It is `None` once no more is taken.
    page: Option<Slot>,
    /// When to ask for that page again, or else to stop waiting for keys.
    due_us: u64,
    /// Whether that page has been asked for.
    is_asked: bool,
    vertices: BTreeMap<Slot, Hashed>,
    /// The sum of their costs. It passes the allowance by at most one vertex.
    bytes: usize,
    /// The keys that the peer has been asked for, by term and owner.
    asked_keys: BTreeSet<(Term, MemberId)>,
}

#[derive(Default)]
struct Peer {
    /// The last round that it says it has output. It is `None` until it says that it is frozen.
    claim: Option<Position>,
    fetch: Option<Fetch>,
    /// The number of the latest fetch. A slow link can still be carrying the answers to earlier ones, and a fetch that
    /// took those would begin in the middle of the witness.
    fetches: u32,
    /// It outlasts a fetch, so that a slow link is not filled with repeated answers for each.
    timeouts: u32,
    rests_until_us: u64,
    /// Of its last witness that was cut off, this much could be in a correct member's DAG. The next may take twice
    /// that. So a correct peer's witness gets through however large it is, and no other grows beyond such a DAG.
    plausible_bytes: usize,
    /// The cost of its witnesses that this member has kept since its last long rest. A faulty peer can pad each.
    kept_bytes: usize,
}

impl Peer {
    fn timeout_deltas(&self) -> u64 {
        TIMEOUT_DELTAS << self.timeouts.min(MAX_DOUBLINGS)
    }

    fn allowance_bytes(&self, cx: &Context) -> usize {
        (cx.config().tuning.witness_bytes / cx.committee().size()).max(2 * self.plausible_bytes)
    }
}

/// A witness that has arrived, and has not been tried yet.
pub(crate) struct Fetched {
    peer: MemberId,
    base: Position,
    is_cut_off: bool,
    bytes: usize,
    /// They are in ascending order, and each is endorsed.
    pub vertices: Vec<Hashed>,
}

pub(crate) struct Leveling {
    peers: Vec<Peer>,
}

impl Leveling {
    pub(super) fn new(size: usize) -> Self {
        Self { peers: (0..size).map(|_| Peer::default()).collect() }
    }

    pub(super) fn on_claim(&mut self, from: MemberId, output: Position) {
        let claim = &mut self.peers[from.index()].claim;
        *claim = (*claim).max(Some(output));
    }

    fn peers_that(&self, holds: impl Fn(&Peer) -> bool) -> MemberSet {
        (0..).map(MemberId).zip(&self.peers).filter(|(_, peer)| holds(peer)).map(|(id, _)| id).collect()
    }

    pub(super) fn frozen_peers(&self) -> MemberSet {
        self.peers_that(|peer| peer.claim.is_some())
    }

    /// Returns the frozen peers whose logs are no longer than one with this output.
    pub(super) fn peers_within(&self, output: Position) -> MemberSet {
        self.peers_that(|peer| peer.claim.is_some_and(|claim| claim <= output))
    }

    /// Asks each peer that is ahead for the next page of its witness, when that is due.
    pub fn ask(&mut self, cx: &mut Context, ordering: &Ordering) {
        let base = ordering.reach();
        for (id, peer) in (0..).map(MemberId).zip(&mut self.peers) {
            if peer.claim <= Some(base) || !cx.connected().contains(id) || switched_off!(cx.switch(), Level) {
                peer.fetch = None;
                continue;
            }
            if peer.fetch.is_none() && cx.is_due(peer.rests_until_us) {
                peer.fetches = peer.fetches.wrapping_add(1);
                peer.fetch = Some(Fetch {
                    base,
                    page: Some(ordering.dag().floor().of(MemberId(0))),
                    due_us: cx.now_us(),
                    is_asked: false,
                    vertices: BTreeMap::new(),
                    bytes: 0,
                    asked_keys: BTreeSet::new(),
                });
            }
            if let Some(fetch) = &peer.fetch
                && let Some(from) = fetch.page.filter(|_| cx.is_due(fetch.due_us))
            {
                let delivered = ordering.dag().delivered_slots().into_iter().rev().take(MAX_LIST).rev();
                let delivered = delivered.map(|round| (round.position, round.authors)).collect();
                let request = WitnessRequest { fetch: peer.fetches, output: fetch.base, from, delivered };
                cx.reply(id, Message::WitnessRequest(request));
                peer.timeouts = peer.timeouts.saturating_add(fetch.is_asked.into());
                let due_us = cx.after_deltas(peer.timeout_deltas());
                peer.fetch = peer.fetch.take().map(|fetch| Fetch { due_us, is_asked: true, ..fetch });
                cx.wake_at(due_us);
            }
        }
    }

    pub fn on_vertex(&mut self, cx: &mut Context, dag: &Dag, keys: &Keys, from: MemberId, number: u32, hashed: Hashed) {
        let peer = &mut self.peers[from.index()];
        let allowance_bytes = peer.allowance_bytes(cx);
        let due_us = cx.after_deltas(peer.timeout_deltas());
        let Some(fetch) = peer.fetch.as_mut().filter(|fetch| fetch.page.is_some()) else { return };
        // While an earlier answer is arriving, the awaited one is behind it on the link.
        if fetch.is_asked {
            fetch.due_us = due_us;
        }
        let slot = hashed.vertex.slot();
        if number != peer.fetches || slot.position < dag.floor() || dag.contains(slot) {
            return;
        }
        let term = slot.position.term;
        let member = slot.author;
        if keys.key(term, member).is_none() && fetch.asked_keys.insert((term, member)) {
            cx.reply(from, Message::KeyRequest { member, term });
        }
        fetch.bytes += cost_bytes(&hashed.vertex);
        // The answer to a repeated request can be of another witness, so the last vertex of a slot counts.
        fetch.bytes -= fetch.vertices.insert(slot, hashed).map_or(0, |earlier| cost_bytes(&earlier.vertex));
        if fetch.bytes > allowance_bytes {
            cx.took(Branch::CutOffWitness);
            fetch.page = None;
            fetch.due_us = cx.after_deltas(TIMEOUT_DELTAS);
        }
    }

    /// Takes the end of the page that began at `page`, which says where the next one begins if there is more.
    pub fn on_page_end(&mut self, cx: &Context, from: MemberId, number: u32, page: Slot, more_from: Option<Slot>) {
        let peer = &mut self.peers[from.index()];
        let Some(fetch) = peer.fetch.as_mut().filter(|it| number == peer.fetches && it.page == Some(page)) else {
            return;
        };
        fetch.page = more_from.filter(|next| *next > page);
        fetch.due_us = cx.after_deltas(if fetch.page.is_some() { 0 } else { PAUSE_DELTAS });
        fetch.is_asked = false;
    }

    /// Returns a witness that has arrived, without any vertex that is not endorsed.
    pub fn take_fetched(&mut self, cx: &mut Context, dag: &Dag, keys: &Keys) -> Option<Fetched> {
        (0..).map(MemberId).zip(&mut self.peers).find_map(|(id, peer)| {
            let has_keys = |it: &Fetch| it.asked_keys.iter().all(|(term, member)| keys.key(*term, *member).is_some());
            let fetch = peer.fetch.take_if(|it| it.page.is_none() && (has_keys(it) || cx.is_due(it.due_us)))?;
            let is_trusted = switched_off!(cx.switch(), CheckWitnessKeys);
            let endorsed = fetch.vertices.into_values().filter(|it| is_trusted || is_endorsed(keys, &it.vertex));
            let vertices: Vec<_> = endorsed.collect();
            let is_cut_off = fetch.bytes > peer.allowance_bytes(cx);
            if is_cut_off && !switched_off!(cx.switch(), GrowAllowance) {
                peer.plausible_bytes = plausible_bytes(cx.committee(), dag, &vertices);
            }
            Some(Fetched { peer: id, base: fetch.base, is_cut_off, bytes: fetch.bytes, vertices })
        })
    }

    /// Lets a peer rest if it has used up its allowance, or its witness has taken this member's output no further.
    pub fn on_tried(&mut self, cx: &Context, fetched: &Fetched, output: Position) {
        let peer = &mut self.peers[fetched.peer.index()];
        let is_kept = output > fetched.base;
        if is_kept {
            peer.kept_bytes += fetched.bytes;
        }
        if fetched.is_cut_off || peer.kept_bytes > peer.allowance_bytes(cx) {
            peer.kept_bytes = 0;
            peer.rests_until_us = cx.after_deltas(OVERFLOW_PAUSE_DELTAS);
        } else if !is_kept {
            peer.rests_until_us = cx.after_deltas(PAUSE_DELTAS);
        }
    }
}

/// Returns the cost of the vertices that lie just above a round which a correct member has reached. Their edges need
/// not fit here, since a peer with a higher floor has not checked them all.
fn plausible_bytes(committee: &Committee, dag: &Dag, vertices: &[Hashed]) -> usize {
    let mut authors: BTreeMap<Position, MemberSet> = BTreeMap::new();
    let mut bytes = 0;
    for Hashed { vertex, .. } in vertices {
        let Slot { position, author } = vertex.slot();
        authors.entry(position).or_default().insert(author);
        let below = dag.held(position.previous()) | authors.get(&position.previous()).copied().unwrap_or_default();
        if position.round == 1 || position == dag.floor() || committee.has_correct(below) {
            bytes += cost_bytes(vertex);
        }
    }
    bytes
}

fn is_endorsed(keys: &Keys, vertex: &SignedVertex) -> bool {
    let slot = vertex.slot();
    match &vertex.endorsement {
        Endorsement::Enclave(signed) => {
            keys.key(slot.position.term, slot.author).is_some_and(|it| it.has_key(&signed.key))
        }
        Endorsement::Votes(_) => true,
        Endorsement::Host(_) => false,
    }
}
