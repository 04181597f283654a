//! `/admin/route-test`

use std::net::IpAddr;

use axum::Json;
use axum::response::{IntoResponse, Response};
use covey_proxy::Gateway;
use serde::Deserialize;

use super::Refusal;
use super::writing::Write;
use crate::cli;
use crate::probe::{self, Probe};

/// Each field is as the flag of `covey route-test` with its name.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Body {
    method: Option<String>,
    host: Option<String>,
    path: String,
    #[serde(default)]
    headers: Vec<String>,
    listener: Option<String>,
    sni: Option<String>,
    client_ip: Option<IpAddr>,
}

pub(super) fn test(gateway: &Gateway, request: &Write) -> Result<Response, Refusal> {
    let Body { method, host, path, headers, listener, sni, client_ip } = request.json()?;
    let unfit = |field: &str, why: &str| Refusal::bad_request(format_args!("{field}: {why}"));
    let probe = Probe {
        method: method.as_deref().map_or(Ok(Probe::METHOD), cli::method).map_err(|why| unfit("method", why))?,
        host: host.unwrap_or(Probe::HOST.into()),
        path: cli::request_target(&path).map_err(|why| unfit("path", why))?,
        headers: headers
            .iter()
            .map(|line| cli::header(line))
            .collect::<Result<_, _>>()
            .map_err(|why| unfit("headers", why))?,
        listener,
        sni,
        client_ip: client_ip.unwrap_or(Probe::CLIENT_IP),
    };
    let (config, router) = gateway.routing();
    tokio::task::block_in_place(|| {
        Ok(Json(probe::run(&probe, &config, &router).map_err(Refusal::bad_request)?.1).into_response())
    })
}
