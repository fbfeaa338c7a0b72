//! Serves an enclave to its one host, over any stream.

use std::convert::Infallible;
use std::io::{self, BufReader, Read, Write};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::task::Poll;

use bytes::{Bytes, BytesMut};
use rorqual_types::boundary::{GREETING, Platform, Refusal, Request, Response};
use rorqual_types::codec::{self, Framed};
use rorqual_types::crypto::{Curve25519, PublicKey, Scheme, Signature};
use rorqual_types::limits::MAX_FRAME_BYTES;
use rorqual_types::{Digest, Term};

use crate::attester::Attester;
use crate::handshake::{self, Admission, Challenger, Macs, Proof};
use crate::{Enclave, Hardware};

/// Bounds a request to attach, which grows when it is decoded, and every request that comes before a host is pinned.
const MAX_ATTACH_BYTES: usize = 256 << 10;
/// An encoded [`Request::Attach`] starts with this byte.
const ATTACH_TAG: u8 = 0;

/// Admits one host, and passes its requests to the enclave one at a time.
pub struct Server {
    hardware: Arc<dyn Hardware + Send + Sync>,
    attester: Attester,
    /// This is `None` once the secrets have been wiped.
    enclave: Mutex<Option<Enclave>>,
    /// Has a lock of its own, so that unproven connections never hold the enclave's. It is `None` once wiped.
    challenger: Mutex<Option<Challenger>>,
    /// Holds the key of the pinned host, which is the only one served from then on.
    host: OnceLock<PublicKey>,
}

impl Server {
    /// Makes an enclave from `seed`, which must be fresh randomness that the caller then wipes. Without `host`, the
    /// first host to attach is pinned.
    pub fn new(hardware: Box<dyn Hardware + Send + Sync>, seed: &[u8; 32], host: Option<PublicKey>) -> Self {
        let hardware: Arc<dyn Hardware + Send + Sync> = hardware.into();
        Self {
            attester: Attester::new(Arc::clone(&hardware)),
            hardware,
            enclave: Mutex::new(Some(Enclave::new(&Curve25519, seed))),
            challenger: Mutex::new(Some(Challenger::new(&Curve25519, seed))),
            host: host.map_or_else(OnceLock::new, OnceLock::from),
        }
    }

    /// Answers one connection until it ends, and returns why it did. The key and the counter live on.
    pub fn serve(&self, stream: impl Read + Write, needs_mac: bool) -> io::Error {
        self.serve_and_note_key(stream, needs_mac, &OnceLock::new())
    }

    /// Acts as [`Self::serve`] does, and puts the other end's key in `proven` once the handshake has proved it.
    pub(crate) fn serve_and_note_key(
        &self,
        stream: impl Read + Write,
        needs_mac: bool,
        proven: &OnceLock<PublicKey>,
    ) -> io::Error {
        let Err(error) = self.serve_requests(&mut BufReader::new(stream), needs_mac, proven);
        wipe_stack();
        error
    }

    pub(crate) fn is_host(&self, key: &PublicKey) -> bool {
        self.host.get() == Some(key)
    }

    /// Drops every secret in place. Nothing is served after it.
    pub(crate) fn wipe(&self) {
        *self.challenger.lock().unwrap_or_else(PoisonError::into_inner) = None;
        *self.enclave.lock().unwrap_or_else(PoisonError::into_inner) = None;
    }

    /// Runs the handshake, and then answers requests. It is not inlined, so that what it leaves on the stack lies where
    /// `wipe_stack` reaches.
    #[inline(never)]
    fn serve_requests(
        &self,
        stream: &mut BufReader<impl Read + Write>,
        needs_mac: bool,
        proven: &OnceLock<PublicKey>,
    ) -> io::Result<Infallible> {
        let (key, mut macs) = self.admit(stream, needs_mac)?;
        let key = proven.get_or_init(|| key);
        let mut buffer = BytesMut::new();
        loop {
            let length = u32::from_be_bytes(read_array(stream)?) as usize;
            let limit = if self.is_host(key) { MAX_FRAME_BYTES } else { MAX_ATTACH_BYTES };
            if length > limit {
                return Err(io::Error::other(format!("a request of {length} bytes is over {limit}")));
            }
            buffer.resize(buffer.len().max(length), 0);
            stream.read_exact(&mut buffer[..length])?;
            if let Some(macs) = &mut macs
                && !self.hardware.declassify(macs.requests.verify_next(&buffer[..length], &read_array(stream)?))
            {
                return Err(io::Error::other("a request has a wrong MAC"));
            }
            let frame = buffer.freeze();
            let (response, signature) =
                self.answer(key, macs.as_ref().map(|it| &it.transcript), frame.slice(..length))?;
            // Nothing else holds it by now, so this takes the same memory back.
            buffer = frame.into();
            let response = codec::to_vec(&response);
            let mut answer = [&(response.len() as u32).to_be_bytes()[..], &response].concat();
            answer.extend(macs.iter_mut().flat_map(|macs| macs.answers.next_tag(&response)));
            answer.extend(signature.iter().flat_map(|signature| signature.0));
            stream.get_mut().write_all(&answer)?;
        }
    }

