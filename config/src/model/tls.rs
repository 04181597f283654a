//! The `tls` blocks of listeners and of upstreams.

use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::path::PathBuf;

use super::HostPattern;
use super::address::is_host_name;
use super::matches::host_pattern;
use crate::kdl::Value;
use crate::problem::Finding;
use crate::reader::Block;
use crate::unsupported::Risk;
use crate::value::{Parsed, choice, expected, file, flag, text};

/// Each suite's registered name, other common name, number and version.
const CIPHER_SUITES: [(&str, &str, u16, TlsVersion); 9] = {
    use TlsVersion::{V1_2, V1_3};
    [
        ("TLS_AES_128_GCM_SHA256", "TLS13_AES_128_GCM_SHA256", 0x1301, V1_3),
        ("TLS_AES_256_GCM_SHA384", "TLS13_AES_256_GCM_SHA384", 0x1302, V1_3),
        ("TLS_CHACHA20_POLY1305_SHA256", "TLS13_CHACHA20_POLY1305_SHA256", 0x1303, V1_3),
        ("TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256", "ECDHE-ECDSA-AES128-GCM-SHA256", 0xc02b, V1_2),
        ("TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384", "ECDHE-ECDSA-AES256-GCM-SHA384", 0xc02c, V1_2),
        ("TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256", "ECDHE-ECDSA-CHACHA20-POLY1305", 0xcca9, V1_2),
        ("TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256", "ECDHE-RSA-AES128-GCM-SHA256", 0xc02f, V1_2),
        ("TLS_ECDHE_RSA_WITH_AES_256_GCM_SHA384", "ECDHE-RSA-AES256-GCM-SHA384", 0xc030, V1_2),
        ("TLS_ECDHE_RSA_WITH_CHACHA20_POLY1305_SHA256", "ECDHE-RSA-CHACHA20-POLY1305", 0xcca8, V1_2),
    ]
};

/// The names of the groups for key exchange, and their registered numbers.
const CURVES: [(&str, u16); 7] = [
    ("X25519MLKEM768", 4588),
    ("X25519", 29),
    ("P-256", 23),
    ("P-384", 24),
    ("secp256r1", 23),
    ("prime256v1", 23),
    ("secp384r1", 24),
];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ListenerTls {
    /// For clients that ask for no name in `by_name`.
    pub default: KeyPair,
    pub by_name: Vec<NamedKeyPair>,
    pub versions: RangeInclusive<TlsVersion>,
    /// By their registered numbers. Empty allows all.
    pub cipher_suites: Vec<u16>,
    /// Likewise, for key exchange.
    pub curves: Vec<u16>,
    /// Clients must show a certificate issued by an authority in this file.
    pub client_ca: Option<PathBuf>,
    pub session_resumption: bool,
}

