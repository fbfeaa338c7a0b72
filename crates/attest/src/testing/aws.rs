//! Makes Nitro documents.

use coset::cbor::Value;
use coset::{CborSerializable, CoseSign1Builder, HeaderBuilder, iana};

use super::authority::sign;
use super::vendor::{Flaw, Vendor};

const LEAF_LASTS_S: u64 = 3 * 3600;

pub fn document(vendor: &Vendor, data: &[u8; 64]) -> Vec<u8> {
    let registers = [vendor.measurement(), vendor.register(0).into(), vendor.register(1).into()];
    let register =
        |(nth, value): (u8, Vec<u8>)| (nth.into(), if vendor.has(Flaw::Debug) { vec![0; 48] } else { value }.into());
    let leaf = vendor.intermediate.issue("an enclave", &vendor.leaf, vendor.unix_s..vendor.unix_s + LEAF_LASTS_S, &[]);
    let fields = [
        ("module_id", "an enclave".into()),
        ("digest", "SHA384".into()),
        ("timestamp", (vendor.unix_s * 1000).into()),
        ("pcrs", Value::Map((0..).zip(registers).map(register).collect())),
        ("certificate", leaf.der().to_vec().into()),
        ("cabundle", Value::Array(vec![vendor.root.der.clone().into(), vendor.intermediate.der.clone().into()])),
        ("public_key", Value::Null),
        ("user_data", data.to_vec().into()),
        ("nonce", Value::Null),
    ];
    let signed = CoseSign1Builder::new()
        .protected(HeaderBuilder::new().algorithm(iana::Algorithm::ES384).build())
        .payload(Value::Map(fields.map(|(name, value)| (name.into(), value)).into()).to_vec().unwrap())
        .create_signature(&[], |signed| sign(&vendor.leaf, signed));
    signed.build().to_vec().unwrap()
}
