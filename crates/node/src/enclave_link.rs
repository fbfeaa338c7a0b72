//! The connection to this member's enclave, made again whenever it ends.

use std::convert::Infallible;
use std::io;
use std::os::fd::OwnedFd;
use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

use rorqual_enclave::Address;
use rorqual_protocol::Event;
use rorqual_types::Position;
use rorqual_types::boundary::{GREETING, Request, Response};
use rorqual_types::codec::Framed;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::{TcpStream, UnixStream};
use tokio::process::Command;
use tokio::time::{sleep, timeout};

use crate::EnclaveSource;
use crate::chunks::{Chunks, read_body, read_length};
use crate::driver::Inputs;
use crate::effects::Effects;

const PING_EVERY: Duration = Duration::from_secs(2);
const SILENCE_LIMIT: Duration = Duration::from_secs(10);
const RETRY_AFTER: Duration = Duration::from_millis(200);
/// So that a vertex crosses in few system calls. The system may grant less.
const SOCKET_BUFFER_BYTES: usize = 4 << 20;

pub(crate) async fn keep(source: EnclaveSource, effects: Arc<Effects>, inputs: Inputs) {
    let mut last_complaint = String::new();
    loop {
        let Err(error) = connect(&source, &effects, &inputs).await;
        let was_open = effects.enclave.close();
        inputs.tell(Event::EnclaveLost);
        let complaint = match &source {
            EnclaveSource::At(address) => {
                format!("no enclave at {address}: {error}. Start one with `rorqual enclave --listen {address}`")
            }
            EnclaveSource::Child { .. } => format!("the enclave has ended: {error}. Starting another"),
        };
        if was_open || complaint != last_complaint {
            tracing::warn!("{complaint}");
        }
        last_complaint = complaint;
        sleep(RETRY_AFTER).await;
    }
}

async fn connect(source: &EnclaveSource, effects: &Effects, inputs: &Inputs) -> io::Result<Infallible> {
    let unix = |stream: UnixStream| {
        let _ = rustix::net::sockopt::set_socket_send_buffer_size(&stream, SOCKET_BUFFER_BYTES);
        converse(stream, effects, inputs)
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
            let stream = timeout(SILENCE_LIMIT, TcpStream::connect(address)).await??;
            stream.set_nodelay(true)?;
            converse(stream, effects, inputs).await
        }
    }
}

async fn converse(
    mut stream: impl AsyncRead + AsyncWrite + Unpin,
    effects: &Effects,
    inputs: &Inputs,
) -> io::Result<Infallible> {
    stream.write_all(&GREETING).await?;
    let mut greeting = [0; GREETING.len()];
    timeout(SILENCE_LIMIT, stream.read_exact(&mut greeting)).await??;
    if greeting != GREETING {
        return Err(io::Error::other("it is not an enclave of this version"));
    }
    effects.enclave.open();
    inputs.tell(Event::EnclaveConnected);

    let (reading, mut writing) = tokio::io::split(stream);
    let mut reading = BufReader::new(reading);
    let listen = async {
        loop {
            let length = timeout(SILENCE_LIMIT, read_length(&mut reading)).await??;
            let response = Response::decode(read_body(&mut reading, length).await?).map_err(io::Error::other)?;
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
    tokio::select! {
        never = ping => never,
        ended = listen => ended,
        ended = effects.enclave.drain_into(&mut writing) => ended,
    }
}
