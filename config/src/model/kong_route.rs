//! A route's `kong` block. Its keys are Kong's own, so the import reads a Kong file's routes with the same code.

use std::fmt;

use http::{Method, StatusCode};

use super::address::{is_host, is_host_name};
use super::headers::header_name;
use super::matches::{check_combinations, method, path};
use crate::kdl::Value;
use crate::problem::Finding;
use crate::reader::Block;
use crate::value::{Parsed, choice, expected, flag, integer, scalar_text, text};
use crate::{Expression, Pattern};

/// Different fields must all hold, and the values of one field are alternatives.
#[derive(Clone, Debug, PartialEq)]
pub struct KongRoute {
    pub hosts: Vec<KongHost>,
    pub paths: Vec<KongPath>,
    pub methods: Vec<Method>,
    pub headers: Vec<KongHeader>,
    pub snis: Vec<KongHost>,
    pub regex_priority: i32,
    /// Takes the place of all the above, and ranks above routes without one.
    pub expression: Option<Expression>,
    /// Among expressions.
    pub priority: u64,
    pub allows_http: bool,
    pub allows_https: bool,
    /// The answer to plain HTTP where that is not allowed: 426, or a redirect.
    pub https_redirect_status: StatusCode,
    pub strip_path: bool,
    pub preserve_host: bool,
    /// Goes in front of the forwarded path.
    pub service_path: String,
}

/// In lower case.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KongHost {
    pub name: KongHostName,
    pub port: Option<u16>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum KongHostName {
    Exact(String),
    /// `*.example.com`, kept as `.example.com`. It covers any depth.
    Suffix(String),
    /// `example.*`, kept as `example.`
    Prefix(String),
}

#[derive(Clone, Debug, PartialEq)]
pub enum KongPath {
    Prefix(String),
    /// With `^` in front of what was written.
    Regex(Pattern),
}

#[derive(Clone, Debug, PartialEq)]
pub struct KongHeader {
    /// In lower case, with `_` for `-`.
    pub name: String,
    pub values: Vec<KongHeaderValue>,
}

/// Letter case does not matter to either.
#[derive(Clone, Debug, PartialEq)]
pub enum KongHeaderValue {
    Exact(String),
    /// With `(?i)` in front of what was written.
    Regex(Pattern),
}

/// One of Kong's protocols, of a route or of a service.
#[derive(Clone, Copy)]
pub(crate) struct KongProtocol {
    pub tls: bool,
    pub grpc: bool,
}

impl KongProtocol {
    pub const HTTP: Self = Self { tls: false, grpc: false };

    pub fn read(value: &Value<'_>) -> Parsed<Self> {
        let names = [("http", false), ("https", true), ("grpc", false), ("grpcs", true), ("ws", false), ("wss", true)];
        choice(&names.map(|(name, tls)| (name, Self { tls, grpc: name.starts_with("grpc") })))(value)
    }
}

impl KongRoute {
    pub(crate) fn read(block: &mut Block<'_>) -> Self {
        let protocols = block.list("protocols", KongProtocol::read);
        let allows = |tls| protocols.is_empty() || protocols.iter().any(|protocol| protocol.tls == tls);
        let is_grpc = protocols.iter().any(|protocol| protocol.grpc);
        let headers = block.block("headers", |names| names.lists(header, header_value)).unwrap_or_default();
        let route = Self {
            hosts: block.list("hosts|host", host),
            paths: block.list("paths|path", kong_path),
            methods: block.list("methods|method", method),
            headers: headers.into_iter().map(|(name, values)| KongHeader { name, values }).collect(),
            snis: block.list("snis", host),
            regex_priority: block.get("regex-priority", integer(i32::MIN..=i32::MAX)).unwrap_or(0),
            expression: block.get("expression", Expression::read),
            priority: block.get("priority", integer(0..=(1 << 46) - 1)).unwrap_or(0),
            allows_http: allows(false),
            allows_https: allows(true),
            https_redirect_status: block
                .get("https-redirect-status-code", redirect_status)
                .unwrap_or(StatusCode::UPGRADE_REQUIRED),
            strip_path: block.get("strip-path", flag).unwrap_or(!is_grpc),
            preserve_host: block.get("preserve-host", flag).unwrap_or(false),
            service_path: block.get("service-path", path).unwrap_or_else(|| "/".into()),
        };
        route.check(block);
        route
    }