/// PEM files: a certificate with its chain, and its private key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KeyPair {
    pub cert: PathBuf,
    pub key: PathBuf,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NamedKeyPair {
    pub files: KeyPair,
    /// Empty means the names in the certificate.
    pub hostnames: Vec<HostPattern>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum TlsVersion {
    V1_2,
    V1_3,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct UpstreamTls {
    /// The name to ask for and to check. Absent means the target's own host.
    pub sni: Option<String>,
    /// Absent means the system's authorities.
    pub ca_cert: Option<PathBuf>,
    pub client: Option<KeyPair>,
    pub insecure_skip_verify: bool,
}

impl ListenerTls {
    pub(crate) fn read(block: &mut Block<'_>) -> Self {
        let default = KeyPair::read(block);
        let named = |sni: &mut Block<'_>| NamedKeyPair {
            files: KeyPair::read(sni),
            hostnames: sni.list("hostnames|priority-hostnames", host_pattern),
        };
        let mut by_name = block.blocks("sni", named);
        by_name.extend(block.blocks("additional-certs", |list| list.blocks("sni-cert", named)).concat());
        block.always("allow-sni-overlaps");
        block.lacks(Risk::Safe, &["ocsp-stapling", "sni-certs"]);
        let min = block.get("min-version", version).unwrap_or(TlsVersion::V1_2);
        let versions = min..=block.get("max-version", version).unwrap_or(TlsVersion::V1_3);
        let suites = match block.is_block("cipher-suites") {
            true => block.block("cipher-suites", |items| items.list("-", cipher_suite)).unwrap_or_default(),
            false => block.list("cipher-suite|cipher-suites", cipher_suite),
        };
        if versions.is_empty() {
            block.reject("max-version", "`max-version` is below `min-version`", "swap them, or remove one");
        } else if !suites.is_empty() && !suites.iter().any(|(_, version)| versions.contains(version)) {
            let hint = "list a suite of a version from `min-version` to `max-version`";
            block.reject("cipher-suite|cipher-suites", "none of these suites is of an allowed TLS version", hint);
        }
        Self {
            default,
            by_name,
            versions,
            cipher_suites: suites.into_iter().map(|(number, _)| number).collect(),
            curves: block.list("curves", choice(&CURVES)),
            client_ca: client_ca(block),
            session_resumption: block.get("session-resumption", flag).unwrap_or(true),
        }
    }
}

impl UpstreamTls {
    pub(crate) fn read(block: &mut Block<'_>) -> Self {
        let sni = block.get("sni", server_name);
        let ca_cert = block.get("ca-cert", file);
        let client = block.get("client-cert", file).zip(block.get("client-key", file));
        if block.has("client-cert") != block.has("client-key") {
            let message = "`client-cert` and `client-key` go together";
            block.report(Finding::error(block.span(), message).hint("add the other one"));
        }
        let insecure_skip_verify =
            block.switch("insecure-skip-verify|tls-insecure") | (block.get("verify", flag) == Some(false));
        if insecure_skip_verify {
            let message = "insecure-skip-verify lets anyone on the way pose as this upstream";
            block.warn(
                "insecure-skip-verify|tls-insecure|verify",
                message,
                "name its authority with `ca-cert` instead",
            );
        }
        Self { sni, ca_cert, client: client.map(|(cert, key)| KeyPair { cert, key }), insecure_skip_verify }
    }
}

impl KeyPair {
    fn read(block: &mut Block<'_>) -> Self {
        block.lacks_with(
            Risk::Safe,
            "acme",
            "have an ACME client write `cert-file` and `key-file`; renewals are picked up",
        );
        Self {
            cert: block.require("cert-file", "\"/etc/covey/site.crt\"", file).unwrap_or_default(),
            key: block.require("key-file", "\"/etc/covey/site.key\"", file).unwrap_or_default(),
        }
    }
}

fn client_ca(block: &mut Block<'_>) -> Option<PathBuf> {
    if block.get("client-auth", flag) == Some(true) {
        return block.require("ca-file", "\"/etc/covey/clients-ca.crt\"", file);
    }
    if block.get("ca-file", file).is_some() {
        block.warn("ca-file", "clients are not asked for a certificate", "add `client-auth #true`, or remove this");
    }
    None
}

fn version(value: &Value<'_>) -> Parsed<TlsVersion> {
    let written = text(value).map_or_else(|_| value.to_string(), str::to_ascii_lowercase);
    match written.trim_start_matches("tls").trim_start_matches(['v', ' ']) {
        "1.2" => Ok(TlsVersion::V1_2),
        "1.3" => Ok(TlsVersion::V1_3),
        _ => expected("\"1.2\" or \"1.3\""),
    }
}

fn cipher_suite(value: &Value<'_>) -> Parsed<(u16, TlsVersion)> {
    let registered = CIPHER_SUITES.map(|(name, _, number, version)| (name, (number, version)));
    let other = CIPHER_SUITES.map(|(_, name, number, version)| (name, (number, version)));
    choice(&other)(value).or_else(|_| choice(&registered)(value))
}

fn server_name(value: &Value<'_>) -> Parsed<String> {
    match text(value) {
        Ok(name) if is_host_name(name) || name.parse::<IpAddr>().is_ok() => Ok(name.to_ascii_lowercase()),
        _ => expected("a host name with no scheme or port"),
    }
}
