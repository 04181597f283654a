//! Certificate authorities that last for one test.

use std::fs;
use std::path::PathBuf;
use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{ClientConfig, RootCertStore, ServerConfig, SupportedProtocolVersion};
use tempfile::TempDir;

pub struct Authority {
    /// Its own certificate, as a PEM file.
    pub cert: PathBuf,
    issuer: CertifiedIssuer<'static, KeyPair>,
    folder: TempDir,
}

/// A certificate and its key, as PEM files.
pub struct Identity {
    pub cert: PathBuf,
    pub key: PathBuf,
    pub der: CertificateDer<'static>,
}

impl Authority {
    pub fn generate() -> Self {
        let mut parameters = CertificateParams::default();
        parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        parameters.distinguished_name.push(DnType::CommonName, format!("authority {:x}", rand::random::<u32>()));
        let issuer = CertifiedIssuer::self_signed(parameters, KeyPair::generate().unwrap()).unwrap();
        let folder = tempfile::tempdir().unwrap();
        let cert = folder.path().join("ca.crt");
        fs::write(&cert, issuer.pem()).unwrap();
        Self { cert, issuer, folder }
    }

    /// For a host name, a wildcard or an IP address.
    pub fn issue(&self, name: &str) -> Identity {
        let mut parameters = CertificateParams::new([name.to_owned()]).unwrap();
        let key = KeyPair::generate().unwrap();
        parameters.distinguished_name.push(DnType::CommonName, name);
        let certificate = parameters.signed_by(&key, &self.issuer).unwrap();
        let stem = self.folder.path().join(format!("{:x}", rand::random::<u64>()));
        let identity = Identity {
            cert: stem.with_extension("crt"),
            key: stem.with_extension("key"),
            der: certificate.der().clone(),
        };
        fs::write(&identity.cert, certificate.pem()).unwrap();
        fs::write(&identity.key, key.serialize_pem()).unwrap();
        identity
    }

    /// A client that trusts this authority alone.
    pub fn client(&self, versions: &[&'static SupportedProtocolVersion], identity: Option<&Identity>) -> ClientConfig {
        let builder = ClientConfig::builder_with_provider(provider())
            .with_protocol_versions(versions)
            .unwrap()
            .with_root_certificates(self.roots());
        match identity {
            Some(identity) => {
                builder.with_client_auth_cert(vec![identity.der.clone()], identity.private_key()).unwrap()
            }
            None => builder.with_no_client_auth(),
        }
    }

    /// A server at 127.0.0.1 that lets in only clients with a certificate from this authority.
    pub fn exclusive_server(&self) -> ServerConfig {
        let identity = self.issue("127.0.0.1");
        let clients = WebPkiClientVerifier::builder_with_provider(self.roots().into(), provider()).build().unwrap();
        let builder = ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions().unwrap();
        builder
            .with_client_cert_verifier(clients)
            .with_single_cert(vec![identity.der.clone()], identity.private_key())
            .unwrap()
    }

    fn roots(&self) -> RootCertStore {
        let mut roots = RootCertStore::empty();
        roots.add(self.issuer.der().clone()).unwrap();
        roots
    }
}

impl Identity {
    /// A server that shows this certificate and offers `alpn`.
    pub fn server(&self, alpn: &[&str]) -> ServerConfig {
        let builder = ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions().unwrap();
        let mut config =
            builder.with_no_client_auth().with_single_cert(vec![self.der.clone()], self.private_key()).unwrap();
        config.alpn_protocols = alpn.iter().map(|&protocol| protocol.into()).collect();
        config
    }

    /// The two lines that name it in a listener's config.
    pub fn kdl(&self) -> String {
        format!("cert-file {:?}; key-file {:?}", self.cert, self.key)
    }

    fn private_key(&self) -> PrivateKeyDer<'static> {
        PrivateKeyDer::from_pem_file(&self.key).unwrap()
    }
}

fn provider() -> Arc<CryptoProvider> {
    rustls::crypto::aws_lc_rs::default_provider().into()
}
