//! A member's software enclave, served by an operator who keeps its seed and so can make copies of it.

use anyhow::{Context, Result, bail};
use rorqual_api::sealer::random;
use rorqual_enclave::platform::Software;
use rorqual_enclave::{Address, Enclave, Listener, Server};
use rorqual_types::boundary::{Request, Response};
use rorqual_types::crypto::{Curve25519, PublicKey};
use rorqual_types::era::Era;
use rorqual_types::{Chain, Digest, Endorsement, MemberSet, Payload, SignedVertex, Slot, Vertex};

/// Serves an ordinary software enclave on loopback, until it is dropped.
pub struct CopiedEnclave {
    listener: Listener,
    seed: [u8; 32],
    /// The member starts in this era. The enclave derives a new key for each later one.
    first_era: Era,
}

impl CopiedEnclave {
    pub fn serve(host: PublicKey, first_era: Era) -> Result<Self> {
        let seed = *random()?;
        let server = Server::new(Box::new(Software::start()), &seed, Some(host));
        let listener = Listener::start(server, &Address::Tcp("127.0.0.1:0".into()));
        Ok(Self { listener: listener.context("cannot serve an enclave")?, seed, first_era })
    }

    pub fn address(&self) -> Address {
        self.listener.address()
    }

    /// Returns another vertex for a slot that the enclave has filled. A new copy signs it, since that has the same key
    /// and has counted no round yet.
    pub fn sign_rival(&self, chain: &Chain, slot: Slot) -> Result<SignedVertex> {
        let hardware = Software::start();
        let host = chain.committee().seat(slot.author).context("the slot is no member's")?.identity.signing;
        let mut copy = Enclave::new(&Curve25519, &self.seed);
        let eras: Vec<_> = chain.eras().take_while(|era| era.era() >= self.first_era).collect();
        for era in eras.into_iter().rev() {
            if let Some(member) = era.member_with(&host) {
                copy.handle(&hardware, &Request::Attach { genesis: era.genesis().clone(), member });
            }
        }

        // It has no parents, so no member could order it. Its signature alone is the offence.
        let vertex = Vertex {
            slot,
            timestamp_ms: 0,
            parents: MemberSet::EMPTY,
            parents_digest: Digest::default(),
            weak_edges: Vec::new(),
            attachment: Vec::new(),
        };
        let payload = Payload::from_transactions(["a rival"])?;
        let bodies = vertex.body(&payload);
        match copy.handle(&hardware, &Request::Disperse { body_lengths: vec![bodies.len() as u32], bodies }) {
            Response::Dispersed(headers) if let [header] = headers[..] => {
                Ok(SignedVertex { endorsement: Endorsement::Enclave(header), vertex, payload })
            }
            answer => bail!("the copy of the enclave has not signed: {answer:?}"),
        }
    }
}
