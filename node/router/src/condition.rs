//! The tests that rules are made of.

use std::fmt;

use covey_config::{Expression, HostPattern, KongHeader, KongHeaderValue, KongHost, KongHostName, NamedValue, Pattern};
use http::Method;

use crate::expression;
use crate::request::{Facts, query_values};

/// Where one holds a list, its items are alternatives. Paths are in canonical form.
#[derive(Clone, Debug, PartialEq)]
pub enum Condition {
    Path(Box<[u8]>),
    PathPrefix(Box<[u8]>),
    PathRegex(Pattern),
    Hosts(Box<[Host]>),
    HostRegex(Pattern),
    Methods(Box<[Method]>),
    Header(Box<NamedValue>),
    Query(Box<NamedValue>),
    KongHeader(Box<KongHeader>),
    /// Holds on any connection without TLS.
    Snis(Box<[Host]>),
    Expression(Box<Expression>),
    WithoutTls,
    /// Kong matches no other paths.
    PathIsUtf8,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Host {
    pub(crate) form: HostForm,
    /// What is compared, with the dot that borders on a wildcard.
    pub(crate) text: Box<[u8]>,
    pub(crate) port: Option<u16>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum HostForm {
    Exact,
    OneLabelBefore,
    AnythingBefore,
    AnythingAfter,
}

impl Condition {
    pub(crate) fn holds(&self, facts: &Facts<'_>) -> bool {
        let (request, path) = (facts.request, &*facts.path);
        let has_value =
            |wanted: &NamedValue, sent: &[u8]| wanted.value.as_ref().is_none_or(|value| value.as_bytes() == sent);
        match self {
            Self::Path(exact) => **exact == *path,
            Self::PathPrefix(prefix) => path.starts_with(prefix),
            Self::PathRegex(pattern) => pattern.regex().is_match(path),
            Self::Hosts(hosts) => {
                hosts.iter().any(|host| host.names(&facts.host) && host.port.is_none_or(|port| port == facts.port()))
            }
            Self::HostRegex(pattern) => pattern.regex().is_match(&facts.host),
            Self::Methods(methods) => methods.contains(request.method),
            Self::Header(wanted) => facts
                .header_values(|name| name.eq_ignore_ascii_case(wanted.name.as_bytes()))
                .any(|sent| has_value(wanted, sent)),
            Self::Query(wanted) => query_values(request.query, &wanted.name).any(|sent| has_value(wanted, &sent)),
            Self::KongHeader(header) => facts.kong_header_values(&header.name).any(|sent| {
                header.values.iter().any(|value| match value {
                    KongHeaderValue::Exact(value) => sent.eq_ignore_ascii_case(value.as_bytes()),
                    KongHeaderValue::Regex(pattern) => pattern.regex().is_match(sent),
                })
            }),
            Self::Snis(names) => {
                !request.connection.is_tls
                    || request.connection.sni.is_some_and(|sni| names.iter().any(|name| name.names(sni.as_bytes())))
            }
            Self::Expression(expression) => expression::holds(&expression.root, facts),
            Self::WithoutTls => !request.connection.is_tls,
            Self::PathIsUtf8 => path.is_ascii() || str::from_utf8(path).is_ok(),
        }
    }

    /// Whether it looks at more than the method, the host and the path.
    pub(crate) fn is_dynamic(&self) -> bool {
        match self {
            Self::Path(_)
            | Self::PathPrefix(_)
            | Self::PathRegex(_)
            | Self::PathIsUtf8
            | Self::HostRegex(_)
            | Self::Methods(_) => false,
            Self::Hosts(hosts) => hosts.iter().any(|host| host.port.is_some()),
            Self::Expression(expression) => expression::is_dynamic(&expression.root),
            Self::Header(_) | Self::Query(_) | Self::KongHeader(_) | Self::Snis(_) | Self::WithoutTls => true,
        }
    }
}

impl Host {
    pub(crate) fn names(&self, name: &[u8]) -> bool {
        match self.form {
            HostForm::Exact => *self.text == *name,
            HostForm::OneLabelBefore => {
                name.strip_suffix(&*self.text).is_some_and(|label| !label.is_empty() && !label.contains(&b'.'))
            }
            HostForm::AnythingBefore => name.ends_with(&self.text),
            HostForm::AnythingAfter => name.starts_with(&self.text),
        }
    }
}

impl From<&HostPattern> for Host {
    fn from(pattern: &HostPattern) -> Self {
        match pattern {
            HostPattern::Exact(name) => Self { form: HostForm::Exact, text: name.as_bytes().into(), port: None },
            HostPattern::SubdomainOf(parent) => {
                Self { form: HostForm::OneLabelBefore, text: [b".", parent.as_bytes()].concat().into(), port: None }
            }
        }
    }
}

impl From<&KongHost> for Host {
    fn from(host: &KongHost) -> Self {
        let (form, text) = match &host.name {
            KongHostName::Exact(name) => (HostForm::Exact, name),
            KongHostName::Suffix(suffix) => (HostForm::AnythingBefore, suffix),
            KongHostName::Prefix(prefix) => (HostForm::AnythingAfter, prefix),
        };
        Self { form, text: text.as_bytes().into(), port: host.port }
    }
}

/// Much as it would be written in a config.
impl fmt::Display for Condition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fn list<T: ToString>(f: &mut fmt::Formatter<'_>, key: &str, items: impl IntoIterator<Item = T>) -> fmt::Result {
            f.write_str(key)?;
            items.into_iter().try_for_each(|item| write!(f, " {}", covey_config::quote(&item.to_string())))
        }
        let text = String::from_utf8_lossy;
        match self {
            Self::Path(path) => list(f, "path", [text(path)]),
            Self::PathPrefix(prefix) => list(f, "path-prefix", [text(prefix)]),
            Self::PathRegex(pattern) => list(f, "path-regex", [pattern.as_str()]),
            Self::Hosts(hosts) => list(f, "host", hosts),
            Self::HostRegex(pattern) => list(f, "host-regex", [pattern.as_str().trim_start_matches("(?i)")]),
            Self::Methods(methods) => list(f, "method", methods),
            Self::Header(header) => list(f, "header", [&header.name].into_iter().chain(&header.value)),
            Self::Query(parameter) => list(f, "query-param", [&parameter.name].into_iter().chain(&parameter.value)),
            Self::KongHeader(header) => {
                list(f, &format!("header \"{}\"", header.name.replace('_', "-")), &header.values)
            }
            Self::Snis(names) => list(f, "sni", names),
            Self::Expression(expression) => list(f, "expression", [&expression.source]),
            Self::WithoutTls => list(f, "protocol", ["http"]),
            Self::PathIsUtf8 => f.write_str("utf-8 path"),
        }
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = String::from_utf8_lossy(&self.text);
        match self.form {
            HostForm::Exact => write!(f, "{text}"),
            HostForm::OneLabelBefore | HostForm::AnythingBefore => write!(f, "*{text}"),
            HostForm::AnythingAfter => write!(f, "{text}*"),
        }?;
        self.port.map_or(Ok(()), |port| write!(f, ":{port}"))
    }
}
