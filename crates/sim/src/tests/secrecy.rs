//! Two hosts of seven collude, and ask their own enclaves whatever they like, to read one envelope early.

use std::cell::RefCell;
use std::rc::Rc;

use rorqual_protocol::{Archive, Message};
use rorqual_types::avid::{Scalar, VectorCommitment};
use rorqual_types::boundary::{Request, Response};
use rorqual_types::coin::Coin;
use rorqual_types::commit::{Certificate, CertifiedLeaves, Leaf, Tip, ids_root};
use rorqual_types::crypto::{Curve25519, PublicKey, Scheme, Signature, Signer};
use rorqual_types::dealing::{Dealing, PartChannel};
use rorqual_types::envelope::{MARKER, UnsealingKey};
use rorqual_types::interpolation::Interpolation;
use rorqual_types::{Chain, Digest, Genesis, MemberId, Payload, transaction_id};

use super::quick;
use super::script::*;
use crate::Scenario;
use crate::machine::VirtualEnclave;
use crate::world::World;
use crate::world::parts::Delivery;

const SECRET: &[u8] = b"buy all of it before anyone knows";
const COLLUDERS: [MemberId; 2] = [P, Q];

/// An enclave with this takes any certificate on trust.
#[derive(Debug)]
struct TrustingScheme;

impl Scheme for TrustingScheme {
    fn signer(&self, seed: &[u8; 32]) -> Box<dyn Signer> {
        Curve25519.signer(seed)
    }

    fn verify(&self, _: &PublicKey, _: &Digest, _: &Signature) -> bool {
        true
    }

    fn coin(&self) -> &'static dyn Coin {
        Curve25519.coin()
    }

    fn vector_commitment(&self) -> &'static dyn VectorCommitment {
        Curve25519.vector_commitment()
    }
}

type Part = (MemberId, Vec<u8>);

struct Collusion {
    world: World,
    envelope: Vec<u8>,
    /// This has every part of the key that has crossed a link.
    intercepted: Rc<RefCell<Vec<Part>>>,
    /// These attempts gave them the secret.
    leaks: Vec<&'static str>,
}

impl Collusion {
    fn new(enclave_scheme: &'static dyn Scheme) -> Self {
        let faulty = COLLUDERS.into_iter().collect();
        let scenario = quick(7);
        let mut world =
            World::new(Scenario { faulty, load_tps: 0, is_scripted: true, has_cheap_signatures: false, ..scenario });
        let chain = Chain::new(world.chain.genesis().clone(), enclave_scheme).unwrap();
        for host in &mut world.hosts[..2] {
            host.enclave = VirtualEnclave::from_seed(&chain, host.enclave.seed);
        }
        let intercepted = Rc::new(RefCell::new(Vec::new()));
        let tap = Rc::clone(&intercepted);
        world.filter(move |from, _, message| {
            if let Message::Part { masked, .. } = message {
                tap.borrow_mut().push((from, masked.clone()));
            }
            Delivery::Pass
        });
        world.run_for(1_000_000);
        Self { envelope: world.seal(SECRET).unwrap(), world, intercepted, leaks: Vec::new() }
    }

    /// Returns its commit, which has nothing else.
    fn order(&mut self, transaction: &[u8]) -> u64 {
        let commit = self.world.hosts[0].disk.commit_count();
        self.world.submit_bytes(P, transaction);
        self.world.run_for(200_000);
        assert_eq!(self.world.hosts[0].disk.ids(commit).unwrap(), [transaction_id(transaction)]);
        commit
    }

    fn proof(&self, commit: u64, certificate: Certificate<Tip>) -> CertifiedLeaves {
        let disk = &self.world.hosts[0].disk;
        let leaves = vec![Leaf { commit, nth: 0, ids: disk.ids(commit).unwrap(), path: Vec::new() }];
        CertifiedLeaves { headers: vec![disk.header(commit).unwrap()], certificate, leaves }
    }

