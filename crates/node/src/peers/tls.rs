//! TLS 1.3 with raw public keys (RFC 7250). Each end proves its host key from the genesis, so there is no
//! certificate to issue or renew.

use std::sync::Arc;

use anyhow::Result;
use rorqual_types::Chain;
use rorqual_types::crypto::PublicKey;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{AlwaysResolvesClientRawPublicKeys, Resumption};
use rustls::crypto::{CryptoProvider, ring, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName, SubjectPublicKeyInfoDer, UnixTime};
use rustls::server::AlwaysResolvesServerRawPublicKeys;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::sign::CertifiedKey;
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, DistinguishedName, Error, ServerConfig, SignatureScheme,
};
use zeroize::Zeroizing;

/// RFC 8410 puts these prefixes before the 32 bytes of an Ed25519 key.
const PUBLIC_PREFIX: &[u8] = b"\x30\x2a\x30\x05\x06\x03\x2b\x65\x70\x03\x21\x00";
const PRIVATE_PREFIX: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";

pub(super) struct TlsIdentity {
    provider: Arc<CryptoProvider>,
    key: Arc<CertifiedKey>,
}

impl TlsIdentity {
    pub fn new(seed: &[u8; 32]) -> Result<Self> {
        let cipher_suites = vec![ring::cipher_suite::TLS13_AES_128_GCM_SHA256];
        let private = Zeroizing::new([PRIVATE_PREFIX, seed].concat());
        let key = ring::sign::any_eddsa_type(&PrivatePkcs8KeyDer::from(&private[..]))?;
        let public = key.public_key().ok_or(Error::General("the key has no public half".into()))?.to_vec();
        #[allow(
            deprecated,
            reason = "it lacks post-quantum key exchange, as does the sealing key, the one secret here"
        )]
        let provider = Arc::new(CryptoProvider { cipher_suites, ..ring::default_provider() });
        Ok(Self { provider, key: Arc::new(CertifiedKey::new(vec![public.into()], key)) })
    }

    fn verifier(&self, keys: Vec<PublicKey>) -> Arc<KeyVerifier> {
        Arc::new(KeyVerifier { keys, provider: Arc::clone(&self.provider) })
    }

    pub fn client_config(&self, peer: PublicKey) -> Result<Arc<ClientConfig>> {
        let mut config = ClientConfig::builder_with_provider(Arc::clone(&self.provider))
            .with_protocol_versions(&[&rustls::version::TLS13])?
            .dangerous()
            .with_custom_certificate_verifier(self.verifier(vec![peer]))
            .with_client_cert_resolver(Arc::new(AlwaysResolvesClientRawPublicKeys::new(Arc::clone(&self.key))));
        config.resumption = Resumption::disabled();
        config.enable_sni = false;
        Ok(Arc::new(config))
    }

    /// Returns a config that admits former members too, which must learn that they are removed and hand over what they
    /// hold.
    pub fn server_config(&self, chain: &Chain) -> Result<Arc<ServerConfig>> {
        let keys = chain.eras().flat_map(|era| era.committee().seats()).map(|seat| seat.identity.signing).collect();
        let mut config = ServerConfig::builder_with_provider(Arc::clone(&self.provider))
            .with_protocol_versions(&[&rustls::version::TLS13])?
            .with_client_cert_verifier(self.verifier(keys))
            .with_cert_resolver(Arc::new(AlwaysResolvesServerRawPublicKeys::new(Arc::clone(&self.key))));
        config.send_tls13_tickets = 0;
        Ok(Arc::new(config))
    }
}

/// Returns the TLS config for dialling the member with the key `peer`, as the one whose secret key is `seed`.
pub fn client_config(seed: &[u8; 32], peer: PublicKey) -> Result<Arc<ClientConfig>> {
    TlsIdentity::new(seed)?.client_config(peer)
}

/// Returns the TLS config for being dialled by any member, as the one whose secret key is `seed`.
pub fn server_config(seed: &[u8; 32], chain: &Chain) -> Result<Arc<ServerConfig>> {
    TlsIdentity::new(seed)?.server_config(chain)
}

/// Returns the key that the other end of a finished handshake has proved.
pub(super) fn peer(connection: &rustls::CommonState) -> Option<PublicKey> {
    connection.peer_certificates()?.first()?.strip_prefix(PUBLIC_PREFIX)?.try_into().ok().map(PublicKey)
}

/// Accepts the other end only if it proves one of `keys`.
#[derive(Debug)]
struct KeyVerifier {
    keys: Vec<PublicKey>,
    provider: Arc<CryptoProvider>,
}

impl KeyVerifier {
    fn check_key(&self, presented: &CertificateDer) -> Result<(), Error> {
        let is_known =
            presented.strip_prefix(PUBLIC_PREFIX).is_some_and(|key| self.keys.iter().any(|known| known.0 == key));
        is_known.then_some(()).ok_or(CertificateError::UnknownIssuer.into())
    }
}

/// The two verifier traits ask the same of a handshake's signature.
macro_rules! verify_raw_key_signatures {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            Err(rustls::PeerIncompatible::Tls12NotOffered.into())
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            key: &CertificateDer,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            let key = SubjectPublicKeyInfoDer::from(&key[..]);
            let algorithms = &self.provider.signature_verification_algorithms;
            verify_tls13_signature_with_raw_key(message, &key, signature, algorithms)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![SignatureScheme::ED25519]
        }

        fn requires_raw_public_keys(&self) -> bool {
            true
        }
    };
}

impl ServerCertVerifier for KeyVerifier {
    fn verify_server_cert(
        &self,
        key: &CertificateDer,
        _: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.check_key(key).map(|()| ServerCertVerified::assertion())
    }

    verify_raw_key_signatures!();
}

impl ClientCertVerifier for KeyVerifier {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        key: &CertificateDer,
        _: &[CertificateDer],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.check_key(key).map(|()| ClientCertVerified::assertion())
    }

    verify_raw_key_signatures!();
}
