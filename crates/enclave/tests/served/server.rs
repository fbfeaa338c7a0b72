use std::sync::Mutex;
use std::sync::mpsc::{self, Receiver};

use rorqual_enclave::handshake::{Admission, Challenge, Proof};
use rorqual_enclave::platform::Software;
use rorqual_enclave::{Address, Hardware, Listener, Server};
use rorqual_types::boundary::{Platform, Refusal, Request, Response};
use rorqual_types::crypto::{ExchangeKey, PublicKey, Signature};
use rorqual_types::limits::{MAX_BODY_BYTES, MAX_FRAME_BYTES};
use rorqual_types::{Digest, Setting};
use tempfile::TempDir;

use crate::host::{Link, attach, disperse, signer};

fn listen(address: &Address, host: Option<u8>) -> Listener {
    let host = host.map(|member| signer(member).identity().signing);
    Listener::start(Server::new(Box::new(Software::start()), &[9; 32], host), address).unwrap()
}

fn on_tcp(host: Option<u8>) -> (Listener, Address) {
    let listener = listen(&"tcp:127.0.0.1:0".parse().unwrap(), host);
    let address = listener.address();
    (listener, address)
}

fn on_both(host: Option<u8>, test: impl Fn(&Address)) {
    let folder = TempDir::new().unwrap();
    test(&listen(&Address::Unix(folder.path().join("socket")), host).address());
    test(&on_tcp(host).0.address());
}

#[test]
fn the_first_host_to_attach_is_the_only_one() {
    on_both(None, |address| {
        let mut early = Link::as_member(address, 1).unwrap();
        assert_eq!(early.ask(&disperse(1, 0)), Response::Refused(Refusal::NotAttached));
        for member in [0, 4] {
            assert_eq!(early.ask(&attach(member)), Response::Refused(Refusal::NotThatMember));
        }

        let mut host = Link::attached(address);
        let frame = early.frame(&disperse(5, 0));
        early.send(&frame);
        early.assert_closed();
        assert_eq!(Link::as_member(address, 1).err(), Some(Admission::OtherHost));
        assert!(matches!(host.ask(&disperse(1, MAX_BODY_BYTES)), Response::Dispersed(_)));
        assert!(matches!(Link::attached(address).ask(&disperse(1, 0)), Response::Refused(Refusal::AlreadySigned(_))));
    });
}

#[test]
fn a_given_host_is_pinned_from_the_start() {
    on_both(Some(0), |address| {
        assert_eq!(Link::as_member(address, 1).err(), Some(Admission::OtherHost));
        assert_eq!(Link::as_member(address, 0).unwrap().ask(&attach(1)), Response::Refused(Refusal::NotThatMember));
        Link::attached(address);
    });
}

#[test]
fn a_proof_is_good_for_one_challenge_and_one_identity() {
    on_both(Some(0), |address| {
        let (mut first, old) = Link::challenged(address);
        assert_eq!(old.needs_mac, matches!(address, Address::Tcp(_)));
        let prove = |challenge: Challenge| challenge.answer(signer(0).as_ref()).unwrap().0;
        assert_eq!(first.prove(&prove(old)), Admission::Admitted);
        let forgeries: [&dyn Fn(Challenge) -> Proof; 4] = [
            &|_| prove(old),
            &|fresh| prove(Challenge { needs_mac: !fresh.needs_mac, ..fresh }),
            &|fresh| Proof { host: signer(0).identity(), ..fresh.answer(signer(1).as_ref()).unwrap().0 },
            &|fresh| {
                let mut proof = prove(fresh);
                proof.host.exchange = signer(1).identity().exchange;
                proof
            },
        ];
        for forge in forgeries {
            let (mut link, challenge) = Link::challenged(address);
            assert_eq!(link.prove(&forge(challenge)), Admission::WrongSignature);
            link.assert_closed();
        }
    });
}

#[test]
fn a_key_of_small_order_is_not_admitted() {
    on_both(None, |address| {
        let weakenings: [fn(&mut Proof); 2] = [
            |proof| proof.host.exchange = ExchangeKey([0; 32]),
            |proof| {
                // Under ZIP 215, this key verifies this signature on any message.
                proof.host.signing = PublicKey([0; 32]);
                proof.signature = Signature([0; 64]);
            },
        ];
        for weaken in weakenings {
            let (mut link, challenge) = Link::challenged(address);
            let (mut proof, _) = challenge.answer(signer(0).as_ref()).unwrap();
            weaken(&mut proof);
            assert_eq!(link.prove(&proof), Admission::WeakKey);
        }
    });
    assert!(Challenge { exchange: ExchangeKey([0; 32]), needs_mac: true }.answer(signer(0).as_ref()).is_err());
}

/// Makes each quote only once the test has sent it.
struct SlowDevice(Mutex<Receiver<Option<Vec<u8>>>>);

impl Hardware for SlowDevice {
    fn platform(&self) -> Platform {
        Platform::Tdx
    }

    fn elapsed_us(&self) -> u64 {
        0
    }

