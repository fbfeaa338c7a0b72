//! Proves to the enclave that requests come from its own host, and checks that answers come from that enclave.

use std::convert::Infallible;
use std::io;

use bytes::Buf;
use rorqual_enclave::handshake::{self, Admission, Challenge, Mac, Macs};
use rorqual_types::Digest;
use rorqual_types::boundary::{EARLIER_GREETING, GREETING, Refusal, Response, connection_message};
use rorqual_types::codec::{self, Framed};
use rorqual_types::crypto::{Curve25519, Scheme, Signature, Signer};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use crate::driver::Outbox;
use crate::util::frames::{read_body, read_length};

const PIPE_BYTES: usize = 256 << 10;

/// Answers the enclave's challenge with the host's key. Returns the MACs, if the enclave asks for them.
pub(super) async fn prove_key(
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
    host: &dyn Signer,
    needs_mac: bool,
) -> io::Result<Option<Macs>> {
    let greeting = read_array(stream).await?;
    if greeting != GREETING && greeting != EARLIER_GREETING {
        return Err(io::Error::other("it is not an enclave of this version"));
    }
    stream.write_all(&greeting).await?;
    stream.flush().await?;
    let challenge: Challenge = handshake::decode(&read_array::<{ Challenge::BYTES }>(stream).await?)?;
    if challenge.needs_mac && greeting == EARLIER_GREETING {
        let advice = "it is of an older release, whose answers carry no MAC; upgrade it, and on hardware first \
                      have the older release accept the new measurement";
        return Err(io::Error::new(io::ErrorKind::PermissionDenied, advice));
    }
    // Otherwise whoever answers at this address could pass the proof on to a Unix socket, and speak as this host.
    if needs_mac && !challenge.needs_mac {
        return Err(io::Error::other("it asks for no MAC on requests, so it is a relay to a Unix socket"));
    }
    let (proof, macs) = challenge.answer(host)?;
    stream.write_all(&codec::to_vec(&proof)).await?;
    stream.flush().await?;
    handshake::decode::<Admission>(&[stream.read_u8().await?])?.into_result()?;
    Ok(macs)
}

