//! Serves static files. Everything that touches the disk runs off the worker's thread.

mod conditions;
mod locate;

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use conditions::{Part, Validators};
use covey_config::{Route, StaticFiles};
use covey_router::path::{canonical, decode_where};
use http::{Method, StatusCode};
use locate::{Found, Located};
use tokio::task::spawn_blocking;

use super::{Call, respond};
use crate::fault::{Failure, Fault};
use crate::message::{Body, Frame, Outbound, RequestHead, ResponseHead, Source};

const READ_SIZE: u64 = 128 << 10;

pub(super) async fn serve(
    call: &Call<'_>,
    route: &Route,
    files: &Arc<StaticFiles>,
    outbound: &mut impl Outbound,
) -> Result<(), Failure> {
    let request = &call.request;
    if !matches!(request.method, Method::GET | Method::HEAD) {
        return Err(Fault::MethodNotAllowed.into());
    }
    let path = canonical(call.rewrite.as_ref().map_or(request.target.path(), |rewrite| &rewrite.path));
    if path.contains(&b'%') && is_routed_elsewhere(call, route, &path) {
        return Err(Fault::NotFound.into());
    }
    let prefix = route
        .matches()
        .and_then(|matches| matches.path_prefix.as_ref())
        .filter(|_| files.strip_prefix)
        .map(|prefix| canonical(prefix.as_bytes()));
    let relative = prefix.and_then(|prefix| path.strip_prefix(&*prefix)).unwrap_or(&path).to_vec();
    let (config, has_slash) = (files.clone(), path.ends_with(b"/"));
    let located = spawn_blocking(move || locate::locate(&config, &relative, has_slash)).await;
    let Found { file, metadata, content_type, is_fallback } =
        match located.map_err(|error| Fault::FileUnreadable.because(error))?? {
            Located::File(found) => *found,
            Located::Folder => {
                return respond::with_bytes(call, redirect_to_folder(call), Default::default(), outbound).await;
            }
        };

    let (validators, size) = (Validators::of(&metadata), metadata.len());
    let part = validators.select(&request.fields, size).ok_or(Fault::PreconditionFailed)?;
    let (status, range) = match &part {
        Part::Whole => (StatusCode::OK, 0..size),
        Part::Range(range) => (StatusCode::PARTIAL_CONTENT, range.clone()),
        Part::Unchanged => (StatusCode::NOT_MODIFIED, 0..0),
        Part::Unsatisfiable => (StatusCode::RANGE_NOT_SATISFIABLE, 0..0),
    };
    let mut head = ResponseHead::local(status, &content_type, range.end - range.start);
    match part {
        Part::Whole => {}
        Part::Range(_) => {
            head.fields.append("Content-Range", format!("bytes {}-{}/{size}", range.start, range.end - 1))
        }
        Part::Unchanged => head.body = Body::NONE,
        Part::Unsatisfiable => head.fields.append("Content-Range", format!("bytes */{size}")),
    }
    validators.describe(&mut head.fields);
    // The fallback stands for a file that may exist tomorrow.
    match if is_fallback { "no-cache" } else { &files.cache_control } {
        policy if policy.is_empty() || status.is_client_error() => {}
        policy => head.fields.append("Cache-Control", policy),
    }
    let mut body = Content { file: file.into(), range };
    respond::send(call, head, &mut body, outbound, |error| Fault::FileUnreadable.because(error)).await
}

/// To the router `/%40a` and `/@a` are two paths, and on disk they are one. The first must not get past a route that is
/// there for the second.
fn is_routed_elsewhere(call: &Call<'_>, route: &Route, path: &[u8]) -> bool {
    let plain = call.request.target.with_path(&decode_where(path, |byte| !b"%/?#".contains(&byte)));
    let request = RequestHead {
        method: call.request.method.clone(),
        target: plain,
        fields: call.request.fields.copy(),
        ..call.request
    };
    call.peer
        .worker
        .view()
        .route(call.peer, call.client_ip, &request)
        .is_some_and(|(other, _)| other.config.id != route.id)
}

/// Relative links in a folder's index work only if its address ends with a slash.
fn redirect_to_folder(call: &Call<'_>) -> ResponseHead {
    let target = &call.request.target;
    // With two leading slashes, the path would name another site.
    let path = &target.path()[target.path().iter().take_while(|byte| b"/\\".contains(byte)).count()..];
    let query = &target.as_bytes()[target.path().len()..];
    ResponseHead::redirect(StatusCode::MOVED_PERMANENTLY, &[b"/", path, b"/", query])
}

struct Content {
    file: Arc<File>,
    /// What is still to send.
    range: std::ops::Range<u64>,
}

impl Source for Content {
    async fn next(&mut self) -> io::Result<Frame> {
        let file = self.file.clone();
        let offset = self.range.start;
        let length = READ_SIZE.min(self.range.end - self.range.start);
        let read = move || {
            let mut data = vec![0; length as usize];
            file.read_exact_at(&mut data, offset).map(|()| data.into())
        };
        let data = spawn_blocking(read).await??;
        self.range.start += length;
        Ok(if self.range.is_empty() { Frame::Last(data) } else { Frame::Data(data) })
    }
}
