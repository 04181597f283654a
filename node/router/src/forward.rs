//! The path that a route sends upstream, where that is not the request's own.

use covey_config::KongRoute;

use crate::condition::Condition;
use crate::path::escape;
use crate::request::{Facts, Request};
use crate::{Match, Router, expression};

/// Both are ready to send.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rewrite {
    pub path: Vec<u8>,
    /// What was taken off the front. Empty if nothing was.
    pub stripped: Vec<u8>,
}

impl Router {
    pub fn rewrite(&self, found: Match, request: &Request<'_>) -> Option<Rewrite> {
        if found.rule.is_some_and(|rank| !self.rules[rank].may_rewrite) {
            return None;
        }
        let route = &self.routes[found.route];
        if let Some(path) = &route.policies.rewrite_path {
            return Some(Rewrite { path: escape(path.as_bytes(), true), stripped: Vec::new() });
        }
        let (kong, facts) = (route.kong()?, Facts::new(request));
        let mut conditions =
            found.rule.filter(|_| kong.strip_path).into_iter().flat_map(|rank| &self.rules[rank].conditions);
        let matched = conditions.find_map(|condition| match condition {
            Condition::PathPrefix(prefix) => Some(prefix.len()),
            Condition::PathRegex(pattern) => facts.prefix_matched_by(pattern),
            Condition::Expression(expression) => expression::matched_prefix(&expression.root, &facts),
            _ => None,
        });
        Some(join(kong, &facts.path, matched.unwrap_or(0).min(facts.path.len())))
    }
}

/// Kong's rules for putting the service's path in front of what is left of the request's.
fn join(kong: &KongRoute, path: &[u8], strip: usize) -> Rewrite {
    let base = escape(kong.service_path.as_bytes(), true);
    let (stripped, rest) = path.split_at(strip);
    // What is left of `/route../x` must not climb out of the base.
    let rest = match rest {
        b"." | b".." => b"",
        _ => rest.strip_prefix(b"./").or(rest.strip_prefix(b"../")).unwrap_or(rest),
    };
    let without_slash = base.strip_suffix(b"/").unwrap_or(&base);
    let joined = match rest {
        _ if path == b"/" => base.clone(),
        [] if !path.ends_with(b"/") && !without_slash.is_empty() => without_slash.to_vec(),
        _ => [without_slash, b"/", &escape(rest.strip_prefix(b"/").unwrap_or(rest), false)].concat(),
    };
    Rewrite { path: joined, stripped: escape(stripped, false) }
}