    fn check(&self, block: &Block<'_>) {
        let classic =
            ["hosts|host", "paths|path", "methods|method", "headers", "snis"].into_iter().find(|key| block.has(key));
        match (block.has("expression"), classic) {
            (true, Some(key)) => block.reject(
                key,
                "a route with an `expression` has no other conditions",
                "move this into the expression",
            ),
            (true, None) if self.regex_priority != 0 => {
                block.reject("regex-priority", "this is not for expressions", "use `priority`")
            }
            (false, Some(_)) if self.priority != 0 => {
                block.reject("priority", "this is only for expressions", "use `regex-priority`")
            }
            (false, None) => {
                let hint = "add `paths`, `hosts`, `methods`, `headers`, `snis` or `expression`";
                block.report(Finding::error(block.span(), "a Kong route needs a condition").hint(hint));
            }
            _ => {}
        }
        check_combinations(block, self.hosts.len(), self.paths.len());
    }
}

fn host(value: &Value<'_>) -> Parsed<KongHost> {
    let written = text(value).unwrap_or_default().to_ascii_lowercase();
    let (name, port) = match written.rsplit_once(':') {
        Some((name, port)) if !written.ends_with(']') => (name, port.parse().map(Some)),
        _ => (&*written, Ok(None)),
    };
    let name = name.strip_suffix('.').unwrap_or(name);
    let name = match (name.strip_prefix("*."), name.strip_suffix(".*")) {
        (Some(rest), _) if is_host_name(rest) => Some(KongHostName::Suffix(format!(".{rest}"))),
        (_, Some(rest)) if is_host_name(rest) => Some(KongHostName::Prefix(format!("{rest}."))),
        _ => is_host(name).then(|| KongHostName::Exact(name.into())),
    };
    let host = name.zip(port.ok()).map(|(name, port)| KongHost { name, port });
    host.map_or_else(|| expected("a host with an optional port, and at most one `*` as its first or last label"), Ok)
}

fn kong_path(value: &Value<'_>) -> Parsed<KongPath> {
    match text(value).unwrap_or_default().strip_prefix('~') {
        Some(pattern) => Pattern::new(&format!("^{pattern}")).map(KongPath::Regex),
        None => path(value).map(KongPath::Prefix),
    }
}

fn header(value: &Value<'_>) -> Parsed<String> {
    match header_name(value)?.to_ascii_lowercase().replace('-', "_") {
        name if name == "host" => expected("another header; hosts are matched by `hosts`"),
        name => Ok(name),
    }
}

fn header_value(value: &Value<'_>) -> Parsed<KongHeaderValue> {
    let written = scalar_text(value)?;
    match written.strip_prefix("~*") {
        Some(pattern) => Pattern::new(&format!("(?i){pattern}")).map(KongHeaderValue::Regex),
        None => Ok(KongHeaderValue::Exact(written)),
    }
}

fn redirect_status(value: &Value<'_>) -> Parsed<StatusCode> {
    let code = integer(301..=426)(value).ok().filter(|code| matches!(code, 301 | 302 | 307 | 308 | 426));
    code.and_then(|code| StatusCode::from_u16(code).ok()).map_or_else(|| expected("426, 301, 302, 307 or 308"), Ok)
}

impl fmt::Display for KongHost {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.name {
            KongHostName::Exact(name) => f.write_str(name),
            KongHostName::Suffix(suffix) => write!(f, "*{suffix}"),
            KongHostName::Prefix(prefix) => write!(f, "{prefix}*"),
        }?;
        self.port.map_or(Ok(()), |port| write!(f, ":{port}"))
    }
}

impl fmt::Display for KongPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Prefix(prefix) => f.write_str(prefix),
            Self::Regex(pattern) => write!(f, "~{}", &pattern.as_str()["^".len()..]),
        }
    }
}

impl fmt::Display for KongHeaderValue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Exact(value) => f.write_str(value),
            Self::Regex(pattern) => write!(f, "~*{}", &pattern.as_str()["(?i)".len()..]),
        }
    }
}
