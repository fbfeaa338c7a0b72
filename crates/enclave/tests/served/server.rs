use rorqual_enclave::handshake::{Admission, Challenge, Proof};
use rorqual_enclave::platform::Software;
use rorqual_enclave::{Address, Listener, Server};
use rorqual_types::Setting;
use rorqual_types::boundary::{Refusal, Request, Response};
use rorqual_types::limits::{MAX_BODY_BYTES, MAX_FRAME_BYTES};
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
        let prove = |challenge: Challenge| challenge.answer(signer(0).as_ref()).0;
        assert_eq!(first.prove(&prove(old)), Admission::Admitted);
        let forgeries: [&dyn Fn(Challenge) -> Proof; 4] = [
            &|_| prove(old),
            &|fresh| prove(Challenge { needs_mac: !fresh.needs_mac, ..fresh }),
            &|fresh| Proof { host: signer(0).identity(), ..fresh.answer(signer(1).as_ref()).0 },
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
