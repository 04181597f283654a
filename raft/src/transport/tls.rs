//! Mutual TLS from a shared secret.
//!
//! Every node derives the same Ed25519 key pair and accepts that public key alone (or two, during a rotation), from
//! clients and servers alike. It travels as a raw public key (RFC 7250): with no certificate, nothing expires and no
//! clock matters.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use rustls::client::AlwaysResolvesClientRawPublicKeys;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName, SubjectPublicKeyInfoDer, UnixTime};
use rustls::server::AlwaysResolvesServerRawPublicKeys;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::sign::CertifiedKey;
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, DistinguishedName, Error};
use rustls::{ServerConfig, SignatureScheme, version};
use tokio::sync::watch;
use tokio_rustls::{TlsAcceptor, TlsConnector};

/// Names the framing. Records inside frames carry a format of their own.
const ALPN: &[u8] = b"covey-raft/1";
/// What precedes the seed in the PKCS #8 form of an Ed25519 key (RFC 8410, section 7).
const PKCS8_PREFIX: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";
/// The error of a handshake with a node that holds another secret.
pub(super) const WRONG_KEY: Error = Error::InvalidCertificate(CertificateError::UnknownIssuer);

/// Its clones share their secrets.
#[derive(Clone)]
pub(crate) struct Tls {
    current: watch::Sender<Arc<Keys>>,
    pub refusals: Arc<AtomicU64>,
}

pub(super) struct Keys {
    pub acceptor: TlsAcceptor,
    pub connector: TlsConnector,
    verifier: Arc<SameKey>,
    label: String,
}

impl Tls {
    pub fn new(seed: &[u8; 32]) -> Result<Self, Error> {
        Ok(Self { current: watch::Sender::new(Keys::new(&[*seed], String::new())?.into()), refusals: Arc::default() })
    }

    pub fn replace(&self, seeds: &[[u8; 32]], label: String) -> Result<(), Error> {
        self.current.send_replace(Keys::new(seeds, label)?.into());
        Ok(())
    }

    pub fn label(&self) -> String {
        self.keys().label.clone()
    }

    pub(super) fn keys(&self) -> Arc<Keys> {
        self.current.borrow().clone()
    }
}

impl Keys {
    /// Whether the other end of a connection has proved a key that is still good.
    pub fn admit(&self, connection: &rustls::CommonState) -> bool {
        connection.peer_certificates().and_then(<[_]>::first).is_some_and(|key| self.verifier.check(key).is_ok())
    }

    fn new(seeds: &[[u8; 32]], label: String) -> Result<Self, Error> {
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let pair = |seed: &[u8; 32]| {
            let key = provider
                .key_provider
                .load_private_key(PrivatePkcs8KeyDer::from([PKCS8_PREFIX, seed].concat()).into())?;
            Ok((key.public_key().ok_or(Error::General("the key has no public half".into()))?.into_owned(), key))
        };
        let (accepted, keys): (Vec<_>, Vec<_>) = seeds.iter().map(pair).collect::<Result<_, Error>>()?;
        let (public, key) = accepted.iter().zip(keys).next().ok_or(Error::General("there is no secret".into()))?;
        let own = Arc::new(CertifiedKey::new(vec![public.to_vec().into()], key));
        let verifier = Arc::new(SameKey { accepted, algorithms: provider.signature_verification_algorithms });

        let mut server = ServerConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&version::TLS13])?
            .with_client_cert_verifier(verifier.clone())
            .with_cert_resolver(Arc::new(AlwaysResolvesServerRawPublicKeys::new(own.clone())));
        server.alpn_protocols = vec![ALPN.into()];
        // With no tickets, any byte on an idle connection means that it is closing.
        server.send_tls13_tickets = 0;

        let mut client = ClientConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&version::TLS13])?
            .dangerous()
            .with_custom_certificate_verifier(verifier.clone())
            .with_client_cert_resolver(Arc::new(AlwaysResolvesClientRawPublicKeys::new(own)));
        client.alpn_protocols = vec![ALPN.into()];

        Ok(Self { acceptor: Arc::new(server).into(), connector: Arc::new(client).into(), verifier, label })
    }
}

#[derive(Debug)]
struct SameKey {
    accepted: Vec<SubjectPublicKeyInfoDer<'static>>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl SameKey {
    fn check(&self, presented: &CertificateDer<'_>) -> Result<&SubjectPublicKeyInfoDer<'static>, Error> {
        self.accepted.iter().find(|public| ***public == **presented).ok_or(WRONG_KEY)
    }
}

/// The methods that rustls's two verifier traits have in common.
macro_rules! verifies_signatures {
    () => {
        fn verify_tls13_signature(
            &self,
            message: &[u8],
            presented: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            verify_tls13_signature_with_raw_key(message, self.check(presented)?, signature, &self.algorithms)
        }

        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer<'_>,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            Err(rustls::PeerIncompatible::Tls12NotOffered.into())
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![SignatureScheme::ED25519]
        }

        fn requires_raw_public_keys(&self) -> bool {
            true
        }
    };
}

impl ServerCertVerifier for SameKey {
    verifies_signatures!();

    fn verify_server_cert(
        &self,
        presented: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.check(presented).map(|_| ServerCertVerified::assertion())
    }
}

impl ClientCertVerifier for SameKey {
    verifies_signatures!();

    fn verify_client_cert(
        &self,
        presented: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.check(presented).map(|_| ClientCertVerified::assertion())
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether the client and the server each complete the handshake.
    async fn handshake(client: TlsConnector, server: &Keys) -> (bool, bool) {
        let (near, far) = tokio::io::duplex(1 << 16);
        let name = ServerName::try_from("covey").unwrap();
        let (client, server) = tokio::join!(client.connect(name, near), server.acceptor.accept(far));
        (client.is_ok(), server.is_ok())
    }

    #[tokio::test]
    async fn each_side_requires_the_key_of_the_other() {
        let ours = Tls::new(&[1; 32]).unwrap().keys();
        let theirs = Tls::new(&[2; 32]).unwrap().keys();
        assert_eq!(handshake(Tls::new(&[1; 32]).unwrap().keys().connector.clone(), &ours).await, (true, true));
        assert_eq!(handshake(theirs.connector.clone(), &ours).await, (false, false));

        // A client that is content with the server, and proves a key of its own.
        let mut stranger = ClientConfig::clone(ours.connector.config());
        stranger.client_auth_cert_resolver = theirs.connector.config().client_auth_cert_resolver.clone();
        assert!(!handshake(Arc::new(stranger).into(), &ours).await.1);
    }
}
