//! The `filter` block, and the kinds of filter that have few settings.

use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;

use super::address::is_host_name;
use super::headers::editable_name;
use super::matches::path;
use super::{AgentUse, Auth, Cors, HeaderEdits, RateLimit};
use crate::kdl::Value;
use crate::problem::Finding;
use crate::reader::Block;
use crate::unsupported::Risk;
use crate::value::{Parsed, bytes, choice, expected, flag, integer, seconds, text};

const COMPRESSIBLE: &str =
    "text/*, application/json, application/javascript, application/xml, application/wasm, *+json, *+xml";

/// A step that routes can name.
#[derive(Clone, Debug, PartialEq)]
pub struct Filter {
    pub id: Arc<str>,
    pub action: FilterAction,
}

#[derive(Clone, Debug, PartialEq)]
pub enum FilterAction {
    Agent(AgentUse),
    Auth(Auth),
    Compress(Compress),
    Cors(Cors),
    Headers {
        request: Box<HeaderEdits>,
        response: Box<HeaderEdits>,
    },
    /// The routes that name it share its buckets.
    RateLimit(RateLimit),
    Redirect(Redirect),
    /// Gives a request that lacks `header` its trace id there.
    RequestId {
        header: String,
        echo: bool,
    },
    Timeout {
        request: Option<Duration>,
        upstream: Option<Duration>,
        connect: Option<Duration>,
    },
    UrlRewrite {
        hostname: Option<String>,
        path: Option<PathEdit>,
    },
    /// One of Sentinel's that Covey lacks. A route may name it only if going without it is safe.
    Unsupported {
        name: &'static str,
        risk: Risk,
    },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Compress {
    /// In order of preference.
    pub codings: Vec<Coding>,
    pub min_size: u64,
    pub level: u32,
    /// In lower case. One may begin or end with `*`.
    pub content_types: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Coding {
    Gzip,
    Brotli,
    Zstd,
}

/// What is absent stays as the request has it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Redirect {
    pub status: StatusCode,
    pub scheme: Option<&'static str>,
    pub hostname: Option<String>,
    pub port: Option<u16>,
    pub path: Option<PathEdit>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum PathEdit {
    Whole(String),
    /// In place of the route's `path-prefix`.
    Prefix(String),
}

impl Filter {
    pub(crate) fn read(id: Arc<str>, block: &mut Block<'_>) -> Option<Self> {
        type Read = fn(&mut Block<'_>) -> Option<FilterAction>;
        let types: [(&str, Read); 13] = [
            ("agent", |block| AgentUse::read(block).map(FilterAction::Agent)),
            ("compress", |block| Some(FilterAction::Compress(Compress::read(block)))),
            ("cors", |block| Some(FilterAction::Cors(Cors::read(block)))),
            ("headers", headers),
            ("jwt", |block| Some(FilterAction::Auth(Auth::read_jwt(block)))),
            ("key-auth", |block| Some(FilterAction::Auth(Auth::read_keys(block)))),
            ("rate-limit", |block| Some(FilterAction::RateLimit(RateLimit::read_filter(block)))),
            ("redirect", redirect),
            ("request-id", request_id),
            ("timeout", timeout),
            ("url-rewrite", url_rewrite),
            ("geo", |block| unsupported(block, "geo", Risk::GuardsAccess)),
            ("log", |block| unsupported(block, "log", Risk::Safe)),
        ];
        let Some(read) = block.require("type", "\"rate-limit\"", choice(&types)) else {
            block.ignore_the_rest();
            return None;
        };
        Some(Self { id, action: read(block)? })
    }
}

impl Compress {
    fn read(block: &mut Block<'_>) -> Self {
        let split = |list: &str| Vec::from_iter(list.split(',').map(|item| item.trim().to_ascii_lowercase()));
        let names =
            [("gzip", Coding::Gzip), ("br", Coding::Brotli), ("zstd", Coding::Zstd), ("brotli", Coding::Brotli)];
        let codings = |value: &Value<'_>| -> Parsed<Vec<_>> {
            split(text(value)?).into_iter().map(|name| choice(&names)(&Value::Text(name.into()))).collect()
        };
        let codings = block.list("algorithms", codings);
        let types = block.list("content-types", |list| text(list).map(split));
        Self {
            codings: if codings.is_empty() { vec![Coding::Gzip] } else { codings.concat() },
            min_size: block.get("min-size", bytes(0..=u64::MAX)).unwrap_or(1024),
            level: block.get("level", integer(1..=9)).unwrap_or(6),
            content_types: if types.is_empty() { split(COMPRESSIBLE) } else { types.concat() },
        }
    }
}

impl Coding {
    pub fn name(self) -> &'static str {
        match self {
            Self::Gzip => "gzip",
            Self::Brotli => "br",
            Self::Zstd => "zstd",
        }
    }
}

fn headers(block: &mut Block<'_>) -> Option<FilterAction> {
    let phases = [("request", (true, false)), ("response", (false, true)), ("both", (true, true))];
    let (on_request, on_response) = block.get("phase", choice(&phases)).unwrap_or(phases[0].1);
    let edits = HeaderEdits::read(block);
    let [request, response] =
        [on_request, on_response].map(|is_on| if is_on { edits.clone().into() } else { Box::default() });
    Some(FilterAction::Headers { request, response })
}

fn redirect(block: &mut Block<'_>) -> Option<FilterAction> {
    let status = |value: &Value<'_>| match integer(301..=308)(value).map(StatusCode::from_u16) {
        Ok(Ok(status)) if !(304..=306).contains(&status.as_u16()) => Ok(status),
        _ => expected("301, 302, 303, 307 or 308"),
    };
    needs_one_of(block, "scheme|hostname|port|replace-full-path|replace-prefix-match");
    Some(FilterAction::Redirect(Redirect {
        status: block.get("status-code", status).unwrap_or(StatusCode::FOUND),
        scheme: block.get("scheme", choice(&[("http", "http"), ("https", "https")])),
        hostname: block.get("hostname", hostname),
        port: block.get("port", integer(1..=u16::MAX)),
        path: path_edit(block),
    }))
}

