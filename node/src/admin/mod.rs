//! The admin API.

mod config;
mod discovery;
mod guard;
mod stats;
mod upstreams;

use std::sync::Arc;

use axum::extract::{DefaultBodyLimit, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router, middleware};
use covey_config::{Builtin, MAX_SOURCE_BYTES};
use covey_discovery::Directory;
use covey_proxy::Gateway;
pub use discovery::discovery_metrics;
use tokio::net::TcpListener;

use crate::api;
use crate::cluster::Cluster;

pub async fn serve(port: TcpListener, cluster: Cluster, gateway: Arc<Gateway>, directory: Arc<Directory>) {
    let page = |handler| {
        let gateway = gateway.clone();
        get(async move || {
            let page = gateway.page(handler).await.ok_or_else(not_found)?;
            Ok::<_, Refusal>((page.status, [(header::CONTENT_TYPE, page.content_type)], page.body))
        })
    };
    let wrong_method =
        async || Refusal::new(StatusCode::METHOD_NOT_ALLOWED, "method_not_allowed", "this path takes other methods");
    let routes = Router::new()
        .route("/-/health", page(Builtin::Health))
        .route("/-/ready", page(Builtin::Ready))
        .route("/-/metrics", page(Builtin::Metrics))
        .route("/-/version", page(Builtin::Version))
        .route("/admin/cluster", get(async |State(cluster): State<Cluster>| Json(cluster.status().await)))
        .merge(upstreams::routes((cluster.clone(), gateway.clone(), directory)))
        .route("/admin/config", get(config::read).put(config::write))
        .route(
            "/admin/stats/routes",
            get(async move |State(cluster): State<Cluster>| Json(stats::routes(&cluster, &gateway).await)),
        )
        .fallback(async || not_found())
        .method_not_allowed_fallback(wrong_method)
        .layer(DefaultBodyLimit::max(MAX_SOURCE_BYTES))
        .layer(middleware::from_fn(guard::refuse_foreign_pages))
        .with_state(cluster);
    if let Err(error) = axum::serve(port, routes).await {
        tracing::error!(%error, "the admin API has stopped");
    }
}

/// An answer that is not a success.
struct Refusal(StatusCode, api::Error);

impl Refusal {
    fn new(status: StatusCode, code: &str, message: impl ToString) -> Self {
        Self(status, api::Error { error: code.into(), message: message.to_string(), problems: Vec::new() })
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        (self.0, Json(self.1)).into_response()
    }
}

fn not_found() -> Refusal {
    Refusal::new(StatusCode::NOT_FOUND, "not_found", "there is nothing here; try /admin/cluster or /admin/config")
}
