//! Certificates, revocation lists and raw signatures.

use std::ops::Range;
use std::time::Duration;

use rcgen::{
    BasicConstraints, CertificateParams, CertificateRevocationListParams, CustomExtension, DnType, IsCa, Issuer,
    KeyIdMethod, KeyPair, KeyUsagePurpose, RevokedCertParams, SignatureAlgorithm,
};
use ring::rand::SystemRandom;
use ring::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, ECDSA_P384_SHA384_FIXED_SIGNING, EcdsaKeyPair};

pub const DAY_S: u64 = 86_400;
pub const AUTHORITY_SERIAL: u64 = 7;
pub const LEAF_SERIAL: u64 = 9;
pub const LONG_S: u64 = 3650 * DAY_S;

pub struct Authority {
    issuer: Issuer<'static, KeyPair>,
    pub der: Vec<u8>,
    pub pem: String,
}

fn parameters(name: &str, serial: u64, valid_s: Range<u64>) -> CertificateParams {
    let mut parameters = CertificateParams::default();
    let [from, until] =
        [valid_s.start, valid_s.end].map(|unix_s| rcgen::date_time_ymd(1970, 1, 1) + Duration::from_secs(unix_s));
    parameters.distinguished_name.push(DnType::CommonName, name);
    parameters.serial_number = Some(serial.into());
    parameters.not_before = from;
    parameters.not_after = until;
    parameters
}

impl Authority {
    pub fn new(name: &str, curve: &'static SignatureAlgorithm, above: Option<&Self>, unix_s: u64) -> Self {
        let key = KeyPair::generate_for(curve).unwrap();
        let mut parameters = parameters(name, above.map_or(1, |_| AUTHORITY_SERIAL), unix_s - DAY_S..unix_s + LONG_S);
        parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        parameters.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
        let certificate =
            above.map_or_else(|| parameters.self_signed(&key), |it| parameters.signed_by(&key, &it.issuer));
        let certificate = certificate.unwrap();
        Self { der: certificate.der().to_vec(), pem: certificate.pem(), issuer: Issuer::new(parameters, key) }
    }

    pub fn issue(
        &self,
        name: &str,
        key: &KeyPair,
        valid_s: Range<u64>,
        extensions: &[(String, Vec<u8>)],
    ) -> rcgen::Certificate {
        let mut parameters = parameters(name, LEAF_SERIAL, valid_s);
        let extension = |(id, value): &(String, Vec<u8>)| CustomExtension::from_oid_content(&arcs(id), value.clone());
        parameters.custom_extensions = extensions.iter().map(extension).collect();
        parameters.signed_by(key, &self.issuer).unwrap()
    }

    pub fn revocation_list(&self, valid_s: Range<u64>, revoked: Option<u64>) -> Vec<u8> {
        let CertificateParams { not_before, not_after, .. } = parameters("", 0, valid_s);
        let entry = |serial: u64| RevokedCertParams {
            serial_number: serial.into(),
            revocation_time: not_before,
            reason_code: None,
            invalidity_date: None,
        };
        let list = CertificateRevocationListParams {
            this_update: not_before,
            next_update: not_after,
            crl_number: 1.into(),
            issuing_distribution_point: None,
            revoked_certs: Vec::from_iter(revoked.map(entry)),
            key_identifier_method: KeyIdMethod::Sha256,
        };
        list.signed_by(&self.issuer).unwrap().der().to_vec()
    }
}

pub fn arcs(id: &str) -> Vec<u64> {
    id.split('.').map(|arc| arc.parse().unwrap()).collect()
}

/// Returns an ECDSA signature as R and S, big-endian.
pub fn sign(key: &KeyPair, message: &[u8]) -> Vec<u8> {
    let is_p256 = key.algorithm() == &rcgen::PKCS_ECDSA_P256_SHA256;
    let algorithm = if is_p256 { &ECDSA_P256_SHA256_FIXED_SIGNING } else { &ECDSA_P384_SHA384_FIXED_SIGNING };
    let key = EcdsaKeyPair::from_pkcs8(algorithm, key.serialized_der(), &SystemRandom::new()).unwrap();
    key.sign(&SystemRandom::new(), message).unwrap().as_ref().to_vec()
}

/// Encodes one DER value of under 256 bytes.
pub fn der(tag: u8, content: &[u8]) -> Vec<u8> {
    let length = u8::try_from(content.len()).unwrap();
    [&[tag][..], if length < 0x80 { &[] } else { &[0x81] }, &[length], content].concat()
}

pub fn der_integer(value: u8) -> Vec<u8> {
    der(2, &[0, value][usize::from(value < 0x80)..])
}
