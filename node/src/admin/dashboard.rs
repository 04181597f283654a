//! The dashboard's files, which are part of the binary. They hold no data, so they need no token.

use axum::extract::Path;
use axum::http::header;
use axum::response::IntoResponse;

use super::{Refusal, not_found};

/// Nothing is loaded from elsewhere, nothing inline runs, and no other page may frame this one.
const POLICY: &str = "default-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

macro_rules! embed {
    ($($name:literal)*) => { [$(($name, include_str!(concat!("../../dashboard/", $name)))),*] };
}

const FILES: [(&str, &str); 9] =
    embed!("api.js" "dom.js" "journal.js" "main.js" "nodes.js" "routes.js" "style.css" "summary.js" "upstreams.js");

pub(super) async fn page() -> impl IntoResponse {
    answer("text/html; charset=utf-8", include_str!("../../dashboard/index.html"))
}

pub(super) async fn file(Path(name): Path<String>) -> Result<impl IntoResponse, Refusal> {
    let (_, text) = FILES.iter().find(|(known, _)| *known == name).ok_or_else(not_found)?;
    Ok(answer(if name.ends_with(".css") { "text/css; charset=utf-8" } else { "text/javascript; charset=utf-8" }, text))
}

fn answer(content_type: &'static str, text: &'static str) -> impl IntoResponse {
    let headers = [
        (header::CONTENT_TYPE, content_type),
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::CACHE_CONTROL, "no-cache"),
    ];
    (headers, text)
}
