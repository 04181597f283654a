//! Finds the route for a request. Pure: no I/O, no clock.
//!
//! Routes of every dialect compile to [`Rule`]s: lists of conditions, in one order of rank. The first rule whose
//! conditions all hold wins. An index by host and path keeps all but a few rules from being looked at, and a [`Cache`]
//! spares even that.

mod cache;
mod compile;
mod condition;
mod expression;
mod forward;
mod index;
pub mod path;
mod regex_set;
mod request;
mod shadow;
mod trie;

use std::collections::HashMap;
use std::sync::Arc;

pub use cache::{Cache, CacheStats};
pub use compile::specificity;
pub use condition::Condition;
use covey_config::{Config, Route};
pub use forward::Rewrite;
use index::Index;
use request::Facts;
pub use request::{Connection, Headers, Request, query_values, split_port};

/// The routes of one revision, ready for matching.
#[derive(Debug, Default)]
pub struct Router {
    routes: Vec<Arc<Route>>,
    rules: Vec<Rule>,
    index: Index,
    default_route: Option<usize>,
    listener_defaults: HashMap<Arc<str>, usize>,
}

/// One way to match a route. A Kong route has one for each path, since each ranks by itself.
#[derive(Debug)]
pub struct Rule {
    /// The route's position in the config.
    pub route: usize,
    pub conditions: Box<[Condition]>,
    /// Whether it looks at more than the method, the host and the path.
    is_dynamic: bool,
    /// Whether the index offers it only when it holds. With many routes, reading its conditions is most of the cost.
    is_proven: bool,
    /// Whether its route can send another path upstream. For the same reason, the route is read only then.
    may_rewrite: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Match {
    /// The route's position in the config.
    pub route: usize,
    /// The rule's rank. Absent when no rule matched, and this is a default route.
    pub rule: Option<usize>,
}

/// What became of one rule when a request was routed.
#[derive(Clone, Copy, Debug)]
pub enum Verdict<'a> {
    Failed(&'a Condition),
    Matched,
    NotEvaluated,
}

impl Router {
    pub fn new(config: &Config) -> Self {
        let position =
            |id: &Option<String>| id.as_ref().and_then(|id| config.routes.iter().position(|route| *route.id == **id));
        let default_route = position(&config.routing.default_route);
        let listeners = config.listeners.iter();
        let listener_defaults: HashMap<_, _> =
            listeners.filter_map(|one| Some((one.id.clone(), position(&one.default_route)?))).collect();
        let mut router = Self { routes: config.routes.clone(), default_route, listener_defaults, ..Self::default() };

        let mut rules = compile::rules(config);
        // With no conditions, a default route would outrank the routes of low priority instead of waiting for them.
        rules.retain(|rule| !rule.conditions.is_empty() || !router.is_default(rule.route));
        (router.index, router.rules) = (Index::new(&rules), rules);
        router
    }

    pub fn find(&self, request: &Request<'_>, cache: &mut Cache) -> Option<Match> {
        let rule = cache.find(self, request);
        rule.map(|rank| Match { route: self.rules[rank].route, rule: Some(rank) }).or_else(|| self.fall_back(request))
    }

    /// What [`Self::find`] gives, by trying every rule in order, with a verdict for each.
    pub fn explain(&self, request: &Request<'_>) -> (Option<Match>, Vec<Verdict<'_>>) {
        let (facts, mut winner) = (Facts::new(request), None);
        let verdicts = self.rules.iter().enumerate().map(|(rank, rule)| {
            if winner.is_some() {
                return Verdict::NotEvaluated;
            }
            let failed = rule.conditions.iter().find(|condition| !condition.holds(&facts));
            winner = failed.is_none().then_some(Match { route: rule.route, rule: Some(rank) });
            failed.map_or(Verdict::Matched, Verdict::Failed)
        });
        let verdicts = verdicts.collect();
        (winner.or_else(|| self.fall_back(request)), verdicts)
    }

    /// In order of rank.
    pub fn rules(&self) -> &[Rule] {
        &self.rules
    }

    pub fn is_default(&self, route: usize) -> bool {
        self.default_route == Some(route) || self.listener_defaults.values().any(|&default| default == route)
    }

    fn fall_back(&self, request: &Request<'_>) -> Option<Match> {
        let route = self.listener_defaults.get(request.connection.listener).copied().or(self.default_route)?;
        Some(Match { route, rule: None })
    }
}

impl Rule {
    fn new(position: usize, route: &Route, conditions: Vec<Condition>) -> Self {
        Self {
            route: position,
            is_dynamic: conditions.iter().any(Condition::is_dynamic),
            is_proven: index::is_only_a_key(&conditions),
            may_rewrite: route.policies.rewrite_path.is_some() || route.kong().is_some(),
            conditions: conditions.into(),
        }
    }

    /// For a rule that the index has offered: whether the method, the host and the path leave it in the running.
    fn may_hold(&self, facts: &Facts<'_>) -> bool {
        let is_left_open = |condition: &Condition| self.is_dynamic && condition.is_dynamic();
        self.is_proven || self.conditions.iter().all(|condition| is_left_open(condition) || condition.holds(facts))
    }

    fn holds(&self, facts: &Facts<'_>) -> bool {
        self.conditions.iter().all(|condition| condition.holds(facts))
    }
}
