//! One machine: a member, its enclave and its disk.

use std::sync::Arc;

use rand::Rng;
use rorqual_enclave::{Enclave, Hardware};
use rorqual_protocol::{Config, Member, Now, Write};
use rorqual_types::boundary::{Platform, Request, Response};
use rorqual_types::{Chain, Digest, Payload, Seal, SignedVertex, Vertex};

use crate::Random;
use crate::behaviours::Adversary;
use crate::disk::Disk;
use crate::world::Sender;

/// The wall clock at the start of a run.
pub(crate) const EPOCH_MS: u64 = 1_800_000_000_000;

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
    /// Only an adversary that has broken the enclave reads it.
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

    /// For an adversary or a script. `None` if the enclave refuses.
    pub fn sign(&mut self, chain: &Chain, now_us: u64, vertex: Vertex, payload: Payload) -> Option<Arc<SignedVertex>> {
        self.handle(now_us, &Request::Open { genesis: chain.genesis().clone(), member: vertex.slot.author });
        let bodies = vertex.body(&payload);
        let request = Request::Disperse { body_lengths: vec![bodies.len() as u32], bodies };
        let Response::Dispersed(headers) = self.handle(now_us, &request) else { return None };
        Some(Arc::new(SignedVertex { seal: Seal::Enclave(headers[0]), vertex, payload }))
    }
}

pub(crate) struct Host {
    /// Of the last era in which it ran as a member.
    pub config: Config,
    pub is_up: bool,
    /// `None` while it is down, or has no seat.
    pub member: Option<Member>,
    pub enclave: VirtualEnclave,
    pub disk: Disk,
    pub backup: Option<Disk>,
    pub adversary: Option<Box<dyn Adversary>>,
    pub clock_skew_ms: i64,
    pub write_us: u64,
    pub enclave_us: u64,

    /// Rises with each crash, so that events of an earlier life are dropped.
    pub life: u32,
    /// The same for each connection to an enclave.
    pub enclave_link: u32,
    pub is_enclave_down: bool,
    pub writing: Option<Write>,
    /// What waits for that write to end.
    pub queued: Write,
    pub deadline_us: u64,
    /// `None` while it is down, or if its uplink has no rate.
    pub sender: Option<Sender>,
    /// When all that is in its uplink's queue has left.
    pub busy_until_us: u64,
}

impl Host {
    pub fn now(&self, now_us: u64) -> Now {
        Now { monotonic_us: now_us, unix_ms: (EPOCH_MS + now_us / 1000).saturating_add_signed(self.clock_skew_ms) }
    }

    pub fn start(&mut self, now_us: u64) {
        self.member = Some(self.disk.recover(self.config.clone(), self.now(now_us)));
    }

    /// `survivors` picks how many of the unsynced records had reached the disk.
    pub fn crash(&mut self, survivors: impl FnOnce(usize) -> usize) {
        if let Some(write) = self.writing.take() {
            self.disk.write(write.records().to_vec(), false);
        }
        self.disk.crash(survivors(self.disk.unsynced()));
        (self.member, self.queued, self.deadline_us) = (None, Write::default(), u64::MAX);
        self.sender = None;
        self.is_up = false;
        self.life += 1;
        self.enclave_link += 1;
    }
}