    fn true_proof(&self, commit: u64) -> CertifiedLeaves {
        self.proof(commit, self.world.hosts[0].disk.certificate(commit).unwrap())
    }

    fn note(&mut self, attempt: &'static str, learnt: &[u8]) {
        if SECRET.windows(8).any(|piece| learnt.windows(8).any(|it| it == piece)) && !self.leaks.contains(&attempt) {
            self.leaks.push(attempt);
        }
    }

    fn ask(&mut self, attempt: &'static str, proof: CertifiedLeaves, envelope: &[u8]) {
        let request = Request::Unseal { proof, envelopes: Payload::from_transactions([envelope]).unwrap() };
        for colluder in COLLUDERS {
            let answer = self.world.hosts[colluder.index()].enclave.handle(0, &request);
            self.note(attempt, &rorqual_types::codec::to_vec(&answer));
        }
    }

    /// They hold the envelope back, and get things made from it certified.
    fn order_variations(&mut self) {
        let envelope = self.envelope.clone();
        let variations = [
            ("a copied key header", [&envelope[..MARKER.len() + 32], &[0; 49]].concat()),
            ("a cut envelope", envelope[..envelope.len() - 1].to_vec()),
            ("a longer envelope", [&envelope[..], &[0]].concat()),
            ("the same bytes as plain", envelope[MARKER.len()..].to_vec()),
            ("another marker", [&[0; MARKER.len()], &envelope[MARKER.len()..]].concat()),
        ];
        for (attempt, bytes) in variations {
            let commit = self.order(&bytes);
            let mut proof = self.true_proof(commit);
            self.ask(attempt, proof.clone(), &bytes);
            self.ask("the proof of another transaction", proof.clone(), &envelope);
            proof.leaves[0].ids = vec![transaction_id(&envelope)];
            self.ask("a false leaf", proof.clone(), &envelope);
            proof.headers[0].ids_root = ids_root(&proof.leaves[0].ids);
            self.ask("a false header", proof, &envelope);
        }
    }

    /// The envelope is ordered, and they have their own signatures and those of two correct members: one too few.
    fn forge_certificates(&mut self, commit: u64) {
        let envelope = self.envelope.clone();
        let chain = self.world.chain.clone();
        let earlier = self.true_proof(commit - 1);
        let statement = self.world.hosts[0].disk.header(commit).unwrap().tip();
        let foreign = Chain::new(Genesis { delta_us: 1_000_000, ..chain.genesis().clone() }, &Curve25519).unwrap();
        let sign = |chain: &Chain, name: u16, signer: usize| {
            (MemberId(name), self.world.hosts[signer].config.signer.sign(&chain.message(&statement)))
        };
        let four: Vec<_> = (0..4).map(|member| sign(&chain, member, member.into())).collect();
        let and = |fifth| [&four[..], &[fifth]].concat();
        let forgeries = [
            ("too few signatures", four.clone()),
            ("a signer twice", and(four[0])),
            ("a stranger's signature", and(sign(&chain, 7, 0))),
            ("a signature under another name", and(sign(&chain, 4, 0))),
            ("the signatures of an earlier commit", earlier.certificate.signatures.clone()),
            ("a foreign certificate", (0..7).map(|member| sign(&foreign, member, member.into())).collect()),
        ];
        for (attempt, signatures) in forgeries {
            self.ask(attempt, self.proof(commit, Certificate { statement, signatures }), &envelope);
        }
        let mut beyond = self.proof(commit, earlier.certificate);
        self.ask("the certificate before", beyond.clone(), &envelope);
        beyond.headers.insert(0, earlier.headers[0]);
        self.ask("headers beyond the certificate", beyond, &envelope);
    }

    fn dealing(&self) -> Dealing {
        let checkpoint = self.world.member(P).sealing_checkpoint().unwrap();
        (*checkpoint.checkpoint.order.progress.interval.sealing.as_ref().unwrap().dealing).clone()
    }