fn request_id(block: &mut Block<'_>) -> Option<FilterAction> {
    let header = block.get("header", editable_name).unwrap_or_else(|| "X-Request-Id".into());
    Some(FilterAction::RequestId { header, echo: block.get("echo", flag).unwrap_or(true) })
}

fn timeout(block: &mut Block<'_>) -> Option<FilterAction> {
    needs_one_of(block, "request-timeout-secs|upstream-timeout-secs|connect-timeout-secs");
    let keys = ["request-timeout-secs", "upstream-timeout-secs", "connect-timeout-secs"];
    let [request, upstream, connect] = keys.map(|key| block.get(key, seconds));
    Some(FilterAction::Timeout { request, upstream, connect })
}

fn url_rewrite(block: &mut Block<'_>) -> Option<FilterAction> {
    needs_one_of(block, "hostname|replace-full-path|replace-prefix-match");
    Some(FilterAction::UrlRewrite { hostname: block.get("hostname", hostname), path: path_edit(block) })
}

fn unsupported(block: &mut Block<'_>, name: &'static str, risk: Risk) -> Option<FilterAction> {
    block.ignore_the_rest();
    Some(FilterAction::Unsupported { name, risk })
}

fn path_edit(block: &mut Block<'_>) -> Option<PathEdit> {
    let whole = block.get("replace-full-path", path).map(PathEdit::Whole);
    let or_empty = |value: &Value<'_>| if *value == Value::Text("".into()) { Ok("/".into()) } else { path(value) };
    let prefix = block.get("replace-prefix-match", or_empty).map(PathEdit::Prefix);
    if whole.is_some() && prefix.is_some() {
        block.reject("replace-prefix-match", "the whole path is replaced already", "keep one of the two");
    }
    whole.or(prefix)
}

fn hostname(value: &Value<'_>) -> Parsed<String> {
    let name = text(value).ok().filter(|name| is_host_name(name));
    name.map_or_else(|| expected("a host name, without a scheme or a port"), |name| Ok(name.into()))
}

fn needs_one_of(block: &Block<'_>, keys: &'static str) {
    if !block.has(keys) {
        let hint = format!("give one of {}", keys.replace('|', ", "));
        block.report(Finding::error(block.span(), format!("{} changes nothing", block.title())).hint(hint));
    }
}
