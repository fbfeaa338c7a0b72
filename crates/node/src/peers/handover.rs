//! A removed member hands what it has promised to those that stay. After the greeting it sends payloads, each after
//! its length, and then an empty one. A byte answers each, once it is on disk.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use rorqual_protocol::{Batch, SubmitError};
use rorqual_types::change::is_change;
use rorqual_types::{Chain, MemberId, MemberSet, Payload, Seat};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::oneshot;
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::Endpoint;
use super::dial_errors::DialErrorLog;
use crate::driver::{Input, Inputs, Submission};
use crate::util::backoff::Backoff;
use crate::util::frames::{read_body, read_length};

const TIMEOUT: Duration = Duration::from_secs(60);
const RETRY_AFTER: Duration = Duration::from_millis(100);

/// Sends `owed` to every member. Returns once a correct member has it all, and so also knows of the change.
pub(crate) async fn hand_over(endpoint: &Arc<Endpoint>, owed: Arc<[Payload]>) {
    loop {
        let chain = endpoint.latest_era.current();
        let send = |member: MemberId| send_to(member, Arc::clone(endpoint), Arc::clone(&chain), Arc::clone(&owed));
        let mut sending: JoinSet<_> = chain.committee().members().map(send).collect();
        let mut recipients = MemberSet::EMPTY;
        let enough = async {
            while !chain.committee().has_correct(recipients)
                && let Some(sent) = sending.join_next().await
            {
                recipients = sent.map_or(recipients, |recipient| recipients.with(recipient));
            }
        };
        tokio::select! {
            () = enough => return,
            () = endpoint.latest_era.await_later_than(&chain) => {}
        }
    }
}

/// Tries until the recipient has stored all of `owed`, and then returns the recipient's number.
async fn send_to(recipient: MemberId, endpoint: Arc<Endpoint>, chain: Arc<Chain>, owed: Arc<[Payload]>) -> MemberId {
    let seat = &chain.committee().seats()[recipient.index()];
    let mut left = &owed[..];
    let mut dial_errors = DialErrorLog::default();
    let mut backoff = Backoff::constant(RETRY_AFTER);
    while let Err(error) = send(&endpoint, &chain, seat, &mut left).await {
        dial_errors.note(recipient, endpoint.address(seat), &error);
        backoff.sleep().await;
    }
    recipient
}

/// Sends payloads on one link, and takes each off `left` once it is stored.
async fn send(endpoint: &Endpoint, chain: &Chain, seat: &Seat, left: &mut &[Payload]) -> io::Result<()> {
    let mut stream = endpoint.dial(chain, seat).await?;
    loop {
        let bytes = left.first().map(|payload| payload.blob().contiguous()).unwrap_or_default();
        let exchange = async {
            stream.write_u32(bytes.len() as u32).await?;
            stream.write_all(&bytes).await?;
            stream.flush().await?;
            stream.read_u8().await
        };
        timeout(TIMEOUT, exchange).await??;
        if left.split_off_first().is_none() {
            return Ok(());
        }
    }
}

/// Takes what a former member hands over. `quota_bytes` keeps its key from being a way around the API's token.
pub(super) async fn receive(
    mut stream: impl AsyncRead + AsyncWrite + Unpin,
    inputs: &Inputs,
    quota_bytes: &AtomicUsize,
) -> io::Result<()> {
    loop {
        let length = timeout(TIMEOUT, read_length(&mut stream)).await??;
        // The quota is charged first, since the sender can cut this task short with a new link.
        let charged = quota_bytes.try_update(Ordering::Relaxed, Ordering::Relaxed, |left| left.checked_sub(length));
        charged.map_err(|_| io::Error::other("it is over its quota"))?;
        let payload = Payload::parse(timeout(TIMEOUT, read_body(&mut stream, length)).await??);
        submit(payload.map_err(io::Error::other)?, inputs).await?;
        stream.write_u8(1).await?;
        stream.flush().await?;
        if length == 0 {
            return stream.shutdown().await;
        }
    }
}

/// Gives a payload to the protocol, without any changes that it refuses, and waits until it is stored.
async fn submit(mut payload: Payload, inputs: &Inputs) -> io::Result<()> {
    let mut backoff = Backoff::constant(RETRY_AFTER);
    while !payload.is_empty() {
        let (stored, is_stored) = oneshot::channel();
        inputs.send(Input::Submit(Submission { batch: Batch::new(payload.clone()), client: None, stored, wait: None }));
        match is_stored.await.map_err(io::Error::other)? {
            Ok(()) => break,
            Err(SubmitError::Full { .. } | SubmitError::Overloaded | SubmitError::BehindWithOpening) => {
                backoff.sleep().await
            }
            Err(SubmitError::BadChange(_)) => {
                payload = Payload::from_transactions(payload.iter().filter(|it| !is_change(it))).unwrap_or_default();
            }
            Err(halted @ SubmitError::Halted) => return Err(io::Error::other(halted)),
        }
    }
    Ok(())
}