async fn read_array<const BYTES: usize>(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<[u8; BYTES]> {
    let mut bytes = [0; BYTES];
    stream.read_exact(&mut bytes).await?;
    Ok(bytes)
}

/// Reads an enclave's answers, and checks them where the connection has MACs.
pub(super) struct Answers {
    /// Holds the answers' MAC, and the connection's transcript.
    check: Option<(Mac, Digest)>,
    /// Whether the other end has shown that it holds the keys that it names.
    is_proven: bool,
}

impl Answers {
    /// Returns the reader, and the MAC for the requests.
    pub fn new(macs: Option<Macs>) -> (Self, Option<Mac>) {
        let (check, requests) = macs.map(|it| ((it.answers, it.transcript), it.requests)).unzip();
        (Self { check, is_proven: false }, requests)
    }

    /// Reads one answer. Returns `None` for one that is from before the other end was proven, and so counts for nothing.
    pub async fn next(&mut self, stream: &mut (impl AsyncRead + Unpin)) -> io::Result<Option<Response>> {
        let length = read_length(stream).await?;
        let body = read_body(stream, length).await?;
        if let Some((mac, _)) = &mut self.check
            && !mac.verify_next(&body, &read_array(stream).await?)
        {
            return Err(io::Error::other("an answer has a wrong MAC; check what lies between host and enclave"));
        }
        let response = Response::decode(body).map_err(io::Error::other)?;
        let Some((_, transcript)) = &self.check else { return Ok(Some(response)) };
        if let Response::Attached { identity, .. } = &response {
            let signature = Signature(read_array(stream).await?);
            if !Curve25519.verify(&identity.signing, &connection_message(transcript, identity), &signature) {
                return Err(io::Error::other("it does not hold the key that it names, so it poses as the enclave"));
            }
            self.is_proven = true;
        }
        let refuses_host =
            matches!(response, Response::Refused(Refusal::OtherOwner | Refusal::NotThatMember | Refusal::Malformed));
        Ok(Some(response).filter(|_| self.is_proven || refuses_host))
    }
}

/// Writes the outbox's requests, each with its MAC. The outbox keeps no frame boundaries, so they are found again at
/// the end of a pipe.
pub(super) async fn drain_with_macs(
    outbox: &Outbox,
    mut mac: Mac,
    stream: &mut (impl AsyncWrite + Unpin),
) -> io::Result<Infallible> {
    let (mut frames, mut pipe) = tokio::io::simplex(PIPE_BYTES);
    let add_macs = async {
        loop {
            let length = read_length(&mut frames).await?;
            let request = read_body(&mut frames, length).await?;
            let prefix = (length as u32).to_be_bytes();
            let tag = mac.next_tag(&request);
            stream.write_all_buf(&mut Buf::chain(&prefix[..], request).chain(&tag[..])).await?;
            stream.flush().await?;
        }
    };
    tokio::select! {
        ended = add_macs => ended,
        ended = outbox.drain_into(&mut pipe) => ended,
    }
}

#[cfg(test)]
mod tests {
    use bytes::Bytes;
    use rorqual_enclave::handshake::Challenger;
    use rorqual_enclave::platform::Software;
    use rorqual_enclave::{Address, Listener, Server};
    use rorqual_types::Position;
    use rorqual_types::boundary::{Platform, Request};
    use tokio::io::BufWriter;
    use tokio::net::{TcpStream, UnixStream};

    use super::*;
    use crate::util::frames::Chunks;

    fn listen_for(host: &dyn Signer, address: Address) -> Listener {
        let server = Server::new(Box::new(Software::start()), &[9; 32], Some(host.identity().signing));
        Listener::start(server, &address).unwrap()
    }

    #[tokio::test]
    async fn over_tcp_the_host_alone_is_admitted_and_each_queued_request_gets_its_mac() {
        let host = Curve25519.signer(&[0; 32]);
        let other = Curve25519.signer(&[1; 32]);
        let listener = listen_for(host.as_ref(), Address::Tcp("127.0.0.1:0".into()));
        let Address::Tcp(address) = listener.address() else { unreachable!() };
        let refused = prove_key(&mut TcpStream::connect(&address).await.unwrap(), other.as_ref(), true).await;
        assert!(refused.is_err_and(|error| error.to_string().contains("serves another host")));

        // It is buffered as a vsock is, so that a missing flush shows.
        let mut stream = BufWriter::new(TcpStream::connect(&address).await.unwrap());
        let (mut answers, mac) = Answers::new(prove_key(&mut stream, host.as_ref(), true).await.unwrap());
        let outbox = Outbox::default();
        let sizes = [1, 3 * PIPE_BYTES, 1];
        outbox.open();
        for bytes in sizes {
            let bodies = Bytes::from(vec![0; bytes]).into();
            outbox.push(&Chunks::frame(&Request::Disperse { body_lengths: Vec::new(), bodies }));
        }
        let (mut reading, mut writing) = tokio::io::split(stream);
        let answers = async {
            for _ in sizes {
                assert_eq!(answers.next(&mut reading).await.unwrap(), None);
            }
        };
        tokio::select! {
            () = answers => {}
            ended = drain_with_macs(&outbox, mac.unwrap(), &mut writing) => panic!("{ended:?}"),
        }
    }

    /// Returns what the host makes of an `Attached` and then a `Restored`, from an end that knows the MACs' keys.
    async fn read_answers(signed_by: u8, spoil: fn(&mut Vec<u8>)) -> io::Result<Option<Response>> {
        let host = Curve25519.signer(&[0; 32]);
        let (challenge, secret) = Challenger::new(&Curve25519, &[9; 32]).issue(true);
        let mut macs = challenge.macs(secret.as_ref(), &host.identity())?.unwrap();
        let identity = Curve25519.signer(&[1; 32]).identity();
        let signature = Curve25519.signer(&[signed_by; 32]).sign(&connection_message(&macs.transcript, &identity));
        let mut frame = |response: Response| {
            let body = codec::to_vec(&response);
            [&(body.len() as u32).to_be_bytes()[..], &body, &macs.answers.next_tag(&body)].concat()
        };
        let attached = frame(Response::Attached { platform: Platform::Tdx, identity, signed: Position::default() });
        let mut restored = frame(Response::Restored(true));
        spoil(&mut restored);
        let mut stream = &[attached, signature.0.into(), restored].concat()[..];
        let (mut answers, _) = Answers::new(challenge.answer(host.as_ref())?.1);
        answers.next(&mut stream).await?;
        answers.next(&mut stream).await
    }

    #[tokio::test]
    async fn an_answer_counts_only_unchanged_and_from_the_holder_of_the_enclaves_key() {
        assert_eq!(read_answers(1, |_| {}).await.unwrap(), Some(Response::Restored(true)));
        assert!(read_answers(1, |frame| frame[5] ^= 1).await.unwrap_err().to_string().contains("wrong MAC"));
        assert!(read_answers(2, |_| {}).await.unwrap_err().to_string().contains("poses as the enclave"));
    }

    #[tokio::test]
    async fn an_older_enclave_serves_only_where_no_mac_is_needed() {
        for needs_mac in [false, true] {
            let (challenge, _) = Challenger::new(&Curve25519, &[9; 32]).issue(needs_mac);
            let said = [&EARLIER_GREETING[..], &codec::to_vec(&(challenge, Admission::Admitted))].concat();
            let mut stream = tokio::io::join(&said[..], Vec::new());
            let outcome = prove_key(&mut stream, Curve25519.signer(&[0; 32]).as_ref(), needs_mac).await;
            assert_eq!(outcome.is_err_and(|error| error.to_string().contains("upgrade it")), needs_mac);
            assert!(stream.writer().starts_with(&EARLIER_GREETING));
        }
    }

    #[tokio::test]
    async fn a_host_that_needs_a_mac_gives_no_proof_to_a_unix_socket() {
        let host = Curve25519.signer(&[0; 32]);
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("socket");
        let _listener = listen_for(host.as_ref(), Address::Unix(path.clone()));
        let refused = prove_key(&mut UnixStream::connect(path).await.unwrap(), host.as_ref(), true).await;
        assert!(refused.is_err_and(|error| error.to_string().contains("asks for no MAC")));
    }
}
