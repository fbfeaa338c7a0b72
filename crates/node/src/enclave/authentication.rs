//! Proves to the enclave that requests come from its own host: a handshake, and then a MAC on each where needed.

use std::convert::Infallible;
use std::io;

use bytes::Buf;
use rorqual_enclave::handshake::{self, Admission, Challenge, RequestMac};
use rorqual_types::boundary::GREETING;
use rorqual_types::codec;
use rorqual_types::crypto::Signer;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use crate::driver::Outbox;
use crate::util::frames::{read_body, read_length};

const PIPE_BYTES: usize = 256 << 10;

/// Answers the enclave's challenge with the host's key. Returns the MAC for the requests, if the enclave asks for one.
pub(super) async fn prove_key(
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
    host: &dyn Signer,
    needs_mac: bool,
) -> io::Result<Option<RequestMac>> {
    stream.write_all(&GREETING).await?;
    stream.flush().await?;
    let mut greeting = [0; GREETING.len()];
    stream.read_exact(&mut greeting).await?;
    if greeting != GREETING {
        return Err(io::Error::other("it is not an enclave of this version"));
    }
    let mut challenge = [0; Challenge::BYTES];
    stream.read_exact(&mut challenge).await?;
    let challenge: Challenge = handshake::decode(&challenge)?;
    // Otherwise whoever answers at this address could pass the proof on to a Unix socket, and speak as this host.
    if needs_mac && !challenge.needs_mac {
        return Err(io::Error::other("it asks for no MAC on requests, so it is a relay to a Unix socket"));
    }
    let (proof, mac) = challenge.answer(host);
    stream.write_all(&codec::to_vec(&proof)).await?;
    stream.flush().await?;
    handshake::decode::<Admission>(&[stream.read_u8().await?])?.into_result()?;
    Ok(mac)
}

/// Writes the outbox's requests, each with its MAC. The outbox keeps no frame boundaries, so they are found again at
/// the end of a pipe.
pub(super) async fn drain_with_macs(
    outbox: &Outbox,
    mut mac: RequestMac,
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
    use rorqual_enclave::platform::Software;
    use rorqual_enclave::{Address, Listener, Server};
    use rorqual_types::boundary::{Refusal, Request, Response};
    use rorqual_types::codec::Framed;
    use rorqual_types::crypto::{Curve25519, Scheme};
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
        let mac = prove_key(&mut stream, host.as_ref(), true).await.unwrap().unwrap();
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
                let length = read_length(&mut reading).await.unwrap();
                let answer = Response::decode(read_body(&mut reading, length).await.unwrap());
                assert_eq!(answer, Ok(Response::Refused(Refusal::NotAttached)));
            }
        };
        tokio::select! {
            () = answers => {}
            ended = drain_with_macs(&outbox, mac, &mut writing) => panic!("{ended:?}"),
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