    fn evidence(&self, _: &Digest) -> Option<Vec<u8>> {
        self.0.lock().unwrap().recv().ok()?
    }
}

#[test]
fn signing_never_waits_for_a_quote_and_a_quote_outlasts_its_connection() {
    let (quotes, device) = mpsc::channel();
    let server = Server::new(Box::new(SlowDevice(Mutex::new(device))), &[9; 32], None);
    let listener = Listener::start(server, &"tcp:127.0.0.1:0".parse().unwrap()).unwrap();
    let mut link = Link::attached(&listener.address());
    for (round, term) in (1..).zip([1, 2, 1, 2]) {
        assert_eq!(link.ask(&Request::Attest { term }), Response::Attesting { term });
        assert!(matches!(link.ask(&disperse(round, 0)), Response::Dispersed(_)));
    }

    let mut link = Link::attached(&listener.address());
    let mut outcome = |term, quote| {
        quotes.send(quote).unwrap();
        std::iter::repeat_with(|| link.ask(&Request::Attest { term })).find(|it| *it != Response::Attesting { term })
    };
    assert_eq!(outcome(1, Some(vec![1])), Some(Response::Evidence { term: 1, evidence: vec![1] }));
    assert_eq!(outcome(2, None), Some(Response::Refused(Refusal::NoEvidence)));
    assert_eq!(outcome(1, Some(vec![2])), Some(Response::Evidence { term: 1, evidence: vec![2] }));
}

#[test]
fn over_tcp_a_changed_repeated_skipped_or_borrowed_request_ends_the_connection_unserved() {
    let (_listener, address) = on_tcp(None);
    let borrowed = Link::attached(&address).frame(&disperse(9, 0));
    type Forgery<'a> = &'a dyn Fn(&mut Link) -> Vec<u8>;
    let forgeries: [Forgery; 4] = [
        &|link| {
            let mut frame = link.frame(&disperse(9, 100));
            frame[80] ^= 1;
            frame
        },
        &|link| {
            let frame = link.frame(&Request::Attest { term: 0 });
            link.send(&frame);
            assert!(matches!(link.response(), Response::Evidence { .. }));
            frame
        },
        &|link| [8, 9].map(|round| link.frame(&disperse(round, 0)))[1].clone(),
        &|_| borrowed.clone(),
    ];
    for forge in forgeries {
        let mut link = Link::attached(&address);
        let frame = forge(&mut link);
        link.send(&frame);
        link.assert_closed();
    }
    assert!(matches!(Link::attached(&address).ask(&disperse(1, 0)), Response::Dispersed(_)));
}

#[test]
fn silent_strangers_neither_keep_the_host_out_nor_push_it_out() {
    on_both(None, |address| {
        let crowd = || (0..100).map(|_| Link::silent(address)).collect::<Vec<_>>();
        let before = crowd();
        let mut host = Link::attached(address);
        let _after = crowd();
        assert!(matches!(host.ask(&disperse(1, 0)), Response::Dispersed(_)));
        before.into_iter().for_each(Link::assert_closed);
    });
}

#[test]
fn connections_that_a_dead_host_left_open_make_room() {
    on_both(None, |address| {
        let mut links: Vec<_> = (0..10).map(|_| Link::attached(address)).collect();
        links.drain(..8).for_each(Link::assert_closed);
        assert!(matches!(links[1].ask(&disperse(1, 0)), Response::Dispersed(_)));
    });
}

#[test]
fn only_the_host_may_announce_a_large_request_and_never_a_large_attach() {
    on_both(None, |address| {
        let announce = |mut link: Link, length: usize| {
            link.send(&(length as u32).to_be_bytes());
            link.assert_closed();
        };
        announce(Link::as_member(address, 200).unwrap(), (256 << 10) + 1);
        announce(Link::attached(address), MAX_FRAME_BYTES + 1);

        let Request::Attach { mut genesis, member } = attach(0) else { unreachable!() };
        genesis.settings = vec![Setting::AllowSoftwareEnclaves; 256 << 10];
        assert_eq!(
            Link::attached(address).ask(&Request::Attach { genesis, member }),
            Response::Refused(Refusal::Malformed)
        );
    });
}

#[test]
fn a_listener_keeps_its_path_and_closes_its_connections_when_dropped() {
    let folder = TempDir::new().unwrap();
    let address = Address::Unix(folder.path().join("socket"));
    let listener = listen(&address, None);
    let links = [Link::attached(&address), Link::silent(&address)];
    assert!(Listener::start(Server::new(Box::new(Software::start()), &[8; 32], None), &address).is_err());
    drop(listener);
    links.into_iter().for_each(Link::assert_closed);
}

#[test]
fn addresses_read_back_as_written() {
    for text in ["unix:/run/a.sock", "tcp:[::1]:7100", "vsock:16:7100", "vsock:4294967295:70000"] {
        assert_eq!(text.parse::<Address>().unwrap().to_string(), text);
    }
    for text in ["", "unix:", "tcp:host", "vsock:16", "vsock:any:1", "vsock:1:2:3", "udp:a:1"] {
        assert!(text.parse::<Address>().is_err(), "{text}");
    }
}
