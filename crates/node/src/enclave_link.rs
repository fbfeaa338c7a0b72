//! The connection to this member's enclave, made again whenever it ends.

use std::convert::Infallible;
use std::io;
use std::os::fd::OwnedFd;
use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

use bytes::Buf;
use rorqual_api::remote::connect_tcp;
use rorqual_enclave::Address;
use rorqual_enclave::handshake::{self, Admission, Challenge, RequestMac};
use rorqual_protocol::Event;
use rorqual_types::Position;
use rorqual_types::boundary::{GREETING, Request, Response};
use rorqual_types::codec::{self, Framed};
use rorqual_types::crypto::Signer;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader, BufWriter};
use tokio::net::UnixStream;
use tokio::process::Command;
use tokio::time::{sleep, timeout};
use tokio_vsock::{VsockAddr, VsockStream};

use crate::EnclaveSource;
use crate::backoff::Backoff;
use crate::chunks::{Chunks, read_body, read_length};
use crate::driver::Inputs;
use crate::effects::Effects;
use crate::outbox::Outbox;

const PING_EVERY: Duration = Duration::from_secs(2);
const SILENCE_LIMIT: Duration = Duration::from_secs(10);
const RETRY_AFTER: Duration = Duration::from_millis(200);
/// So that a vertex crosses in few system calls. The system may grant less.
const SOCKET_BUFFER_BYTES: usize = 4 << 20;
const PIPE_BYTES: usize = 256 << 10;

pub(crate) async fn keep(source: EnclaveSource, host: Arc<dyn Signer>, effects: Arc<Effects>, inputs: Inputs) {
    let mut last_complaint = String::new();
    let mut backoff = Backoff::constant(RETRY_AFTER);
    loop {
        let Err(error) = connect(&source, host.as_ref(), &effects, &inputs).await;
        let was_open = effects.enclave.close();
        inputs.tell(Event::EnclaveLost);
        let complaint = match &source {
            EnclaveSource::At(address) if error.kind() == io::ErrorKind::PermissionDenied => {
                format!("cannot use the enclave at {address}: {error}")
            }
            EnclaveSource::At(address) => {
                format!("no enclave at {address}: {error}. Start one with `rorqual enclave --listen {address}`")
            }
            EnclaveSource::Child { .. } => format!("the enclave is lost: {error}. Starting another"),
        };
        if was_open || complaint != last_complaint {
            tracing::warn!("{complaint}");
        }
        last_complaint = complaint;
        backoff.sleep().await;
    }
}

async fn connect(
    source: &EnclaveSource,
    host: &dyn Signer,
    effects: &Effects,
    inputs: &Inputs,
) -> io::Result<Infallible> {
    let needs_mac = matches!(source, EnclaveSource::At(address) if address.needs_mac());
    let unix = |stream: UnixStream| {
        let _ = rustix::net::sockopt::set_socket_send_buffer_size(&stream, SOCKET_BUFFER_BYTES);
        converse(stream, host, needs_mac, effects, inputs)
    };
    match source {
        EnclaveSource::Child { program, args } => {
            let (own, childs) = std::os::unix::net::UnixStream::pair()?;
            own.set_nonblocking(true)?;
            let _child = Command::new(program)
                .args(args)
                .stdin(OwnedFd::from(childs))
                .stdout(Stdio::null())
                .kill_on_drop(true)
                .spawn()?;
            unix(UnixStream::from_std(own)?).await
        }
        EnclaveSource::At(Address::Unix(path)) => unix(UnixStream::connect(path).await?).await,
        EnclaveSource::At(Address::Tcp(address)) => {
            let stream = in_time(connect_tcp(address)).await?;
            stream.set_nodelay(true)?;
            converse(stream, host, needs_mac, effects, inputs).await
        }
        &EnclaveSource::At(Address::Vsock { cid, port }) => {
            let stream = VsockStream::connect(VsockAddr::new(cid, port)).await?;
            let _ = rustix::net::sockopt::set_socket_send_buffer_size(&stream, SOCKET_BUFFER_BYTES);
            // This stream has no vectored writes, so without a buffer each piece of a request would be a packet.
            converse(BufWriter::new(stream), host, needs_mac, effects, inputs).await
        }
    }
}

async fn in_time<T>(step: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    let late = |_| io::Error::new(io::ErrorKind::TimedOut, format!("it has not answered for {SILENCE_LIMIT:?}"));
    timeout(SILENCE_LIMIT, step).await.map_err(late)?
}

async fn prove_key(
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
    // Or whoever answers at this address could pass the proof on to a Unix socket, and then speak as this host.
    if needs_mac && !challenge.needs_mac {
        return Err(io::Error::other("it asks for no MAC on requests, so it is a relay to a Unix socket"));
    }
    let (proof, mac) = challenge.answer(host);
    stream.write_all(&codec::to_vec(&proof)).await?;
    stream.flush().await?;
    handshake::decode::<Admission>(&[stream.read_u8().await?])?.into_result()?;
    Ok(mac)
}

