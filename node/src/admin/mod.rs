//! The admin API.

mod access;
mod config;
mod dashboard;
mod discovery;
mod history;
mod route_test;
mod server;
mod stats;
mod upkeep;
mod upstreams;
mod writing;

use std::sync::Arc;

pub use access::{USER_HEADER, tokens};
use axum::extract::{DefaultBodyLimit, RawQuery, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{delete, get, post};
use axum::{Json, Router, middleware};
use covey_config::{Builtin, MAX_SOURCE_BYTES};
use covey_discovery::Directory;
use covey_proxy::Gateway;
pub use discovery::discovery_metrics;
pub use server::Port;
pub use writing::IDEMPOTENCY_HEADER;

use crate::api;
use crate::cluster::Cluster;
use crate::overview::Observer;

/// For any body that is not config.
const MAX_BODY_BYTES: usize = 16 << 10;
const MAX_ENTRY_BYTES: usize = 8 << 20;

pub async fn serve(
    port: Port,
    cluster: Cluster,
    gateway: Arc<Gateway>,
    directory: Arc<Directory>,
    observer: Arc<Observer>,
) {
    let page = |handler| {
        let gateway = gateway.clone();
        get(async move || {
            let page = gateway.page(handler).await.ok_or_else(not_found)?;
            Ok::<_, Refusal>((page.status, [(header::CONTENT_TYPE, page.content_type)], page.body))
        })
    };
    let wrong_method =
        async || Refusal::new(StatusCode::METHOD_NOT_ALLOWED, "method_not_allowed", "this path takes other methods");
    let overview =
        async move |query: RawQuery| Json(observer.overview(&parameter(&query, "routes").unwrap_or_default()).await);
    let route_test = {
        let gateway = gateway.clone();
        async move |request| route_test::test(&gateway, &request)
    };
    let routes = Router::new()
        .route("/", get(dashboard::page))
        .route("/dashboard/{file}", get(dashboard::file))
        .route("/-/health", page(Builtin::Health))
        .route("/-/ready", page(Builtin::Ready))
        .route("/-/metrics", page(Builtin::Metrics))
        .route("/-/version", page(Builtin::Version))
        .route("/admin/cluster", get(async |State(cluster): State<Cluster>| Json(cluster.status().await)))
        .route("/admin/overview", get(overview))
        .route("/admin/route-test", post(route_test))
        .merge(upstreams::routes((cluster.clone(), gateway.clone(), directory)))
        .route("/admin/config", get(config::read).put(config::write).layer(DefaultBodyLimit::max(MAX_SOURCE_BYTES)))
        .route(
            "/admin/config/{kind}/{id}",
            get(config::read_entry)
                .put(config::write_entry)
                .delete(config::write_entry)
                .layer((DefaultBodyLimit::max(MAX_ENTRY_BYTES), axum::Extension(gateway.clone()))),
        )
        .route("/admin/plan", post(history::plan).layer(DefaultBodyLimit::max(MAX_SOURCE_BYTES)))
        .route("/admin/history", get(history::history))
        .route("/admin/rollback", post(history::roll_back))
        .route("/admin/members/{name}", delete(upkeep::remove_member))
        .route("/admin/leader/transfer", post(upkeep::transfer))
        .route(
            "/admin/snapshot",
            get(upkeep::save_snapshot).put(upkeep::restore_snapshot).layer(DefaultBodyLimit::max(2 * MAX_SOURCE_BYTES)),
        )
        .route("/admin/cookie-key/rotate", post(upkeep::rotate_cookie_key))
        .route("/admin/openapi.yaml", get(async || include_str!("../../../docs/openapi.yaml")))
        .route(
            "/admin/stats/routes",
            get(async move |State(cluster): State<Cluster>| Json(stats::routes(&cluster, &gateway).await)),
        )
        .fallback(async || not_found())
        .method_not_allowed_fallback(wrong_method)
        .layer(DefaultBodyLimit::max(MAX_BODY_BYTES))
        .layer(middleware::from_fn_with_state(port.access.clone(), access::guard))
        .with_state(cluster);
    port.serve(routes).await;
}

fn parameter(query: &RawQuery, name: &str) -> Option<String> {
    form_urlencoded::parse(query.0.as_ref()?.as_bytes()).find_map(|(key, value)| (key == name).then(|| value.into()))
}

fn flag(query: &RawQuery, name: &str) -> bool {
    matches!(parameter(query, name).as_deref(), Some("" | "true" | "1"))
}

/// An answer that is not a success.
struct Refusal(StatusCode, api::Error);

impl Refusal {
    fn new(status: StatusCode, code: &str, message: impl ToString) -> Self {
        Self(status, api::Error { error: code.into(), message: message.to_string(), problems: Vec::new() })
    }

    fn bad_request(message: impl ToString) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "bad_request", message)
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let challenge = (self.0 == StatusCode::UNAUTHORIZED).then_some([(header::WWW_AUTHENTICATE, "Bearer")]);
        (self.0, challenge, Json(self.1)).into_response()
    }
}

fn not_found() -> Refusal {
    Refusal::new(StatusCode::NOT_FOUND, "not_found", "there is nothing here; try /admin/cluster or /admin/config")
}
