//! The enclave's half of the paper's setup and dispersal (Algorithms 3 and 4).

use alloc::boxed::Box;
use alloc::vec::Vec;

use borsh::BorshDeserialize;
use rorqual_types::boundary::{KeyClaim, Mode, Platform, Refusal, Request, Response, connection_message};
use rorqual_types::crypto::{Scheme, Signature, Signer};
use rorqual_types::erasure::Coder;
use rorqual_types::limits::MAX_DISPERSAL_VERTICES;
use rorqual_types::{Chain, Digest, Genesis, Header, MemberId, Position, SignedHeader, Slot, Term, Vertex};
use zeroize::Zeroizing;

use crate::Hardware;
use crate::delay::DelayMark;
use crate::sealing::Sealing;

/// Answers a host's requests. It does no I/O, and stores nothing outside its memory.
pub struct Enclave {
    scheme: &'static dyn Scheme,
    /// Signs headers and dealings, and agrees on secrets with hosts. Each era gets a new one.
    key: Box<dyn Signer>,
    sealing: Sealing,
    /// The enclave begins again from this seed when its host attaches for a later era.
    next_seed: Zeroizing<[u8; 32]>,
    /// This is `None` until a host attaches, and then changes only for a later era.
    owner: Option<Owner>,
}

/// Holds the state for the one member of the one chain that this enclave serves.
struct Owner {
    chain: Chain,
    member: MemberId,
    /// This is the position of the last vertex signed. It only rises, which is what stops equivocation.
    counter: Position,
    /// Holds the headers last signed, since a host that died before it stored them asks again.
    last_answer: Vec<SignedHeader>,
    delay: DelayMark,
    coder: Coder,
}

impl Enclave {
    /// Derives all of an enclave's secrets from `seed`, which must be fresh randomness. The caller must wipe it.
    pub fn new(scheme: &'static dyn Scheme, seed: &[u8; 32]) -> Self {
        let next_seed = Zeroizing::new(blake3::derive_key("rorqual v1 next era", seed));
        Self { scheme, key: scheme.signer(seed), sealing: Sealing::new(seed), next_seed, owner: None }
    }

    /// Carries out one request, and returns its answer or a refusal.
    pub fn handle(&mut self, hardware: &dyn Hardware, request: &Request) -> Response {
        let key = self.key.as_ref();
        let answer = match (request, &mut self.owner) {
            (Request::Attach { genesis, member }, _) => self.attach(hardware, genesis, *member),
            (_, None) => Err(Refusal::NotAttached),
            (&Request::Attest { term }, Some(owner)) => {
                let evidence = hardware.evidence(&owner.binding(hardware.platform(), key, term));
                evidence.map(|evidence| Response::Evidence { term, evidence }).ok_or(Refusal::NoEvidence)
            }
            (Request::Disperse { body_lengths, bodies }, Some(owner)) => {
                owner.disperse(hardware, key, body_lengths, &bodies.contiguous())
            }
            (Request::Acks { position, acks }, Some(owner)) => {
                owner.delay.mark_overdue(hardware.elapsed_us(), owner.counter);
                let enough = owner.delay.acknowledge(hardware, owner.chain.committee(), *position, acks);
                Ok(Response::AcksTaken { position: *position, enough })
            }
            (Request::Deal, Some(owner)) => self.sealing.deal(&owner.chain, key).map(Response::Dealt),
            (Request::Restore { dealing, parts }, Some(owner)) => {
                self.sealing.restore(hardware, &owner.chain, key, dealing, parts).map(Response::Restored)
            }
            (Request::Inherit { dealt_in, dealing, parts }, Some(owner)) => owner.era(dealt_in).and_then(|dealt_in| {
                self.sealing.inherit(hardware, &owner.chain, key, (&dealt_in, dealing), parts).map(Response::Inherited)
            }),
            (Request::Check { dealing, parts }, Some(owner)) => {
                let verdict = self.sealing.check(hardware, &owner.chain, key, dealing, parts);
                verdict.map(|is_valid| Response::Checked { dealing: dealing.digest(), is_valid })
            }
            (Request::Unseal { proof, envelopes }, Some(owner)) => {
                self.sealing.unseal(&owner.chain, owner.chain.era(), proof, envelopes)
            }
            (Request::UnsealAcrossEras { certified_in, newest_key, proof, envelopes }, Some(owner)) => {
                owner.era(certified_in).and_then(|era| self.sealing.unseal(&era, *newest_key, proof, envelopes))
            }
        };
        answer.unwrap_or_else(Response::Refused)
    }

    /// Returns what evidence for this term must cover, or `None` until a host attaches.
    pub fn binding(&self, platform: Platform, term: Term) -> Option<Digest> {
        Some(self.owner.as_ref()?.binding(platform, self.key.as_ref(), term))
    }

