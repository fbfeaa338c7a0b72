//! The protocol of the Nitro Secure Module (NSM): one CBOR request and one CBOR answer in each ioctl on `/dev/nsm`.
//!
//! A message without fields is its name as text. Any other is a map of one entry, from its name to its content. AWS's
//! `aws-nitro-enclaves-nsm-api` defines the messages, and the tests hold bytes that it encoded. That crate is not used
//! here because it depends on `serde_cbor`, which is unmaintained.

use std::fs::File;
use std::os::fd::AsRawFd;

use ciborium::Value;
use nix::errno::Errno;
use nix::libc;
use nix::sys::ioctl::ioctl_num_type;
use zeroize::Zeroizing;

/// The driver never gives a longer answer.
const MAX_ANSWER_BYTES: usize = 12 << 10;

/// This is the driver's only ioctl, which Linux calls `NSM_IOCTL_RAW`.
pub(super) const IOCTL_RAW: ioctl_num_type = nix::request_code_readwrite!(0x0a, 0, size_of::<Buffers>());

/// The ioctl takes this as its argument. The driver shortens `answer` to the bytes that it wrote.
#[repr(C)]
struct Buffers {
    request: libc::iovec,
    answer: libc::iovec,
}

/// Sends an encoded request to the device, and returns the encoded answer, which may hold the enclave's seed.
#[allow(unsafe_code, reason = "the device takes a request only as an ioctl")]
pub(super) fn exchange(device: &File, request: &[u8]) -> Result<Zeroizing<Vec<u8>>, Errno> {
    let mut answer = Zeroizing::new(vec![0u8; MAX_ANSWER_BYTES]);
    let mut buffers = Buffers {
        request: libc::iovec { iov_base: request.as_ptr().cast_mut().cast(), iov_len: request.len() },
        answer: libc::iovec { iov_base: answer.as_mut_ptr().cast(), iov_len: answer.len() },
    };
    // SAFETY: The descriptor is open, and both buffers outlive the call. The driver only reads the request, and writes
    // only to `buffers` and within the answer's stated length.
    let status = unsafe { libc::ioctl(device.as_raw_fd(), IOCTL_RAW, &raw mut buffers) };
    if status != 0 {
        return Err(Errno::last());
    }
    answer.truncate(buffers.answer.iov_len);
    Ok(answer)
}

/// An enclave makes only these requests.
#[derive(Clone, Copy)]
pub(super) enum Request<'a> {
    /// Asks for random bytes. The module chooses how many.
    GetRandom,
    /// Asks for a signed document that holds `user_data`, and no nonce or public key.
    Attestation { user_data: &'a [u8] },
}

/// Says why a request gave no bytes.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Failure {
    /// The call failed, with the error code of this name.
    Code(String),
    /// The answer holds no bytes, or belongs to another kind of request.
    Unexpected,
}

impl Failure {
    /// Returns the failure that AWS's library gives for an ioctl or an answer that it cannot explain.
    fn internal() -> Self {
        Self::Code("InternalError".into())
    }
}

/// Gives a failed ioctl the code that AWS's library gives it.
impl From<Errno> for Failure {
    fn from(errno: Errno) -> Self {
        if errno == Errno::EMSGSIZE { Self::Code("InputTooLarge".into()) } else { Self::internal() }
    }
}

impl Request<'_> {
    pub fn encode(self) -> Result<Vec<u8>, Failure> {
        let message = match self {
            Self::GetRandom => Value::from("GetRandom"),
            Self::Attestation { user_data } => {
                let fields = vec![
                    ("user_data".into(), Value::Bytes(user_data.into())),
                    ("nonce".into(), Value::Null),
                    ("public_key".into(), Value::Null),
                ];
                Value::Map(vec![("Attestation".into(), Value::Map(fields))])
            }
        };
        let mut bytes = Vec::new();
        ciborium::into_writer(&message, &mut bytes).map_err(|_| Failure::internal())?;
        Ok(bytes)
    }

    /// Returns the random bytes or the document that `answer` holds for this request. They are never empty.
    pub fn decode_answer(self, mut answer: &[u8]) -> Result<Vec<u8>, Failure> {
        let decoded: Option<Value> = ciborium::from_reader(&mut answer).ok();
        let mut message = decoded.filter(|_| answer.is_empty()).ok_or_else(Failure::internal)?;
        if let Some(Value::Text(code)) = take_entry(&mut message, "Error") {
            return Err(Failure::Code(code));
        }
        let (name, field) = match self {
            Self::GetRandom => ("GetRandom", "random"),
            Self::Attestation { .. } => ("Attestation", "document"),
        };
        match take_entry(&mut message, name).and_then(|mut content| take_entry(&mut content, field)) {
            Some(Value::Bytes(bytes)) if !bytes.is_empty() => Ok(bytes),
            _ => Err(Failure::Unexpected),
        }
    }
}

/// Moves a value out of a map. A copy would leave random bytes behind that nothing wipes.
fn take_entry(map: &mut Value, key: &str) -> Option<Value> {
    let entries = map.as_map_mut()?;
    let index = entries.iter().position(|(candidate, _)| candidate.as_text() == Some(key))?;
    Some(entries.swap_remove(index).1)
}