/// The outbox keeps no frame boundaries, so they are found again at the end of a pipe.
async fn drain_with_macs(
    outbox: &Outbox,
    mut mac: RequestMac,
    stream: &mut (impl AsyncWrite + Unpin),
) -> io::Result<Infallible> {
    let (mut frames, mut pipe) = tokio::io::simplex(PIPE_BYTES);
    let add_macs = async {
        loop {
            let length = read_length(&mut frames).await?;
            let request = read_body(&mut frames, length).await?;
            let (prefix, tag) = ((length as u32).to_be_bytes(), mac.next_tag(&request));
            stream.write_all_buf(&mut Buf::chain(&prefix[..], request).chain(&tag[..])).await?;
            stream.flush().await?;
        }
    };
    tokio::select! {
        ended = add_macs => ended,
        ended = outbox.drain_into(&mut pipe) => ended,
    }
}

async fn converse(
    mut stream: impl AsyncRead + AsyncWrite + Unpin,
    host: &dyn Signer,
    needs_mac: bool,
    effects: &Effects,
    inputs: &Inputs,
) -> io::Result<Infallible> {
    let mac = in_time(prove_key(&mut stream, host, needs_mac)).await?;
    effects.enclave.open();
    inputs.tell(Event::EnclaveConnected);

    let (reading, mut writing) = tokio::io::split(stream);
    let mut reading = BufReader::new(reading);
    let listen = async {
        loop {
            let length = in_time(read_length(&mut reading)).await?;
            let response =
                Response::decode(in_time(read_body(&mut reading, length)).await?).map_err(io::Error::other)?;
            crate::collateral::pass_on(response, effects, inputs);
        }
    };
    // An enclave that hangs must count as lost, or this member's transactions would wait for it for ever.
    let ping = async {
        loop {
            sleep(PING_EVERY).await;
            effects.enclave.push(&Chunks::frame(&Request::Acks { position: Position::default(), acks: Vec::new() }));
        }
    };
    let send = async {
        match mac {
            Some(mac) => drain_with_macs(&effects.enclave, mac, &mut writing).await,
            None => effects.enclave.drain_into(&mut writing).await,
        }
    };
    tokio::select! {
        never = ping => never,
        ended = listen => ended,
        ended = send => ended,
    }
}

#[cfg(test)]
mod tests {
    use bytes::Bytes;
    use rorqual_enclave::platform::Software;
    use rorqual_enclave::{Listener, Server};
    use rorqual_types::boundary::Refusal;
    use rorqual_types::crypto::{Curve25519, Scheme};
    use tokio::net::TcpStream;

    use super::*;

    fn listen_for(host: &dyn Signer, address: Address) -> Listener {
        let server = Server::new(Box::new(Software::start()), &[9; 32], Some(host.identity().signing));
        Listener::start(server, &address).unwrap()
    }

    #[tokio::test]
    async fn over_tcp_the_host_alone_is_admitted_and_each_queued_request_gets_its_mac() {
        let (host, other) = (Curve25519.signer(&[0; 32]), Curve25519.signer(&[1; 32]));
        let listener = listen_for(host.as_ref(), Address::Tcp("127.0.0.1:0".into()));
        let Address::Tcp(address) = listener.address() else { unreachable!() };
        let refused = prove_key(&mut TcpStream::connect(&address).await.unwrap(), other.as_ref(), true).await;
        assert!(refused.is_err_and(|error| error.to_string().contains("serves another host")));

        // It is buffered as a vsock is, so that a missing flush shows.
        let mut stream = BufWriter::new(TcpStream::connect(&address).await.unwrap());
        let mac = prove_key(&mut stream, host.as_ref(), true).await.unwrap().unwrap();
        let (outbox, sizes) = (Outbox::default(), [1, 3 * PIPE_BYTES, 1]);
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
                assert_eq!(answer, Ok(Response::Refused(Refusal::NotOpen)));
            }
        };
        tokio::select! {
            () = answers => {}
            ended = drain_with_macs(&outbox, mac, &mut writing) => panic!("{ended:?}"),
        }
    }

    #[tokio::test]
    async fn a_host_that_needs_a_mac_gives_no_proof_to_a_unix_socket() {
        let (host, folder) = (Curve25519.signer(&[0; 32]), tempfile::tempdir().unwrap());
        let path = folder.path().join("socket");
        let _listener = listen_for(host.as_ref(), Address::Unix(path.clone()));
        let refused = prove_key(&mut UnixStream::connect(path).await.unwrap(), host.as_ref(), true).await;
        assert!(refused.is_err_and(|error| error.to_string().contains("asks for no MAC")));
    }
}
