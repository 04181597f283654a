//! Who may ask what of the admin API, and the log of those who change something.

use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use aws_lc_rs::hmac;
use axum::Extension;
use axum::extract::{Request, State};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, Method, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use tokio::task::block_in_place;

use super::Refusal;
use crate::cli::Run;
use crate::{api, secret_file};

const MIN_TOKEN_LENGTH: usize = 16;
/// A client's own word for who it is.
pub const USER_HEADER: &str = "x-covey-user";

pub(super) struct Access {
    /// Read for each request, so that a token can change without a restart.
    token_file: Option<PathBuf>,
    read_token_file: Option<PathBuf>,
    hosts: Vec<String>,
}

/// For the history.
#[derive(Clone)]
pub(super) struct Author(pub String);

impl Access {
    pub fn new(options: &Run) -> Result<Self> {
        let token_file = options.admin_token_file.clone();
        let read_token_file = options.admin_read_token_file.clone();
        for path in token_file.iter().chain(&read_token_file) {
            tokens(path)?;
            secret_file::warn_if_exposed(path);
        }
        Ok(Self { token_file, read_token_file, hosts: options.admin_host.clone() })
    }

    fn check(&self, request: &Request) -> Result<(), Refusal> {
        if let Some(why) = self.foreign_part(request.headers()) {
            return Err(Refusal::new(StatusCode::FORBIDDEN, "forbidden", why));
        }
        let path = request.uri().path();
        let authorization = request.headers().get(header::AUTHORIZATION);
        let given = authorization
            .and_then(|value| value.to_str().ok()?.split_once(' '))
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
        let is_in = |file: &Option<PathBuf>| {
            file.as_ref().zip(given).is_some_and(|(file, (_, token))| holds(file, token.trim()))
        };
        if self.token_file.is_none() || is_public(path) || is_in(&self.token_file) {
            return Ok(());
        }
        match is_in(&self.read_token_file) {
            true if is_harmless(request) => Ok(()),
            true => Err(Refusal::new(StatusCode::FORBIDDEN, "forbidden", "this token may only read, and no secrets")),
            false => Err(Refusal::new(
                StatusCode::UNAUTHORIZED,
                "unauthorized",
                "the admin API needs a valid token; give --token-file",
            )),
        }
    }

    /// Keeps web pages from driving the API through an operator's browser.
    fn foreign_part(&self, headers: &HeaderMap) -> Option<&'static str> {
        let host = headers.get(header::HOST).map(|host| host.as_bytes());
        // A site can point its own name at loopback, and is then of the same origin. It cannot do so with an address.
        let is_ours = |host: &[u8]| {
            let Ok(authority) = Authority::try_from(host) else { return false };
            self.hosts
                .iter()
                .map(String::as_str)
                .chain(["localhost"])
                .any(|name| name.eq_ignore_ascii_case(authority.host()))
                || authority.host().trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
        };
        if !host.is_none_or(is_ours) {
            return Some("the admin API answers only under an IP address, localhost or a name given with --admin-host");
        }
        let origin = headers.get(header::ORIGIN)?.as_bytes();
        (host.is_none() || origin.strip_prefix(b"http://").or(origin.strip_prefix(b"https://")) != host)
            .then_some("the admin API does not answer pages from other origins")
    }
}

pub(super) async fn guard(
    State(access): State<Arc<Access>>,
    Extension(peer): Extension<SocketAddr>,
    mut request: Request,
    next: Next,
) -> Response {
    if let Err(refusal) = access.check(&request) {
        return refusal.into_response();
    }
    if is_harmless(&request) {
        return next.run(request).await;
    }
    let user = request.headers().get(USER_HEADER).and_then(|name| name.to_str().ok());
    let author = format!("{:.64} from {}", user.unwrap_or("someone"), peer.ip().to_canonical());
    let what = format!("{} {}", request.method(), request.uri());
    request.extensions_mut().insert(Author(author.clone()));
    // In a task of its own, a change is finished and logged even if its client leaves.
    let handling = tokio::spawn(async move {
        let response = next.run(request).await;
        let revision = response.headers().get(header::ETAG).and_then(api::revision_in);
        tracing::info!(author, status = response.status().as_u16(), revision, "admin API: {what}");
        response
    });
    handling
        .await
        .unwrap_or_else(|error| Refusal::new(StatusCode::INTERNAL_SERVER_ERROR, "internal", error).into_response())
}

fn is_public(path: &str) -> bool {
    matches!(path, "/-/health" | "/-/ready" | "/") || path.starts_with("/dashboard/")
}

fn is_harmless(request: &Request) -> bool {
    match request.uri().path() {
        "/admin/snapshot" => false,
        "/admin/plan" | "/admin/route-test" => true,
        _ => matches!(*request.method(), Method::GET | Method::HEAD),
    }
}

/// One on each line, so that an old and a new one can overlap.
pub fn tokens(path: &Path) -> Result<Vec<String>> {
    let bytes = secret_file::read(path).with_context(|| format!("cannot read the token file {}", path.display()))?;
    let tokens: Vec<_> = String::from_utf8_lossy(&bytes)
        .lines()
        .map(str::trim)
        .filter(|line| !line.is_empty())
        .map(String::from)
        .collect();
    let is_fit = |token: &String| token.len() >= MIN_TOKEN_LENGTH && token.bytes().all(|byte| byte.is_ascii_graphic());
    ensure!(
        !tokens.is_empty() && tokens.iter().all(is_fit),
        "{} must hold a token of at least {MIN_TOKEN_LENGTH} characters, without spaces; make one with `covey keygen`",
        path.display()
    );
    Ok(tokens)
}

/// In constant time. A file that cannot be read lets nobody in.
fn holds(path: &Path, given: &str) -> bool {
    let key = hmac::Key::new(hmac::HMAC_SHA256, b"admin token");
    let known = block_in_place(|| tokens(path));
    let known = known.inspect_err(|error| tracing::error!("{error:#}")).unwrap_or_default();
    known.iter().any(|token| hmac::verify(&key, given.as_bytes(), hmac::sign(&key, token.as_bytes()).as_ref()).is_ok())
}
