//! Finds the route for a request. Pure: no I/O, no clock.
//!
//! Routes rank by priority, then specificity, then the longer prefix, then their order in the file. The first in that
//! order whose conditions all hold wins.

mod host;
pub mod path;

use std::cmp::Reverse;
use std::sync::Arc;

use covey_config::{HostPattern, Route};
use http::Method;

/// What routing looks at.
#[derive(Clone, Copy, Debug)]
pub struct Request<'a> {
    pub method: &'a Method,
    /// As the client sent it, with any port. Empty if it sent none.
    pub host: &'a [u8],
    /// As it is forwarded: see [`path::resolve_dots`].
    pub path: &'a [u8],
}

/// The routes of one revision, ready for matching.
#[derive(Debug, Default)]
pub struct Router {
    ranked: Vec<Compiled>,
}

impl Router {
    pub fn new<'a>(routes: impl IntoIterator<Item = &'a Arc<Route>>) -> Self {
        let mut ranked: Vec<_> = routes.into_iter().cloned().enumerate().map(Compiled::new).collect();
        ranked.sort_by_key(|compiled| {
            let prefix_length = compiled.prefix.as_ref().map_or(0, Vec::len);
            Reverse((compiled.route.priority, specificity(&compiled.route), prefix_length))
        });
        Self { ranked }
    }

    /// The winning route's position in the list that the router was made from.
    pub fn find(&self, request: Request<'_>) -> Option<usize> {
        let (host, path) = (host::name(request.host), path::canonical(request.path));
        self.ranked.iter().find(|route| route.accepts(request.method, host, &path)).map(|route| route.position)
    }
}

/// Breaks ties between routes of one priority: the sum of a score for each kind of condition.
pub fn specificity(route: &Route) -> u32 {
    let matches = &route.matches;
    let scores = [
        (matches.path.is_some(), 1000),
        (matches.path_prefix.is_some(), 100),
        (!matches.hosts.is_empty(), 50),
        (!matches.methods.is_empty(), 10),
    ];
    scores.into_iter().filter(|(present, _)| *present).map(|(_, score)| score).sum()
}

#[derive(Debug)]
struct Compiled {
    position: usize,
    route: Arc<Route>,
    /// In canonical form, like the paths they are compared with.
    path: Option<Vec<u8>>,
    prefix: Option<Vec<u8>>,
}

impl Compiled {
    fn new((position, route): (usize, Arc<Route>)) -> Self {
        let canonical = |path: &Option<String>| path.as_ref().map(|path| path::canonical(path.as_bytes()).into_owned());
        Self { position, path: canonical(&route.matches.path), prefix: canonical(&route.matches.path_prefix), route }
    }

    fn accepts(&self, method: &Method, host: &[u8], path: &[u8]) -> bool {
        let matches = &self.route.matches;
        let accepts_host = |pattern: &HostPattern| host::matches(pattern, host);
        self.path.as_ref().is_none_or(|exact| exact == path)
            && self.prefix.as_ref().is_none_or(|prefix| path.starts_with(prefix))
            && (matches.methods.is_empty() || matches.methods.contains(method))
            && (matches.hosts.is_empty() || matches.hosts.iter().any(accepts_host))
    }
}
