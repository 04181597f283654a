//! Our side of TLS towards an upstream.

use std::sync::{Arc, OnceLock};

use covey_config::{Address, UpstreamTls};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, InvalidDnsNameError, ServerName, UnixTime};
use rustls::sign::SingleCertAndKey;
use rustls::{ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};

use crate::files::{authorities, certified_key};
use crate::{PROVIDER, Renewable, TlsError};

pub fn for_upstream(id: &str, tls: &UpstreamTls) -> Result<Arc<Renewable<ClientConfig>>, TlsError> {
    if tls.insecure_skip_verify {
        tracing::warn!(upstream = id, "insecure-skip-verify is on: anyone on the way can pose as this upstream");
    }
    let files = tls.client.iter().flat_map(|pair| [&pair.cert, &pair.key]).chain(&tls.ca_cert).cloned().collect();
    let tls = tls.clone();
    Renewable::new(format!("upstream {id:?}"), files, move || client_config(&tls))
}

/// The name to ask a server at `address` for.
pub fn server_name(tls: &UpstreamTls, address: &Address) -> Result<ServerName<'static>, InvalidDnsNameError> {
    match (&tls.sni, address) {
        (Some(host), _) | (None, Address::Name { host, .. }) => ServerName::try_from(host.clone()),
        (None, Address::Ip(address)) => Ok(address.ip().into()),
    }
}

fn client_config(tls: &UpstreamTls) -> Result<ClientConfig, TlsError> {
    let builder = ClientConfig::builder_with_provider(PROVIDER.clone()).with_safe_default_protocol_versions()?;
    let builder = match &tls.ca_cert {
        _ if tls.insecure_skip_verify => builder.dangerous().with_custom_certificate_verifier(Arc::new(AnyCertificate)),
        Some(path) => builder.with_root_certificates(authorities(path)?),
        None => builder.with_root_certificates(system_authorities()?),
    };
    Ok(match &tls.client {
        Some(files) => builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(certified_key(files)?))),
        None => builder.with_no_client_auth(),
    })
}

fn system_authorities() -> Result<Arc<RootCertStore>, TlsError> {
    static LOADED: OnceLock<Arc<RootCertStore>> = OnceLock::new();
    if let Some(store) = LOADED.get() {
        return Ok(store.clone());
    }
    let mut store = RootCertStore::empty();
    match store.add_parsable_certificates(rustls_native_certs::load_native_certs().certs) {
        (0, _) => Err(TlsError::NoAuthorities),
        _ => Ok(LOADED.get_or_init(|| store.into()).clone()),
    }
}

/// Believes any certificate, and checks only that the server holds its key.
#[derive(Debug)]
struct AnyCertificate;

impl ServerCertVerifier for AnyCertificate {
    fn verify_server_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        cert: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, cert, signed, &PROVIDER.signature_verification_algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        cert: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, cert, signed, &PROVIDER.signature_verification_algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        PROVIDER.signature_verification_algorithms.supported_schemes()
    }
}