    /// Signs a connection's transcript. The caller must be the end of that connection.
    pub fn sign_connection(&self, transcript: &Digest) -> Signature {
        self.key.sign(&connection_message(transcript, &self.key.identity()))
    }

    /// Binds the enclave to a member of a chain, or checks that it is bound to that one.
    fn attach(&mut self, hardware: &dyn Hardware, genesis: &Genesis, member: MemberId) -> Result<Response, Refusal> {
        let chain = Chain::new(genesis.clone(), self.scheme).map_err(|_| Refusal::Malformed)?;
        if !chain.committee().contains(member) {
            return Err(Refusal::Malformed);
        }
        let hash = chain.hash();
        // The host's word will do, since it gets no more than by starting another enclave: no key or secret is kept.
        if self.owner.as_ref().is_some_and(|it| it.chain.root() == chain.root() && it.chain.era() < chain.era()) {
            *self = Self::new(self.scheme, &self.next_seed);
        }
        let owner = self.owner.get_or_insert_with(|| Owner {
            delay: DelayMark::new(&chain, member, self.key.as_ref()),
            chain,
            member,
            counter: Position::default(),
            last_answer: Vec::new(),
            coder: Coder::default(),
        });
        if owner.chain.hash() != hash || owner.member != member {
            return Err(Refusal::OtherOwner);
        }
        Ok(Response::Attached { platform: hardware.platform(), identity: self.key.identity(), signed: owner.counter })
    }
}

impl Owner {
    /// Returns the chain of `genesis`, if that is this era or an earlier one that the attested genesis names.
    fn era(&self, genesis: &Genesis) -> Result<Chain, Refusal> {
        let is_known = |era: &Chain| {
            era.hash() == self.chain.earlier_eras().get(era.era() as usize).map_or(self.chain.hash(), |it| it.hash)
        };
        Chain::new(genesis.clone(), self.chain.scheme()).ok().filter(is_known).ok_or(Refusal::Malformed)
    }

    fn binding(&self, platform: Platform, key: &dyn Signer, term: Term) -> Digest {
        let mode = Mode::Enclave { platform, identity: key.identity() };
        self.chain.message(&KeyClaim { member: self.member, term, mode })
    }

    /// Signs a header for each body, if their positions rise from the counter on.
    fn disperse(
        &mut self,
        hardware: &dyn Hardware,
        key: &dyn Signer,
        body_lengths: &[u32],
        bodies: &[u8],
    ) -> Result<Response, Refusal> {
        self.delay.mark_overdue(hardware.elapsed_us(), self.counter);
        let mut headers = self.describe(body_lengths, bodies).ok_or(Refusal::Malformed)?;

        let answered = self.last_answer.iter().map(|signed| signed.header.digest);
        if answered.eq(headers.iter().map(|header| header.digest)) {
            return Ok(Response::Dispersed(self.last_answer.clone()));
        }

        // The one rule that stops equivocation. The counter moves before any signature exists.
        let mut counter = self.counter;
        for header in &headers {
            if header.slot.position <= counter {
                return Err(Refusal::AlreadySigned(self.counter));
            }
            counter = header.slot.position;
        }
        // A host that leaves a term throws away its last signature there unsent, and is not late for that.
        if headers.iter().all(|header| header.slot.position.term > self.counter.term) {
            self.delay.forget();
            headers.iter_mut().for_each(|header| header.delay = None);
        }
        debug_assert!(counter > self.counter);
        self.counter = counter;

        let public = key.identity().signing;
        let sign =
            |header: Header| SignedHeader { header, key: public, signature: key.sign(&self.chain.message(&header)) };
        self.last_answer = headers.into_iter().map(sign).collect();
        let now_us = hardware.elapsed_us();
        for signed in &self.last_answer {
            self.delay.watch(self.chain.committee(), &signed.header, now_us);
        }
        Ok(Response::Dispersed(self.last_answer.clone()))
    }

    /// Returns the header of each body. It hashes and encodes them here, so that a signed root always belongs to a
    /// valid encoding of the signed digest's body.
    fn describe(&mut self, body_lengths: &[u32], mut bodies: &[u8]) -> Option<Vec<Header>> {
        if !(1..=MAX_DISPERSAL_VERTICES).contains(&body_lengths.len()) {
            return None;
        }
        let mut headers = Vec::with_capacity(body_lengths.len());
        for &body_bytes in body_lengths {
            let body = bodies.split_off(..body_bytes as usize)?;
            let slot = Slot::deserialize(&mut &*body).ok()?;
            if slot.author != self.member || !slot.position.is_valid() {
                return None;
            }
            let shares_root = self.coder.root(self.chain.committee(), body)?;
            let digest = Vertex::digest_body(&[body]);
            headers.push(Header { slot, digest, body_bytes, shares_root, delay: self.delay.latest() });
        }
        bodies.is_empty().then_some(headers)
    }
}
