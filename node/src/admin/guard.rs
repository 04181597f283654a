//! Keeps web pages from driving the admin API through an operator's browser.

use std::net::IpAddr;

use axum::extract::Request;
use axum::http::uri::Authority;
use axum::http::{HeaderMap, StatusCode, header};
use axum::middleware::Next;
use axum::response::Response;

use super::Refusal;

pub(super) async fn refuse_foreign_pages(request: Request, next: Next) -> Result<Response, Refusal> {
    match foreign_part(request.headers()) {
        Some(why) => Err(Refusal::new(StatusCode::FORBIDDEN, "forbidden", why)),
        None => Ok(next.run(request).await),
    }
}

fn foreign_part(headers: &HeaderMap) -> Option<&'static str> {
    let host = headers.get(header::HOST).map(|host| host.as_bytes());
    // A site can point its own name at loopback, and is then of the same origin. It cannot do so with an address.
    let is_ours = |host: &[u8]| {
        let Ok(authority) = Authority::try_from(host) else { return false };
        authority.host().eq_ignore_ascii_case("localhost")
            || authority.host().trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
    };
    if !host.is_none_or(is_ours) {
        return Some("the admin API answers only under an IP address or localhost");
    }
    let origin = headers.get(header::ORIGIN)?.as_bytes();
    (host.is_none() || origin.strip_prefix(b"http://") != host)
        .then_some("the admin API does not answer pages from other origins")
}
