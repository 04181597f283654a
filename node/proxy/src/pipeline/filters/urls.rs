//! Redirects, and rewrites of the forwarded URL.

use covey_config::{PathEdit, Redirect, Route};
use covey_router::path::{canonical, escape, resolve_dots};
use covey_router::split_port;

use crate::fault::{Failure, Fault};
use crate::message::{RequestHead, ResponseHead};
use crate::pipeline::{Call, forwarding};

pub(super) fn redirect(call: &Call<'_>, route: &Route, redirect: &Redirect) -> Result<ResponseHead, Failure> {
    let request = &call.request;
    let own_scheme = if forwarding::came_by_tls(call) { "https" } else { "http" };
    let (own_host, own_port) = split_port(request.host());
    let scheme = redirect.scheme.unwrap_or(own_scheme);
    let host = redirect.hostname.as_ref().map_or(own_host, |name| name.as_bytes());
    if host.is_empty() {
        return Err(Fault::BadRequest.because("it has no Host"));
    }
    // The request's port means nothing for another scheme or host.
    let port = match redirect.port {
        Some(port) if (scheme, port) != ("https", 443) && (scheme, port) != ("http", 80) => {
            port.to_string().into_bytes()
        }
        None if (scheme, host) == (own_scheme, own_host) => own_port.into(),
        _ => Vec::new(),
    };
    let target = match &redirect.path {
        Some(edit) => request.target.with_path(&edited_path(call, route, edit)?),
        None => request.target.clone(),
    };
    let colon: &[u8] = if port.is_empty() { b"" } else { b":" };
    let path = Some(target.as_bytes()).filter(|path| path.starts_with(b"/")).unwrap_or(b"/");
    Ok(ResponseHead::redirect(redirect.status, &[scheme.as_bytes(), b"://", host, colon, &port, path]))
}

pub(super) fn rewrite(
    call: &Call<'_>,
    route: &Route,
    hostname: Option<&str>,
    path: Option<&PathEdit>,
    forwarded: &mut RequestHead,
) -> Result<(), Failure> {
    if let Some(name) = hostname {
        forwarded.fields.set("Host", name);
    }
    if let Some(edit) = path {
        forwarded.target = forwarded.target.with_path(&edited_path(call, route, edit)?);
    }
    Ok(())
}

fn edited_path(call: &Call<'_>, route: &Route, edit: &PathEdit) -> Result<Vec<u8>, Failure> {
    let replacement = match edit {
        PathEdit::Whole(path) => return Ok(escape(path.as_bytes(), true)),
        PathEdit::Prefix(start) => escape(start.trim_end_matches('/').as_bytes(), true),
    };
    let prefix = route.matches().and_then(|matches| matches.path_prefix.as_deref()).unwrap_or_default();
    let (path, prefix) = (canonical(call.request.target.path()), canonical(prefix.trim_end_matches('/').as_bytes()));
    let mut edited = [replacement, escape(path.strip_prefix(&*prefix).unwrap_or(&path), false)].concat();
    if !edited.starts_with(b"/") {
        edited.insert(0, b'/');
    }
    // What follows a prefix in mid-segment may become a dot segment.
    if *resolve_dots(&edited) == edited {
        Ok(edited)
    } else {
        Err(Fault::BadRequest.because("its path leads out of the route"))
    }
}