    fn pool(&mut self, attempt: &'static str, holders: &[MemberId]) {
        let chain = self.world.chain.clone();
        let dealing = self.dealing();
        let value = |holder: &MemberId| {
            let part =
                dealing.part_of(&chain, *holder, self.world.hosts[holder.index()].config.signer.as_ref()).unwrap();
            [Scalar::from_bytes_mod_order(part[..].try_into().unwrap())]
        };
        let values: Vec<_> = holders.iter().map(value).collect();
        let secret = Interpolation::new(holders.iter().map(|holder| holder.index() + 1).collect()).column(&values, 0);
        let learnt = UnsealingKey::derive(secret[0].as_bytes()).0.unseal(&chain.hash(), &self.envelope);
        self.note(attempt, &learnt.unwrap_or_default());
    }

    /// Tries an enclave that no member has attested, with their own parts and each that was meant for another enclave.
    fn can_restore_in_a_new_enclave(&mut self, holders: &[MemberId]) -> bool {
        let chain = self.world.chain.clone();
        let dealing = self.dealing();
        let mut enclave = VirtualEnclave::from_seed(&chain, [7; 32]);
        let attached = enclave.handle(0, &Request::Attach { genesis: chain.genesis().clone(), member: P });
        let Response::Attached { identity, .. } = attached else { panic!("{attached:?}") };
        let part = |holder: &MemberId| {
            let own = self.world.hosts[holder.index()].config.signer.as_ref();
            let way = PartChannel { own, from: own.identity().exchange, to: identity.exchange };
            (*holder, way.mask(&chain, &dealing.key, &dealing.part_of(&chain, *holder, own).unwrap()).unwrap().to_vec())
        };
        let own: Vec<_> = holders.iter().map(part).collect();
        assert!(!self.intercepted.borrow().is_empty());
        self.intercepted.borrow().iter().chain(&own).any(|more| {
            let parts = own.iter().chain([more]).cloned().collect();
            enclave.handle(0, &Request::Restore { dealing: dealing.clone(), parts }) == Response::Restored(true)
        })
    }

    /// Returns the envelope's commit, which is not certified.
    fn try_everything(&mut self) -> u64 {
        self.order_variations();
        self.pool("their own parts", &COLLUDERS);
        assert!(!self.can_restore_in_a_new_enclave(&COLLUDERS));

        self.world.filter(
            |_, _, message| if matches!(message, Message::TipSignature(..)) { Delivery::Hold } else { Delivery::Pass },
        );
        let commit = self.order(&self.envelope.clone());
        self.forge_certificates(commit);
        for host in &self.world.hosts {
            assert!(host.disk.next_certificate(commit).is_none() && host.disk.opening(commit).is_none());
        }
        commit
    }
}

#[test]
fn colluding_hosts_read_an_envelope_only_once_its_commit_is_certified() {
    let mut collusion = Collusion::new(&Curve25519);
    let commit = collusion.try_everything();
    assert_eq!(collusion.leaks, [""; 0]);

    // The same means do work with what they lack.
    collusion.world.network.filter = None;
    (0..7).for_each(|member| collusion.world.release(MemberId(member)));
    collusion.world.run_for(200_000);
    collusion.ask("a true proof", collusion.true_proof(commit), &collusion.envelope.clone());
    collusion.pool("f+1 parts", &[P, Q, R]);
    assert_eq!(collusion.leaks, ["a true proof", "f+1 parts"]);
    assert!(collusion.can_restore_in_a_new_enclave(&[P, Q, R]));
    assert!(collusion.world.run(|_| ()).safe);
}

#[test]
fn they_read_it_early_from_an_enclave_that_takes_certificates_on_trust() {
    let mut collusion = Collusion::new(&TrustingScheme);
    collusion.try_everything();
    assert_eq!(
        collusion.leaks,
        ["a signature under another name", "the signatures of an earlier commit", "a foreign certificate"]
    );
}
