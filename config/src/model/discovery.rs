//! An upstream's `discovery` block.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use super::address::{address, is_host_name, server_url};
use super::{Address, UpstreamTls};
use crate::kdl::Value;
use crate::problem::Finding;
use crate::reader::Block;
use crate::secret::{Secret, secret};
use crate::unsupported::Risk;
use crate::value::{Parsed, choice, expected, file, flag, integer, scalar_text, seconds, text};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Discovery {
    pub source: Source,
    /// Between lookups. A source that tells of changes by itself has to show this often that it is still there.
    pub refresh: Duration,
    pub timeout: Duration,
    /// Whether an answer without any target leaves the last ones in use.
    pub keeps_on_empty: bool,
    pub family: Option<IpFamily>,
    /// For each target.
    pub max_requests: Option<u32>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Source {
    Dns(Dns),
    Consul(Consul),
    Kubernetes(Kubernetes),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Dns {
    pub name: String,
    /// Absent for SRV records, which bring their own.
    pub port: Option<u16>,
    pub nameserver: Option<SocketAddr>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Consul {
    pub agent: Address,
    pub tls: Option<UpstreamTls>,
    pub service: String,
    pub datacenter: Option<String>,
    /// An instance must have all of them.
    pub tags: Vec<String>,
    pub only_passing: bool,
    pub token: Option<Secret>,
    pub token_file: Option<PathBuf>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Kubernetes {
    pub namespace: String,
    pub service: String,
    pub port_name: Option<String>,
    pub credentials: Credentials,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Credentials {
    /// The folder with a pod's `token` and `ca.crt`.
    ServiceAccount(PathBuf),
    Kubeconfig {
        path: PathBuf,
        context: Option<String>,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IpFamily {
    V4,
    V6,
}

impl IpFamily {
    pub fn of(ip: IpAddr) -> Self {
        if ip.is_ipv4() { Self::V4 } else { Self::V6 }
    }
}

impl Source {
    /// As the config names it.
    pub fn kind(&self) -> &'static str {
        match self {
            Self::Dns(Dns { port: Some(_), .. }) => "dns",
            Self::Dns(_) => "dns-srv",
            Self::Consul(_) => "consul",
            Self::Kubernetes(_) => "kubernetes",
        }
    }
}

impl Discovery {
    /// Gives the addresses that the block lists itself, or else where to look.
    pub(super) fn read(block: &mut Block<'_>) -> (Vec<Address>, Option<Self>) {
        let kinds = ["static", "dns", "dns-srv", "consul", "kubernetes", "file"].map(|kind| (kind, kind));
        let source = match block.argument(choice(&kinds)) {
            Some("static") => return (backends(block), None),
            Some("dns") => Dns::read(block, false).map(Source::Dns),
            Some("dns-srv") => Dns::read(block, true).map(Source::Dns),
            Some("consul") => Consul::read(block).map(Source::Consul),
            Some("kubernetes") => Kubernetes::read(block).map(Source::Kubernetes),
            other => {
                if other.is_some() {
                    let advice = "without a `target`, this upstream answers 503";
                    block.report(Risk::Safe.finding(block.span(), "discovery by file", advice));
                } else if block.node().arguments.is_empty() {
                    let hint = "write `discovery \"dns\" { … }`";
                    block.report(Finding::error(block.span(), "`discovery` has no kind").hint(hint));
                }
                block.ignore_the_rest();
                return (Vec::new(), None);
            }
        };
        let is_dns = matches!(source, Some(Source::Dns(_)));
        let refresh =
            block.get("refresh-interval", seconds).unwrap_or(Duration::from_secs(if is_dns { 30 } else { 10 }));
        let timeout = block.get("timeout-secs", seconds).unwrap_or(Duration::from_secs(10));
        let keeps_on_empty = block.get("on-empty", choice(&[("keep", true), ("clear", false)])).unwrap_or(is_dns);
        let family = block.get("ip-family", choice(&[("ipv4", IpFamily::V4), ("ipv6", IpFamily::V6)]));
        let max_requests = block.get("max-requests", integer(1..=10_000_000));
        (Vec::new(), source.map(|source| Self { source, refresh, timeout, keeps_on_empty, family, max_requests }))
    }
}

fn backends(block: &mut Block<'_>) -> Vec<Address> {
    block.skip("refresh-interval");
    match block.has("backends") {
        true => block.list("backends", address),
        false => block.require("backends", "\"10.0.0.1:8080\"", address).into_iter().collect(),
    }
}

impl Dns {
    fn read(block: &mut Block<'_>, is_srv: bool) -> Option<Self> {
        let name = |value: &Value<'_>| match text(value) {
            Ok(name) if is_host_name(name.strip_suffix('.').unwrap_or(name)) && name.parse::<IpAddr>().is_err() => {
                Ok(name.to_ascii_lowercase())
            }
            _ => expected("a DNS name, without a scheme or a port"),
        };
        let nameserver = block.get("nameserver", |value| {
            let text = text(value).unwrap_or_default();
            let address = text.parse().or_else(|_| text.parse().map(|ip| SocketAddr::new(ip, 53)));
            address.or_else(|_| expected("an IP address and a port, such as \"10.0.0.2:53\""))
        });
        if is_srv {
            let name = block.require("service|hostname", "\"_http._tcp.app.internal\"", name)?;
            return Some(Self { name, port: None, nameserver });
        }
        let name = block.require("hostname", "\"app.internal\"", name);
        let port = block.require("port", "8080", integer(1..=u16::MAX));
        Some(Self { name: name?, port: Some(port?), nameserver })
    }
}

impl Consul {
    fn read(block: &mut Block<'_>) -> Option<Self> {
        let agent = block.require("address", "\"http://127.0.0.1:8500\"", server_url);
        let (service, tls) = (block.require("service", "\"app\"", label), block.block("tls", UpstreamTls::read));
        let (token, token_file) = (block.get("token", secret), block.get("token-file", file));
        let (datacenter, tags) = (block.get("datacenter", label), block.list("tag", scalar_text));
        let only_passing = block.get("only-passing", flag).unwrap_or(true);
        if token.is_some() && token_file.is_some() {
            block.reject("token-file", "`token` and `token-file` are both given", "remove one");
        }
        let (agent, is_secure) = agent?;
        if tls.is_some() && !is_secure {
            block.reject("tls", "`tls` is given, and the address is not https", "begin the address with `https://`");
        }
        let tls = is_secure.then(|| tls.unwrap_or_default());
        Some(Self { agent, tls, service: service?, datacenter, tags, only_passing, token, token_file })
    }
}

impl Kubernetes {
    fn read(block: &mut Block<'_>) -> Option<Self> {
        let namespace = block.require("namespace", "\"default\"", label);
        let service = block.require("service", "\"app\"", label);
        let port_name = block.get("port-name", label);
        let account = block.get("service-account-dir", file);
        let context = block.get("context", scalar_text);
        let credentials = match block.get("kubeconfig", file) {
            Some(path) => {
                if account.is_some() {
                    block.reject("service-account-dir", "this is not used with `kubeconfig`", "remove one");
                }
                Credentials::Kubeconfig { path, context }
            }
            None => {
                if context.is_some() && !block.has("kubeconfig") {
                    block.reject("context", "there is no kubeconfig to choose a context from", "add `kubeconfig`");
                }
                Credentials::ServiceAccount(account.unwrap_or("/var/run/secrets/kubernetes.io/serviceaccount".into()))
            }
        };
        Some(Self { namespace: namespace?, service: service?, port_name, credentials })
    }
}

/// Such a name needs no escaping in a URL or a label selector.
fn label(value: &Value<'_>) -> Parsed<String> {
    let name = scalar_text(value).ok().filter(|name| is_host_name(name));
    name.map_or_else(|| expected("a name of letters, digits, `-`, `_` and `.`"), Ok)
}
