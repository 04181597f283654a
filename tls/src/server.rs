//! A listener's side of TLS.

use std::collections::HashMap;
use std::sync::Arc;

use covey_config::{HostPattern, ListenerTls, NamedKeyPair, TlsVersion};
use rustls::crypto::CryptoProvider;
use rustls::server::{ClientHello, NoServerSessionStorage, ResolvesServerCert, WebPkiClientVerifier};
use rustls::sign::CertifiedKey;
use rustls::{ServerConfig, version};
use x509_parser::extensions::GeneralName;

use crate::files::{authorities, bad_file, certified_key};
use crate::{PROVIDER, Renewable, TlsError};

pub fn for_listener(id: &str, tls: &ListenerTls) -> Result<Arc<Renewable<ServerConfig>>, TlsError> {
    let pairs = tls.by_name.iter().map(|named| &named.files).chain([&tls.default]);
    let files = pairs.flat_map(|pair| [&pair.cert, &pair.key]).chain(&tls.client_ca).cloned().collect();
    let tls = tls.clone();
    Renewable::new(format!("listener {id:?}"), files, move || server_config(&tls))
}

fn server_config(tls: &ListenerTls) -> Result<ServerConfig, TlsError> {
    let mut provider = CryptoProvider::clone(&PROVIDER);
    if !tls.cipher_suites.is_empty() {
        let find = |number: &u16| PROVIDER.cipher_suites.iter().find(|suite| u16::from(suite.suite()) == *number);
        provider.cipher_suites = tls.cipher_suites.iter().filter_map(find).copied().collect();
    }
    provider.kx_groups.retain(|group| tls.curves.is_empty() || tls.curves.contains(&group.name().into()));
    let all = [(TlsVersion::V1_3, &version::TLS13), (TlsVersion::V1_2, &version::TLS12)];
    let has_suite = |version| provider.cipher_suites.iter().any(|suite| suite.version() == version);
    let allowed = all.into_iter().filter(|(ours, theirs)| tls.versions.contains(ours) && has_suite(*theirs));
    let versions: Vec<_> = allowed.map(|(_, theirs)| theirs).collect();

    let builder = ServerConfig::builder_with_provider(provider.into()).with_protocol_versions(&versions)?;
    let builder = match &tls.client_ca {
        None => builder.with_no_client_auth(),
        Some(path) => {
            let verifier = WebPkiClientVerifier::builder_with_provider(authorities(path)?.into(), PROVIDER.clone());
            builder.with_client_cert_verifier(verifier.build().map_err(|error| bad_file(path, error))?)
        }
    };
    let mut config = builder.with_cert_resolver(Arc::new(Certificates::load(tls)?));
    config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into(), b"http/1.0".into()];
    config.ignore_client_order = !tls.cipher_suites.is_empty();
    if tls.session_resumption {
        config.ticketer = rustls::crypto::aws_lc_rs::Ticketer::new()?;
    } else {
        config.session_storage = Arc::new(NoServerSessionStorage {});
        config.send_tls13_tickets = 0;
    }
    Ok(config)
}

#[derive(Debug)]
struct Certificates {
    default: Arc<CertifiedKey>,
    /// By exact name, or by `*.` and a parent's name. The first block to claim a name keeps it.
    by_name: HashMap<String, Arc<CertifiedKey>>,
}

impl Certificates {
    fn load(tls: &ListenerTls) -> Result<Self, TlsError> {
        let mut by_name = HashMap::new();
        for named in &tls.by_name {
            let key = Arc::new(certified_key(&named.files)?);
            for name in names(named, &key)? {
                by_name.entry(name).or_insert_with(|| key.clone());
            }
        }
        Ok(Self { default: certified_key(&tls.default)?.into(), by_name })
    }
}

impl ResolvesServerCert for Certificates {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let find =
            |name: &str| self.by_name.get(name).or_else(|| self.by_name.get(&format!("*.{}", name.split_once('.')?.1)));
        Some(hello.server_name().and_then(find).unwrap_or(&self.default).clone())
    }
}

fn names(named: &NamedKeyPair, key: &CertifiedKey) -> Result<Vec<String>, TlsError> {
    let configured = named.hostnames.iter().map(|pattern| match pattern {
        HostPattern::Exact(name) => name.clone(),
        HostPattern::SubdomainOf(parent) => format!("*.{parent}"),
    });
    let in_certificate = || {
        let (_, certificate) = x509_parser::parse_x509_certificate(key.cert.first()?).ok()?;
        let names = certificate.subject_alternative_name().ok()??.value.general_names.iter();
        let dns_name = |name: &GeneralName<'_>| {
            if let GeneralName::DNSName(name) = name { Some(name.to_ascii_lowercase()) } else { None }
        };
        Some(names.filter_map(dns_name).collect::<Vec<_>>()).filter(|names| !names.is_empty())
    };
    match named.hostnames.is_empty() {
        true => {
            in_certificate().ok_or_else(|| bad_file(&named.files.cert, "it names no host; list them with `hostnames`"))
        }
        false => Ok(configured.collect()),
    }
}
