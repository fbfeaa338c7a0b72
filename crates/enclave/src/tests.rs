use rorqual_types::boundary::{Platform, Refusal, Request, Response};
use rorqual_types::codec::{self, Blob};
use rorqual_types::crypto::{AckKey, AckTag, Curve25519, Identity, Scheme};
use rorqual_types::{Chain, Committee, Digest, Genesis, MemberId, Position, Seat, SignedHeader};

use crate::{Enclave, Hardware};

const DELTA_US: u64 = Genesis::DEFAULT_DELTA_US;

struct Clock(u64);

impl Hardware for Clock {
    fn platform(&self) -> Platform {
        Platform::Software
    }

    fn elapsed_us(&self) -> u64 {
        self.0
    }

    fn evidence(&self, _: &Digest) -> Option<Vec<u8>> {
        None
    }
}

/// Holds the enclave of member 0 of four, once its host has attached.
struct Attached {
    enclave: Enclave,
    chain: Chain,
    identity: Identity,
    clock: Clock,
}

impl Attached {
    fn new() -> Self {
        let seat =
            |seed| Seat { identity: Curve25519.signer(&[seed; 32]).identity(), weight: 1, address: String::new() };
        let genesis = Genesis::new([0; 32], Committee::new((0..4).map(seat).collect()).unwrap());
        let mut enclave = Enclave::new(&Curve25519, &[9; 32]);
        let attached = enclave.handle(&Clock(0), &Request::Attach { genesis: genesis.clone(), member: MemberId(0) });
        let Response::Attached { identity, .. } = attached else { panic!("{attached:?}") };
        Self { enclave, chain: Chain::new(genesis, &Curve25519).unwrap(), identity, clock: Clock(0) }
    }

    fn sign(&mut self, term: u32, rounds: &[u64], content: u8) -> Result<SignedHeader, Refusal> {
        let bodies: Vec<_> =
            rounds.iter().map(|&round| codec::to_vec(&(Position::new(term, round).of(MemberId(0)), content))).collect();
        let body_lengths = bodies.iter().map(|body| body.len() as u32).collect();
        let request = Request::Disperse { body_lengths, bodies: Blob::from(bytes::Bytes::from(bodies.concat())) };
        match self.enclave.handle(&self.clock, &request) {
            Response::Dispersed(headers) => Ok(headers[0]),
            Response::Refused(refusal) => Err(refusal),
            other => panic!("{other:?}"),
        }
    }

    /// Returns the tag that the host with this seed can make.
    fn tag(&self, seed: u8, signed: &SignedHeader) -> AckTag {
        let host = Curve25519.signer(&[seed; 32]);
        AckKey::derive(
            &host.agree(&self.identity.exchange).unwrap(),
            &self.chain.hash(),
            &self.identity,
            &host.identity(),
        )
        .tag(&signed.header.digest)
    }

    fn mark_after(&mut self, delay_us: u64, seeds: [u8; 2]) -> Option<Position> {
        let signed = self.sign(0, &[1], 0).unwrap();
        self.clock.0 += delay_us;
        let acks = [MemberId(1), MemberId(2)].into_iter().zip(seeds.map(|seed| self.tag(seed, &signed))).collect();
        self.enclave.handle(&self.clock, &Request::Acks { position: signed.header.slot.position, acks });
        self.clock.0 += 3 * DELTA_US;
        self.sign(0, &[2], 0).unwrap().header.delay
    }
}

#[test]
fn the_counter_only_rises_and_the_same_request_gets_the_same_answer() {
    let mut attached = Attached::new();
    let first = attached.sign(1, &[5], 0).unwrap();
    let at = Position::new(1, 5);
    assert!(first.verify(&attached.chain));
    assert_eq!(attached.sign(1, &[5], 0), Ok(first));
    for (term, rounds) in [(1, &[5][..]), (1, &[4]), (0, &[9]), (1, &[6, 6]), (1, &[7, 6])] {
        assert_eq!(attached.sign(term, rounds, 1), Err(Refusal::AlreadySigned(at)));
    }
    assert!(attached.sign(1, &[6, 7], 1).is_ok() && attached.sign(2, &[1], 1).is_ok());
}

#[test]
fn it_serves_one_member_of_one_chain() {
    let Attached { mut enclave, chain, clock, .. } = Attached::new();
    let genesis = chain.genesis().clone();
    for (genesis, member) in [(genesis.clone(), MemberId(1)), (Genesis { nonce: [1; 32], ..genesis }, MemberId(0))] {
        assert_eq!(
            enclave.handle(&clock, &Request::Attach { genesis, member }),
            Response::Refused(Refusal::OtherOwner)
        );
    }
}

#[test]
fn only_valid_acks_within_two_deltas_escape_the_mark() {
    assert_eq!(Attached::new().mark_after(2 * DELTA_US, [1, 2]), None);
    for (delay_us, seeds) in [(2 * DELTA_US + 1, [1, 2]), (0, [1, 0]), (0, [1, 1])] {
        assert_eq!(Attached::new().mark_after(delay_us, seeds), Some(Position::new(0, 1)));
    }
}

#[test]
fn a_signature_left_unsent_at_a_terms_end_is_no_delay() {
    let mut attached = Attached::new();
    attached.sign(0, &[1], 0).unwrap();
    attached.clock.0 += 3 * DELTA_US;
    assert_eq!(attached.sign(1, &[1], 0).unwrap().header.delay, None);
}
