//! AWS Nitro Enclaves: a COSE_Sign1 document that holds its own chain, whose last certificate lasts three hours.

use coset::cbor::Value;
use coset::{CborSerializable, CoseSign1, TaggedCborSerializable, iana};
use ring::digest::{SHA256, digest};
use ring::signature::{ECDSA_P384_SHA384_FIXED, UnparsedPublicKey};

use crate::certificates::{parse, verify_chain};
use crate::{Check, Claims, Refusal, Tcb};

/// This is the SHA-256 of the root G1, as AWS publishes it.
const ROOT_FINGERPRINT: &str = "641a0321a3e244efe456463195d606317ed7cdcc3c1756e09893f3c68f79bb5b";
const REGISTER_BYTES: usize = 48;

struct Document {
    signed: CoseSign1,
    payload: Value,
}

fn malformed(what: &str) -> Refusal {
    Check::Format.fails(format_args!("the document's {what} is missing or malformed"))
}

fn entry(map: &Value, key: impl Into<Value>) -> Option<&Value> {
    let key = key.into();
    map.as_map()?.iter().find(|(candidate, _)| *candidate == key).map(|(_, value)| value)
}

impl Document {
    fn parse(bytes: &[u8]) -> Result<Self, Refusal> {
        let signed = CoseSign1::from_slice(bytes).or_else(|_| CoseSign1::from_tagged_slice(bytes));
        let signed = signed.map_err(|_| malformed("envelope"))?;
        let payload = signed.payload.as_ref().and_then(|payload| Value::from_slice(payload).ok());
        Ok(Self { payload: payload.ok_or_else(|| malformed("payload"))?, signed })
    }

    fn register(&self, index: u8) -> Result<Vec<u8>, Refusal> {
        let register = entry(&self.payload, "pcrs").and_then(|registers| entry(registers, index)?.as_bytes());
        register.filter(|bytes| bytes.len() == REGISTER_BYTES).cloned().ok_or_else(|| malformed("PCR0, 1 or 2"))
    }

    /// Returns the certificates in DER, from the root down.
    fn chain(&self) -> Option<Vec<&Vec<u8>>> {
        let authorities = entry(&self.payload, "cabundle")?.as_array()?;
        authorities.iter().chain([entry(&self.payload, "certificate")?]).map(Value::as_bytes).collect()
    }
}

pub(crate) fn claimed_measurement(bytes: &[u8]) -> Option<Vec<u8>> {
    Document::parse(bytes).ok()?.register(0).ok()
}

pub(crate) fn verify(bytes: &[u8], test_root: Option<&[u8]>, unix_s: u64) -> Result<Claims, Refusal> {
    let document = Document::parse(bytes)?;
    let chain = document.chain().ok_or_else(|| malformed("chain"))?;
    let is_trusted =
        |root: &[u8]| test_root.map_or(hex::encode(digest(&SHA256, root)) == ROOT_FINGERPRINT, |it| it == root);
    Check::Chain.require(chain.first().is_some_and(|root| is_trusted(root)), "its root is not AWS's")?;
    let chain = chain.into_iter().map(|der| parse(der)).collect::<Result<Vec<_>, _>>()?;
    let expires_unix_s = verify_chain(&chain, unix_s)?;

    let leaf = chain.last().ok_or_else(|| malformed("chain"))?;
    let key = UnparsedPublicKey::new(&ECDSA_P384_SHA384_FIXED, &leaf.public_key().subject_public_key.data);
    let is_es384 = document.signed.protected.header.alg == Some(coset::Algorithm::Assigned(iana::Algorithm::ES384));
    let is_signed = document.signed.verify_signature(&[], |signature, signed| key.verify(signed, signature)).is_ok();
    Check::Signature.require(is_es384 && is_signed, "the document is not signed by its certificate")?;

    entry(&document.payload, "digest")
        .filter(|name| name.as_text() == Some("SHA384"))
        .ok_or_else(|| malformed("digest"))?;
    let measurement = document.register(0)?;
    let registers = vec![document.register(1)?, document.register(2)?];
    Check::Debug.require(measurement != [0; REGISTER_BYTES], "its registers are zero, as they are in debug mode")?;
    let report_data = entry(&document.payload, "user_data").and_then(Value::as_bytes).cloned().unwrap_or_default();
    Ok(Claims { measurement, registers, report_data, tcb: Tcb::Nitro, expires_unix_s })
}