    /// Runs the handshake, and returns the host's proven key, with the MACs if the connection needs them.
    fn admit(
        &self,
        stream: &mut BufReader<impl Read + Write>,
        needs_mac: bool,
    ) -> io::Result<(PublicKey, Option<Macs>)> {
        stream.get_mut().write_all(&GREETING)?;
        if read_array(stream)? != GREETING {
            return Err(io::Error::other("the other end is not a host of this version"));
        }
        let (challenge, secret) = unless_wiped(&self.challenger, |challenger| Ok(challenger.issue(needs_mac)))?;
        stream.get_mut().write_all(&codec::to_vec(&challenge))?;
        let proof: Proof = handshake::decode(&read_array::<{ Proof::BYTES }>(stream)?)?;
        let admission = if Curve25519.weak_key(&[proof.host]).is_some() {
            Admission::WeakKey
        } else if challenge.is_answered_by(&proof, &Curve25519) {
            self.admission(&proof.host.signing)
        } else {
            Admission::WrongSignature
        };
        stream.get_mut().write_all(&codec::to_vec(&admission))?;
        admission.into_result()?;
        Ok((proof.host.signing, challenge.macs(secret.as_ref(), &proof.host)?))
    }

    fn admission(&self, key: &PublicKey) -> Admission {
        if self.host.get().is_none_or(|host| host == key) { Admission::Admitted } else { Admission::OtherHost }
    }

    /// Returns the response. If that attaches a host whose connection has a `transcript`, it signs that too.
    fn answer(
        &self,
        key: &PublicKey,
        transcript: Option<&Digest>,
        frame: Bytes,
    ) -> io::Result<(Response, Option<Signature>)> {
        unless_wiped(&self.enclave, |enclave| {
            // Another host may have attached since this one was admitted.
            self.admission(key).into_result()?;
            let is_bounded = frame.len() <= MAX_ATTACH_BYTES || frame.first() != Some(&ATTACH_TAG);
            let response = match is_bounded.then(|| Request::decode(frame)) {
                Some(Ok(request)) => self.respond(enclave, key, &request),
                _ => Response::Refused(Refusal::Malformed),
            };
            let Response::Attached { .. } = response else { return Ok((response, None)) };
            self.host.get_or_init(|| *key);
            Ok((response, transcript.map(|transcript| enclave.sign_connection(transcript))))
        })
    }

    fn respond(&self, enclave: &mut Enclave, key: &PublicKey, request: &Request) -> Response {
        match request {
            Request::Attach { genesis, member }
                if genesis.committee.seat(*member).is_none_or(|seat| seat.identity.signing != *key) =>
            {
                Response::Refused(Refusal::NotThatMember)
            }
            &Request::Attest { term } if self.hardware.platform() != Platform::Software => self.attest(enclave, term),
            _ => enclave.handle(self.hardware.as_ref(), request),
        }
    }

    fn attest(&self, enclave: &Enclave, term: Term) -> Response {
        match enclave.binding(self.hardware.platform(), term).map(|binding| self.attester.poll(binding)) {
            None => Response::Refused(Refusal::NotAttached),
            Some(Poll::Pending) => Response::Attesting { term },
            Some(Poll::Ready(None)) => Response::Refused(Refusal::NoEvidence),
            Some(Poll::Ready(Some(evidence))) => Response::Evidence { term, evidence },
        }
    }
}

/// Zeroes the stack below the caller. The libraries wipe what they own, but not the copies that their calls leave
/// there.
pub(crate) fn wipe_stack() {
    zeroize::zeroize_stack::<{ 128 << 10 }>();
}

fn unless_wiped<S, T>(secret: &Mutex<Option<S>>, work: impl FnOnce(&mut S) -> io::Result<T>) -> io::Result<T> {
    let mut secret = secret.lock().map_err(|_| io::Error::other("the enclave has failed"))?;
    work(secret.as_mut().ok_or_else(|| io::Error::other("the enclave has stopped"))?)
}

fn read_array<const N: usize>(stream: &mut impl Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    stream.read_exact(&mut bytes)?;
    Ok(bytes)
}
