//! Work that reads the store, codes a vertex or checks evidence, and so runs off the protocol's task.

mod answers;
mod scan;

use std::ops::Range;
use std::sync::Arc;

use rorqual_types::erasure::{self, Coder, Share};
use rorqual_types::{Chain, Endorsement, MemberId, MemberSet, SignedHeader, SignedVertex, Slot, TransactionId};

use answers::{answer, openings, sign_stored, witness_page};
pub use scan::Scan;
pub(crate) use scan::Search;

use crate::message::{Chunk, Echo};
use crate::record::Proposal;
use crate::switch::switched_off;
use crate::witness::{Witness, WitnessRequest};
use crate::{Archive, Checked, Config, Message, evidence, host_broadcast};

#[derive(Clone, Debug)]
pub struct Task(pub(crate) Work);

#[derive(Clone, Debug)]
pub(crate) enum Work {
    /// Sends this member's share of a vertex. `vertex` is given unless it is in the store.
    Share {
        slot: Slot,
        vertex: Option<Arc<SignedVertex>>,
        to: MemberSet,
    },
    /// Rebuilds a vertex from n−2f shares.
    Rebuild {
        header: SignedHeader,
        shares: Vec<(MemberId, Share)>,
    },
    /// Answers a peer's request from the store.
    Answer {
        to: MemberId,
        request: Message,
    },
    /// Sends a page of a witness, or else of the stored DAG.
    SendWitness {
        to: MemberId,
        request: WitnessRequest,
        witness: Option<Arc<Witness>>,
    },
    /// Signs a stored proposal with the host's key. `ids` are those of its payload.
    Offer {
        proposal: Arc<Proposal>,
        ids: Arc<[TransactionId]>,
        to: MemberSet,
    },
    /// Decodes a vertex from Semi-AVID-PR's chunks.
    Decode(Vec<Chunk>),
    /// Looks for envelopes in certified commits.
    Scan(Search),
    SendOpenings {
        to: MemberId,
        commits: Range<u64>,
    },
    /// Signs stored openings. `to` is `None` for this member itself, which needs no voucher where it has a proof.
    SignOpenings {
        to: Option<MemberId>,
        commits: Range<u64>,
    },
    /// Checks hardware's evidence for a key. `owner` is `None` for this member's own.
    Judge {
        owner: Option<MemberId>,
        echo: Box<Echo>,
        evidence: Vec<u8>,
        unix_ms: u64,
    },
}

#[derive(Clone, Debug)]
pub enum Outcome {
    Send {
        to: MemberSet,
        message: Message,
    },
    /// This was rebuilt, signed or judged. Hand it to the member as an [`crate::Event::Message`].
    Made(Checked),
    /// Hand it to the member as an [`crate::Event::Scanned`].
    Scanned(Scan),
}

impl Task {
    /// Returns the peer that asked for this work, if one did, so that the driver can bound each peer's part.
    pub fn requester(&self) -> Option<MemberId> {
        match self.0 {
            Work::Answer { to, .. } | Work::SendOpenings { to, .. } | Work::SendWitness { to, .. } => Some(to),
            Work::Judge { owner: peer, .. } | Work::SignOpenings { to: peer, .. } => peer,
            _ => None,
        }
    }

    /// Returns the author of the vertex that it decodes. A faulty one can make that expensive.
    pub fn decodes_for(&self) -> Option<MemberId> {
        match &self.0 {
            Work::Decode(chunks) => Some(chunks.first()?.offer.ballot.slot.author),
            _ => None,
        }
    }

    /// Tells whether it signs a vertex. If so, all that was stored before it must be durable.
    pub(crate) fn signs(&self) -> bool {
        matches!(self.0, Work::Offer { .. })
    }

    /// `coder` is working memory, worth keeping from one task to the next.
    pub fn run(self, config: &Config, archive: &dyn Archive, coder: &mut Coder) -> Vec<Outcome> {
        let chain = &config.chain;
        let me = config.me;
        let relayed = |vertex: Option<SignedVertex>| {
            let checked = vertex.and_then(|vertex| Checked::new(chain, me, Message::Relay(Arc::new(vertex))).ok());
            Vec::from_iter(checked.map(Outcome::Made))
        };
        match self.0 {
            Work::Share { slot, vertex, to } => {
                let message = vertex.or_else(|| archive.vertex(slot)).and_then(|vertex| {
                    let Endorsement::Enclave(header) = vertex.endorsement else {
                        return host_broadcast::proof(&vertex.endorsement);
                    };
                    let share = coder.share(chain.committee(), &vertex.body().contiguous(), me)?;
                    // A broken enclave can sign a false root, and peers drop the link on a share that misses it.
                    let is_valid = share.verify(chain.committee(), &header.header, me);
                    (is_valid || switched_off!(config.switch(), CheckOwnShare)).then(|| Message::share(header, share))
                });
                Vec::from_iter(message.map(|message| Outcome::Send { to, message }))
            }
            Work::Rebuild { header, shares } => relayed(rebuild(chain, header, &shares)),
            Work::Decode(chunks) => relayed(host_broadcast::rebuild(chain, &chunks)),
            Work::Scan(search) => vec![Outcome::Scanned(search.run(chain, archive))],
            Work::SendOpenings { to, commits } => {
                vec![Outcome::Send { to: MemberSet::only(to), message: openings(archive, commits) }]
            }
            Work::SignOpenings { to: Some(to), commits } => {
                let message = sign_stored(config, archive, commits, |_| false);
                vec![Outcome::Send { to: MemberSet::only(to), message }]
            }
            Work::SignOpenings { to: None, commits } => {
                let message = sign_stored(config, archive, commits, |commit| archive.opening_proof(commit).is_some());
                vec![Outcome::Made(Checked { from: me, message, ids: None, verdict: None })]
            }
            Work::Offer { proposal, ids, to } => offer(config, &proposal, &ids, to),
            Work::Judge { echo, evidence, unix_ms, .. } => {
                let verdict = Some(evidence::judge(chain, &echo.claim, &evidence, unix_ms));
                let message = Message::Key { echo: *echo, evidence: Vec::new() };
                vec![Outcome::Made(Checked { from: echo.signer, message, ids: None, verdict })]
            }
            Work::SendWitness { to, request, witness } => {
                let page = witness_page(archive, &request, witness.as_deref());
                page.into_iter().map(|message| Outcome::Send { to: MemberSet::only(to), message }).collect()
            }
            Work::Answer { to, request } => {
                let to = MemberSet::only(to);
                answer(archive, request).into_iter().map(|message| Outcome::Send { to, message }).collect()
            }
        }
    }
}

fn rebuild(chain: &Chain, header: SignedHeader, shares: &[(MemberId, Share)]) -> Option<SignedVertex> {
    let body = erasure::rebuild(chain.committee(), &header.header, shares)?;
    SignedVertex::from_body(Endorsement::Enclave(header), body.into()).ok()
}

fn offer(config: &Config, proposal: &Proposal, ids: &Arc<[TransactionId]>, to: MemberSet) -> Vec<Outcome> {
    let mut outcomes = Vec::new();
    for (vertex, payload) in proposal.parts() {
        let ids = (!payload.is_empty()).then(|| Arc::clone(ids));
        let offered = host_broadcast::offer(config, vertex.clone(), payload, to);
        let own = Checked { from: config.me, message: Message::Vertex(offered.vertex), ids, verdict: None };
        outcomes.push(Outcome::Made(own));
        outcomes.extend(offered.messages.into_iter().map(|(to, message)| Outcome::Send { to, message }));
    }
    outcomes
}
