//! `/admin/stats/routes`

use std::cmp::Reverse;

use covey_proxy::{Gateway, RouteCacheStats};

use crate::api::{RouteHits, RouteStats};
use crate::cluster::Cluster;

const TOP_ROUTES: usize = 10;

pub(super) async fn routes(cluster: &Cluster, gateway: &Gateway) -> RouteStats {
    let RouteCacheStats { workers, entries, capacity, hits, misses, evictions, hits_by_route } =
        gateway.route_cache_stats().await;
    let mut ranked: Vec<_> = hits_by_route.into_iter().map(|(route, hits)| (Reverse(hits), route)).collect();
    ranked.sort_unstable();
    let top_routes = ranked
        .into_iter()
        .take(TOP_ROUTES)
        .map(|(Reverse(hits), route)| RouteHits { route: route.to_string(), hits })
        .collect();
    let hit_rate = hits as f64 / (hits + misses).max(1) as f64;
    RouteStats {
        node: cluster.name().into(),
        workers,
        entries,
        capacity,
        hits,
        misses,
        hit_rate,
        evictions,
        top_routes,
    }
}
