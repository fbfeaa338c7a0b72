//! Makes SGX and TDX quotes and their collateral.

use std::time::{Duration, UNIX_EPOCH};

use dcap_qvl::INTEL_QE_VENDOR_ID;
use rcgen::KeyPair;
use ring::digest::{SHA256, digest};
use rorqual_types::boundary::Platform;
use serde_json::{Value, json};
use x509_parser::der_parser::Oid;

use super::authority::{LEAF_SERIAL, LONG_S, arcs, der, der_integer, sign};
use super::vendor::{Flaw, Vendor};
use crate::intel::IntelCollateral;

const SGX_EXTENSION: &str = "1.2.840.113741.1.13.1";
const FMSPC: [u8; 6] = [0, 0x60, 0x6a, 0, 0, 0];
const QUOTING_SIGNER: [u8; 32] = [0x8c; 32];
const CURRENT_SVN: u8 = 5;

fn new_key() -> KeyPair {
    KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap()
}

fn pck_chain(vendor: &Vendor) -> String {
    let field = |below: &str, value: Vec<u8>| {
        let id = Oid::from(&arcs(&format!("{SGX_EXTENSION}.{below}"))).unwrap();
        der(0x30, &[der(6, id.as_bytes()), value].concat())
    };
    let svn = CURRENT_SVN - u8::from(vendor.has(Flaw::OldTcb));
    let tcb = der(0x30, &[field("2.17", der_integer(svn)), field("2.18", der(4, &[svn; 16]))].concat());
    let fields =
        [("1", der(4, &[1; 16])), ("2", tcb), ("3", der(4, &[0; 2])), ("4", der(4, &FMSPC)), ("5", der(10, &[0]))];
    let extension = (SGX_EXTENSION.into(), der(0x30, &fields.map(|(id, value)| field(id, value)).concat()));
    let valid_s = vendor.unix_s..vendor.unix_s + LONG_S;
    vendor.intermediate.issue("PCK", &vendor.leaf, valid_s, &[extension]).pem()
        + &vendor.intermediate.pem
        + &vendor.root.pem
}

fn filled(bytes: usize, fields: &[(usize, &[u8])]) -> Vec<u8> {
    let mut body = vec![0; bytes];
    fields.iter().for_each(|(at, field)| body[*at..][..field.len()].copy_from_slice(field));
    body
}

fn enclave_report(is_debug: bool, measurement: &[u8], data: &[u8]) -> Vec<u8> {
    filled(384, &[(48, &[1 | u8::from(is_debug) << 1]), (64, measurement), (128, &QUOTING_SIGNER), (320, data)])
}

fn domain_report(vendor: &Vendor, data: &[u8]) -> Vec<u8> {
    let attributes = 1 << 28 | u64::from(vendor.has(Flaw::Migratable)) << 29 | u64::from(vendor.has(Flaw::Debug));
    let registers = [0, 1, 2].map(|nth| vendor.register(nth)).concat();
    filled(584, &[(120, &attributes.to_le_bytes()), (136, &vendor.measurement()), (328, &registers), (520, data)])
}

fn certification(kind: u16, content: &[u8]) -> Vec<u8> {
    [&kind.to_le_bytes()[..], &(content.len() as u32).to_le_bytes(), content].concat()
}

pub fn quote(vendor: &Vendor, data: &[u8; 64]) -> Vec<u8> {
    let is_sgx = vendor.platform == Platform::Sgx;
    let start: &[u8] = if is_sgx { &[3, 0, 2, 0, 0] } else { &[4, 0, 2, 0, 0x81] };
    let body = if is_sgx {
        enclave_report(vendor.has(Flaw::Debug), &vendor.measurement(), data)
    } else {
        domain_report(vendor, data)
    };
    let signed = [filled(48, &[(0, start), (12, &INTEL_QE_VENDOR_ID)]), body].concat();

    let key = new_key();
    let authentication = [7; 32];
    let public = &key.public_key_raw()[1..];
    let quoting = enclave_report(false, &[], digest(&SHA256, &[public, &authentication].concat()).as_ref());
    let chain = certification(5, pck_chain(vendor).as_bytes());
    let vouching =
        [&quoting[..], &sign(&vendor.leaf, &quoting), &32u16.to_le_bytes(), &authentication, &chain].concat();
    let proof = [&sign(&key, &signed), public, &if is_sgx { vouching } else { certification(6, &vouching) }].concat();
    [signed, (proof.len() as u32).to_le_bytes().into(), proof].concat()
}

pub fn collateral(vendor: &Vendor) -> IntelCollateral {
    let is_sgx = vendor.platform == Platform::Sgx;
    let span = vendor.collateral_span();
    let [issued, expires] = [span.start, span.end]
        .map(|unix_s| humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(unix_s)).to_string());
    let level = |tcb: Value, status| json!({ "tcb": tcb, "tcbDate": issued, "tcbStatus": status });
    let platform_level = |svn: u8, status| {
        let [sgx, tdx] = [svn, 0].map(|svn| vec![json!({ "svn": svn }); 16]);
        level(json!({ "sgxtcbcomponents": sgx, "pcesvn": svn, "tdxtcbcomponents": tdx }), status)
    };
    let tcb_info = json!({
        "id": if is_sgx { "SGX" } else { "TDX" }, "version": 3, "issueDate": issued, "nextUpdate": expires,
        "fmspc": hex::encode(FMSPC), "pceId": "0000", "tcbType": 0, "tcbEvaluationDataNumber": vendor.evaluation_number,
        "tdxModule": { "mrsigner": "00".repeat(48), "attributes": "00".repeat(8), "attributesMask": "FF".repeat(8) },
        "tcbLevels": [platform_level(CURRENT_SVN, "UpToDate"), platform_level(0, "OutOfDate")],
    })
    .to_string();
    let qe_identity = json!({
        "id": if is_sgx { "QE" } else { "TD_QE" }, "version": 2, "issueDate": issued, "nextUpdate": expires,
        "tcbEvaluationDataNumber": vendor.evaluation_number, "miscselect": "00".repeat(4), "miscselectMask": "FF".repeat(4),
        "attributes": format!("01{}", "00".repeat(15)), "attributesMask": "FF".repeat(16),
        "mrsigner": hex::encode(QUOTING_SIGNER), "isvprodid": 0, "tcbLevels": [level(json!({ "isvsvn": 0 }), "UpToDate")],
    })
    .to_string();

    let signer = new_key();
    let signing_chain =
        vendor.root.issue("TCB signing", &signer, span.start..span.start + LONG_S, &[]).pem() + &vendor.root.pem;
    IntelCollateral {
        pck_crl_issuer_chain: vendor.intermediate.pem.clone() + &vendor.root.pem,
        root_ca_crl: vendor.root.revocation_list(span.clone(), None),
        pck_crl: vendor.intermediate.revocation_list(span, vendor.has(Flaw::Revoked).then_some(LEAF_SERIAL)),
        tcb_info_issuer_chain: signing_chain.clone(),
        tcb_info_signature: sign(&signer, tcb_info.as_bytes()),
        tcb_info,
        qe_identity_issuer_chain: signing_chain,
        qe_identity_signature: sign(&signer, qe_identity.as_bytes()),
        qe_identity,
        pck_certificate_chain: None,
    }
}
