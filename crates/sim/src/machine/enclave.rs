//! Runs the real enclave logic on a virtual clock.

use std::sync::Arc;

use rand::Rng;
use rorqual_enclave::{Enclave, Hardware};
use rorqual_types::boundary::{Platform, Request, Response};
use rorqual_types::{Chain, Digest, Endorsement, Payload, SignedVertex, Vertex};

use crate::random::Random;

struct VirtualHardware {
    now_us: u64,
}

impl Hardware for VirtualHardware {
    fn platform(&self) -> Platform {
        Platform::Software
    }

    fn elapsed_us(&self) -> u64 {
        self.now_us
    }

    fn evidence(&self, binding: &Digest) -> Option<Vec<u8>> {
        Some(binding.0.to_vec())
    }
}

pub(crate) struct VirtualEnclave {
    logic: Enclave,
    /// The enclave's keys come from this seed. Only an adversary that has broken the enclave reads it.
    pub seed: [u8; 32],
}

impl VirtualEnclave {
    pub fn new(chain: &Chain, random: &mut Random) -> Self {
        Self::from_seed(chain, random.random())
    }

    pub fn from_seed(chain: &Chain, seed: [u8; 32]) -> Self {
        Self { logic: Enclave::new(chain.scheme(), &seed), seed }
    }

    pub fn handle(&mut self, now_us: u64, request: &Request) -> Response {
        self.logic.handle(&VirtualHardware { now_us }, request)
    }

    /// Has the enclave sign a vertex for an adversary or a script. Returns `None` if it refuses.
    pub fn sign(&mut self, chain: &Chain, now_us: u64, vertex: Vertex, payload: Payload) -> Option<Arc<SignedVertex>> {
        self.handle(now_us, &Request::Attach { genesis: chain.genesis().clone(), member: vertex.slot.author });
        let bodies = vertex.body(&payload);
        let request = Request::Disperse { body_lengths: vec![bodies.len() as u32], bodies };
        let Response::Dispersed(headers) = self.handle(now_us, &request) else { return None };
        Some(Arc::new(SignedVertex { endorsement: Endorsement::Enclave(headers[0]), vertex, payload }))
    }
}
