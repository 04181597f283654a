//! `/admin/upstreams`, and draining targets.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::State;
use axum::response::Response;
use axum::routing::{get, post};
use axum::{Json, Router};
use covey_balance::{Condition, Opinion, TargetView};
use covey_discovery::Directory;
use covey_proxy::{Gateway, UpstreamView};

use super::Refusal;
use super::writing::{Write, answer};
use crate::api::{NodeOpinion, TargetName, TargetState, TargetStatus, UpstreamStatus, Upstreams};
use crate::cluster::Cluster;

type Parts = (Cluster, Arc<Gateway>, Arc<Directory>);

pub(super) fn routes(parts: Parts) -> Router<Cluster> {
    Router::new()
        .route("/admin/upstreams", get(show))
        .route("/admin/targets/drain", post(async |parts, body| set_drained(parts, body, true).await))
        .route("/admin/targets/enable", post(async |parts, body| set_drained(parts, body, false).await))
        .with_state(parts)
}

async fn show(State((cluster, gateway, directory)): State<Parts>) -> Json<Upstreams> {
    let (peers, views) = gateway.upstreams();
    let mut sources = super::discovery::statuses(&directory);
    let own = (cluster.name().to_owned(), Some(gateway.epoch()));
    let nodes: Vec<_> =
        [own].into_iter().chain(peers.iter().map(|peer| (peer.name.clone(), cluster.epoch_of(peer)))).collect();
    let upstream = |UpstreamView { config, targets, drained }| {
        let target = |(target, view): (&covey_config::Target, TargetView)| {
            let drained_at =
                drained.iter().find(|(address, _)| *address == target.address).map(|(_, at)| Duration::from_secs(*at));
            let opinions = nodes.iter().zip([&view.own].into_iter().chain(&view.peers));
            let mut opinions: Vec<_> = opinions
                .map(|((name, epoch), opinion)| NodeOpinion {
                    name: name.clone(),
                    state: state(opinion, *epoch, drained_at),
                })
                .collect();
            let state = TargetState {
                connections: opinions.iter().map(|node| node.state.connections).sum(),
                ..opinions[0].state.clone()
            };
            opinions.sort_by(|a, b| a.name.cmp(&b.name));
            let metadata = target.metadata.iter().cloned().collect();
            TargetStatus {
                address: target.address.to_string(),
                state,
                weight: target.weight,
                max_requests: target.max_requests,
                metadata,
                nodes: opinions,
            }
        };
        let targets = config.targets.iter().zip(targets).map(target).collect();
        (config.id.to_string(), UpstreamStatus { targets, discovery: sources.remove(&config.id) })
    };
    Json(Upstreams { node: cluster.name().into(), upstreams: views.into_iter().map(upstream).collect() })
}

fn state(opinion: &Opinion, epoch: Option<Duration>, drained_at: Option<Duration>) -> TargetState {
    let since = drained_at.or(epoch.zip(opinion.since).map(|(epoch, since)| epoch + since));
    TargetState {
        healthy: opinion.condition == Condition::Healthy,
        state: opinion.condition.name().into(),
        reason: opinion.reason.clone(),
        since: since.map(|since| crate::api::time(since.as_secs())),
        connections: opinion.in_flight,
    }
}

async fn set_drained(
    State((cluster, _, directory)): State<Parts>,
    write: Write,
    is_drained: bool,
) -> Result<Response, Refusal> {
    let name: TargetName = write.json()?;
    let found = directory.in_use().targets().remove(&*name.upstream).unwrap_or_default();
    let address = name.address.parse().map_err(Refusal::bad_request)?;
    let committed = cluster.set_drained(&write.order, (&name.upstream, &found), &address, is_drained).await?;
    Ok(answer(&cluster, committed, Vec::new()).await)
}
