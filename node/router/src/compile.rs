//! Turns routes of each dialect into rules, and ranks them.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use covey_config::{Conditions, Config, KongHostName, KongOrder, KongPath, KongRoute, Matches, NamedValue, Route};

use crate::Rule;
use crate::condition::{Condition, Host};
use crate::path::canonical;

/// Among routes of one priority the greater goes first, and then the earlier in the file.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Standing {
    Kong {
        points: usize,
        literal_hosts: bool,
        header_count: usize,
        /// Any regex ranks above any prefix.
        regex_priority: Option<i32>,
        prefix_length: usize,
        /// Kong leaves the rest to chance: a pinned port, and then the longer wildcard.
        host_detail: (bool, usize),
    },
    KongExpression {
        priority: u64,
    },
    Matches {
        specificity: u32,
        prefix_length: usize,
    },
}

type Draft = (Standing, Vec<Condition>);

/// In order of rank.
pub(crate) fn rules(config: &Config) -> Vec<Rule> {
    let mut ranked = Vec::with_capacity(config.routes.len());
    for (position, route) in config.routes.iter().enumerate() {
        let drafts = match &route.conditions {
            Conditions::Matches(matches) => of_matches(matches, specificity(route)),
            Conditions::Kong(kong) => of_kong(kong, config.routing.kong_order),
        };
        for (standing, conditions) in drafts {
            ranked.push(((route.priority, standing), Rule::new(position, route, conditions)));
        }
    }
    ranked.sort_by_cached_key(|(rank, _)| Reverse(*rank));
    ranked.into_iter().map(|(_, rule)| rule).collect()
}

/// Breaks ties between `matches` routes of one priority: the sum of a score for each condition.
pub fn specificity(route: &Route) -> u32 {
    let Some(matches) = route.matches() else { return 0 };
    let kinds = [
        (!matches.paths.is_empty(), 1000),
        (matches.path_regex.is_some(), 500),
        (matches.path_prefix.is_some(), 100),
        (!matches.hosts.is_empty(), 50),
        (matches.host_regex.is_some(), 50),
        (!matches.methods.is_empty(), 10),
    ];
    let each = |list: &[NamedValue], present: u32| {
        list.iter().map(|one| present + 10 * u32::from(one.value.is_some())).sum::<u32>()
    };
    kinds.into_iter().map(|(present, score)| score * u32::from(present)).sum::<u32>()
        + each(&matches.headers, 20)
        + each(&matches.query_params, 15)
}

fn of_matches(matches: &Matches, specificity: u32) -> Vec<Draft> {
    let prefix = matches.path_prefix.as_deref().map(path_bytes);
    let standing = Standing::Matches { specificity, prefix_length: prefix.as_ref().map_or(0, |prefix| prefix.len()) };
    let conditions = |path: Option<&String>| {
        let singles = [
            non_empty(matches.hosts.iter().map(Host::from)).map(Condition::Hosts),
            matches.host_regex.clone().map(Condition::HostRegex),
            path.map(|path| Condition::Path(path_bytes(path))),
            prefix.clone().map(Condition::PathPrefix),
            matches.path_regex.clone().map(Condition::PathRegex),
            non_empty(matches.methods.iter().cloned()).map(Condition::Methods),
        ];
        (singles.into_iter().flatten())
            .chain(matches.headers.iter().map(|header| Condition::Header(header.clone().into())))
            .chain(matches.query_params.iter().map(|parameter| Condition::Query(parameter.clone().into())))
            .chain(matches.expression.iter().map(|expression| Condition::Expression(expression.clone().into())))
            .collect()
    };
    each_or_none(&matches.paths).map(|path| (standing, conditions(path))).collect()
}

fn of_kong(kong: &KongRoute, order: KongOrder) -> Vec<Draft> {
    if let Some(expression) = &kong.expression {
        let conditions = [
            Some(Condition::Expression(expression.clone().into())),
            (!kong.allows_https).then_some(Condition::WithoutTls),
            Some(Condition::PathIsUtf8),
        ];
        return vec![(
            Standing::KongExpression { priority: kong.priority },
            conditions.into_iter().flatten().collect(),
        )];
    }
    let is_actual = order == KongOrder::Actual;
    let absent = [
        kong.methods.is_empty(),
        kong.hosts.is_empty(),
        kong.headers.is_empty(),
        kong.snis.is_empty(),
        kong.paths.is_empty() || !is_actual,
    ];
    let points = absent.into_iter().filter(|absent| !absent).count();
    let has_wildcard = kong.hosts.iter().any(|host| !matches!(host.name, KongHostName::Exact(_)));
    let literal_hosts = !(has_wildcard || is_actual && kong.hosts.is_empty());

    let mut host_groups: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for host in &kong.hosts {
        let detail = if matches!(host.name, KongHostName::Exact(_)) { usize::MAX } else { Host::from(host).text.len() };
        host_groups.entry((host.port.is_some(), detail)).or_default().push(Host::from(host));
    }
    let host_groups: Vec<_> = host_groups.into_iter().collect();
    let draft = |hosts: Option<&(_, Vec<Host>)>, path: Option<&KongPath>| {
        let (path, regex_priority, prefix_length) = match path {
            None => (None, None, 0),
            Some(KongPath::Regex(pattern)) => {
                (Some(Condition::PathRegex(pattern.clone())), Some(kong.regex_priority), 0)
            }
            Some(KongPath::Prefix(prefix)) => {
                (Some(Condition::PathPrefix(path_bytes(prefix))), None, path_bytes(prefix).len())
            }
        };
        let host_detail = hosts.map_or((false, 0), |(detail, _)| *detail);
        let singles = [
            hosts.map(|(_, hosts)| Condition::Hosts(hosts.clone().into())),
            path,
            non_empty(kong.methods.iter().cloned()).map(Condition::Methods),
            non_empty(kong.snis.iter().map(Host::from)).map(Condition::Snis),
        ];
        let headers = kong.headers.iter().map(|header| Condition::KongHeader(header.clone().into()));
        let standing = Standing::Kong {
            points,
            literal_hosts,
            header_count: kong.headers.len(),
            regex_priority,
            prefix_length,
            host_detail,
        };
        (standing, singles.into_iter().flatten().chain(headers).chain([Condition::PathIsUtf8]).collect())
    };
    each_or_none(&kong.paths).flat_map(|path| each_or_none(&host_groups).map(move |hosts| draft(hosts, path))).collect()
}

fn path_bytes(path: &str) -> Box<[u8]> {
    canonical(path.as_bytes()).into()
}

fn non_empty<T>(items: impl Iterator<Item = T>) -> Option<Box<[T]>> {
    Some(items.collect::<Box<[T]>>()).filter(|items| !items.is_empty())
}

/// Each item, or a single `None` if there is none.
fn each_or_none<T>(items: &[T]) -> impl Iterator<Item = Option<&T>> {
    items.iter().map(Some).chain(items.is_empty().then_some(None))
}
