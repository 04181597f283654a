//! Finds routes that can never win. It reports only what is certain, and so may miss some.

use std::collections::HashMap;

use crate::condition::{Condition, Host, HostForm};
use crate::{Router, Rule};

/// Bounds the work for each rule where very many share a host and a path.
const MAX_COMPARED: usize = 64;

impl Router {
    /// The position of each such route, with that of a route that takes its requests.
    pub fn shadowed(&self) -> Vec<(usize, usize)> {
        let (mut twins, mut candidates) = (HashMap::new(), Vec::new());
        let mut may_win = vec![false; self.routes.len()];
        let mut beaten_by = vec![None; self.routes.len()];
        for (rank, rule) in self.rules.iter().enumerate() {
            let (host, path) = sample(rule);
            self.index.candidates(&host, path, &mut candidates);
            let twin =
                *twins.entry(rule.conditions.iter().map(Condition::to_string).collect::<Vec<_>>()).or_insert(rank);
            let earlier = [twin]
                .into_iter()
                .chain(candidates.iter().take(MAX_COMPARED).map(|&rank| rank as usize))
                .filter(|&other| other < rank);
            match earlier.map(|other| &self.rules[other]).find(|other| covers(other, rule)) {
                Some(other) if other.route != rule.route => beaten_by[rule.route] = Some(other.route),
                Some(_) => {}
                None => may_win[rule.route] = true,
            }
        }
        let losers = (0..self.routes.len()).filter(|&route| !may_win[route]);
        let shadowed = losers.filter_map(|route| Some((route, beaten_by[route]?)));
        shadowed.filter(|&(route, _)| !self.is_default(route)).collect()
    }
}

/// A host and a path under which any rule that covers this one is indexed.
fn sample(rule: &Rule) -> (Vec<u8>, &[u8]) {
    let host = rule
        .conditions
        .iter()
        .find_map(|condition| if let Condition::Hosts(hosts) = condition { hosts.first() } else { None });
    (
        host.map(|host| host.text.to_vec()).unwrap_or_default(),
        rule.conditions.iter().filter_map(path_start).max_by_key(|path| path.len()).unwrap_or(b"/"),
    )
}

/// What every path starts with where `condition` holds.
fn path_start(condition: &Condition) -> Option<&[u8]> {
    match condition {
        Condition::Path(path) | Condition::PathPrefix(path) => Some(path),
        Condition::PathRegex(pattern) => Some(pattern.prefix()).filter(|prefix| !prefix.is_empty()),
        _ => None,
    }
}

/// Whether `wide` matches every request that `narrow` does.
fn covers(wide: &Rule, narrow: &Rule) -> bool {
    let is_trivial = |condition: &Condition| matches!(condition, Condition::PathPrefix(prefix) if **prefix == *b"/");
    wide.conditions
        .iter()
        .all(|needed| is_trivial(needed) || narrow.conditions.iter().any(|given| implies(given, needed)))
}

fn implies(given: &Condition, needed: &Condition) -> bool {
    use Condition::{Header, Hosts, Methods, Path, PathPrefix, PathRegex, Query};
    match (given, needed) {
        (_, PathPrefix(prefix)) => path_start(given).is_some_and(|start| start.starts_with(prefix)),
        (Path(path), PathRegex(pattern)) => pattern.regex().is_match(path),
        (Hosts(given), Hosts(needed)) => given.iter().all(|narrow| needed.iter().any(|wide| host_covers(wide, narrow))),
        (Methods(given), Methods(needed)) => given.iter().all(|method| needed.contains(method)),
        (Header(given), Header(needed)) => {
            given.name.eq_ignore_ascii_case(&needed.name) && (needed.value.is_none() || needed.value == given.value)
        }
        (Query(given), Query(needed)) => {
            given.name == needed.name && (needed.value.is_none() || needed.value == given.value)
        }
        _ => given == needed,
    }
}

fn host_covers(wide: &Host, narrow: &Host) -> bool {
    use HostForm::{AnythingAfter, AnythingBefore, Exact, OneLabelBefore};
    let covers_name = match (wide.form, narrow.form) {
        (_, Exact) | (AnythingBefore, AnythingBefore | OneLabelBefore) | (AnythingAfter, AnythingAfter) => {
            wide.names(&narrow.text)
        }
        _ => (wide.form, &wide.text) == (narrow.form, &narrow.text),
    };
    covers_name && (wide.port.is_none() || wide.port == narrow.port)
}
