//! The state that the steps of the check pass on to each other.

use rorqual_enclave::Enclave;
use rorqual_enclave::handshake::Challenger;
use rorqual_types::boundary::{Request, Response};
use rorqual_types::crypto::{Curve25519, Identity, Scheme, Signer};
use rorqual_types::envelope::SealingKey;
use rorqual_types::{Chain, Committee, Genesis, Seat, SignedHeader, codec};

use crate::memcheck;
use crate::outputs::{Watched, WatchedHardware};

/// Holds member 0's enclave, and the hosts of all four members. The hosts' keys are no secret of the enclave.
pub struct Run {
    pub enclave: Enclave,
    pub challenger: Challenger,
    pub hosts: Vec<Box<dyn Signer>>,
    pub chain: Chain,
    /// Holds the enclave's keys, once the host has attached.
    pub identity: Option<Identity>,
    /// Holds the header that the enclave signed, once it has dispersed a vertex.
    pub signed: Option<SignedHeader>,
    /// Holds the key that the enclave dealt, once it has restored it.
    pub sealing_key: Option<SealingKey>,
}

impl Run {
    pub fn new(scheme: &'static Watched) -> Self {
        let hosts: Vec<_> = (0..4).map(|seed| Curve25519.signer(&[seed; 32])).collect();
        let seats = hosts.iter().map(|host| Seat { identity: host.identity(), weight: 1, address: String::new() });
        let genesis = Genesis::new([0; 32], Committee::new(seats.collect()).expect("the committee is valid"));
        let chain = Chain::new(genesis, &Curve25519).expect("the genesis is valid");
        let seed = memcheck::classify([9; 32]);
        let enclave = Enclave::new(scheme, &seed);
        let challenger = Challenger::new(scheme, &seed);
        Self { enclave, challenger, hosts, chain, identity: None, signed: None, sealing_key: None }
    }

    /// Returns the enclave's answer. It branches on each byte, so that Memcheck also reports a secret that leaves in
    /// it.
    pub fn ask(&mut self, request: Request) -> Response {
        let response = self.enclave.handle(&WatchedHardware, &request);
        for byte in codec::to_vec(&response) {
            if std::hint::black_box(byte) == 0 {
                std::hint::black_box("zero");
            }
        }
        response
    }
}
