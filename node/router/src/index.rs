//! Narrows the rules down by host and by path.
//!
//! The index only ever leaves rules out that cannot match. What it offers is then checked, so a key that is too
//! wide costs time and never a wrong answer.

use covey_config::Pattern;
use covey_config::expression::{Term, TextField, TextTest};
use foldhash::{HashMap, HashMapExt};

use crate::Rule;
use crate::condition::{Condition, HostForm};
use crate::expression::necessary;
use crate::regex_set::{Frequencies, RegexSet};
use crate::trie::{self, Trie};

/// No key is longer than a host name may be, which bounds the work for a request whose host is.
const MAX_HOST_KEY_BYTES: usize = 255;
/// A rule is filed under each pair of a host and a path, so an expression with more hosts is filed under none.
const MAX_HOSTS_OF_EXPRESSION: usize = 256;

#[derive(Debug, Default)]
pub(crate) struct Index {
    any_host: Option<Table>,
    exact_hosts: HashMap<Box<[u8]>, Table>,
    /// By `.example.com`, and by `example.`
    host_suffixes: HashMap<Box<[u8]>, Table>,
    host_prefixes: HashMap<Box<[u8]>, Table>,
    /// Rules that only a regex for the host tells apart.
    host_regexes: Option<RegexSet>,
    paths: Trie,
}

/// The rules of one host.
#[derive(Debug)]
struct Table {
    root: u32,
    regexes: Option<Box<RegexSet>>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum HostKey<'a> {
    Any,
    Exact(&'a [u8]),
    Suffix(&'a [u8]),
    Prefix(&'a [u8]),
}

#[derive(Clone, Copy)]
enum PathKey<'a> {
    Exact(&'a [u8]),
    Prefix(&'a [u8]),
    Regex(&'a Pattern),
}

#[derive(Default)]
struct Draft<'a> {
    keys: Vec<trie::Key<'a>>,
    regexes: Vec<(&'a Pattern, u32)>,
}

impl Index {
    pub fn new(rules: &[Rule]) -> Self {
        let path_keys: Vec<_> = rules.iter().map(path_keys).collect();
        let regexes = path_keys
            .iter()
            .flatten()
            .filter_map(|key| if let PathKey::Regex(pattern) = key { Some(*pattern) } else { None });
        let frequencies = Frequencies::of(regexes);
        let (mut drafts, mut host_regexes) = (HashMap::<_, Draft<'_>>::new(), Vec::new());
        for ((rule, paths), rank) in rules.iter().zip(&path_keys).zip(0..) {
            let hosts = host_keys(rule);
            if let (Some(pattern), [HostKey::Any], [PathKey::Prefix(b"" | b"/")]) =
                (host_regex(rule), &hosts[..], &paths[..])
            {
                host_regexes.push((pattern, rank));
                continue;
            }
            for (host, &path) in hosts.into_iter().flat_map(|host| paths.iter().map(move |path| (host, path))) {
                let draft = drafts.entry(host).or_default();
                match path {
                    PathKey::Exact(path) => draft.keys.push((path, true, rank)),
                    PathKey::Prefix(prefix) => draft.keys.push((prefix, false, rank)),
                    PathKey::Regex(pattern) if frequencies.prefix_is_enough(pattern) => {
                        draft.keys.push((pattern.prefix(), false, rank))
                    }
                    PathKey::Regex(pattern) => draft.regexes.push((pattern, rank)),
                }
            }
        }

        let of_hosts = Frequencies::of(host_regexes.iter().map(|(pattern, _)| *pattern));
        let mut index = Self {
            host_regexes: (!host_regexes.is_empty()).then(|| RegexSet::new(&host_regexes, &of_hosts)),
            ..Self::default()
        };
        for (host, Draft { mut keys, mut regexes }) in drafts {
            // With a regex or two for each of many hosts, a set for each would cost more than it saves.
            if regexes.len() <= 2 {
                keys.extend(regexes.drain(..).map(|(pattern, rank)| (pattern.prefix(), false, rank)));
            }
            let regexes = (!regexes.is_empty()).then(|| RegexSet::new(&regexes, &frequencies).into());
            let table = Table { root: index.paths.add_tree(keys), regexes };
            match host {
                HostKey::Any => index.any_host.replace(table),
                HostKey::Exact(name) => index.exact_hosts.insert(name.into(), table),
                HostKey::Suffix(suffix) => index.host_suffixes.insert(suffix.into(), table),
                HostKey::Prefix(prefix) => index.host_prefixes.insert(prefix.into(), table),
            };
        }
        index
    }

    /// Replaces `found` with the ranks of the rules that may match, in order.
    pub fn candidates(&self, host: &[u8], path: &[u8], found: &mut Vec<u32>) {
        found.clear();
        let mut visit = |table: Option<&Table>| {
            let Some(table) = table else { return };
            self.paths.collect(table.root, path, found);
            table.regexes.iter().for_each(|regexes| regexes.collect(path, found));
        };
        visit(self.any_host.as_ref());
        visit(self.exact_hosts.get(host));
        if !self.host_suffixes.is_empty() || !self.host_prefixes.is_empty() {
            for dot in memchr::memchr_iter(b'.', host) {
                let (prefix, suffix) = (&host[..=dot], &host[dot..]);
                if suffix.len() <= MAX_HOST_KEY_BYTES {
                    visit(self.host_suffixes.get(suffix));
                }
                if prefix.len() <= MAX_HOST_KEY_BYTES {
                    visit(self.host_prefixes.get(prefix));
                }
            }
        }
        self.host_regexes.iter().for_each(|regexes| regexes.collect(host, found));
        found.sort_unstable();
        found.dedup();
    }
}

/// Whether a rule asks for nothing but the path that it is filed under.
pub(crate) fn is_only_a_key(conditions: &[Condition]) -> bool {
    match conditions {
        [Condition::Path(_)] => true,
        [Condition::PathPrefix(prefix)] => prefix.len() > 1,
        [Condition::Expression(expression)] => matches!(
            *expression.root,
            Term::Text {
                field: TextField::Path,
                lower: false,
                test: TextTest::Equals(_) | TextTest::StartsWith(_),
                ..
            }
        ),
        _ => false,
    }
}

fn host_keys(rule: &Rule) -> Vec<HostKey<'_>> {
    let keys = rule.conditions.iter().find_map(|condition| match condition {
        Condition::Hosts(hosts) => Some(Vec::from_iter(hosts.iter().map(|host| match host.form {
            HostForm::Exact => HostKey::Exact(&host.text),
            HostForm::OneLabelBefore | HostForm::AnythingBefore => HostKey::Suffix(&host.text),
            HostForm::AnythingAfter => HostKey::Prefix(&host.text),
        }))),
        Condition::Expression(expression) => necessary(&expression.root, &TextField::Host, &|test| match test {
            TextTest::Equals(name) => Some(HostKey::Exact(name.as_bytes())),
            TextTest::EndsWith(suffix) if suffix.starts_with('.') && suffix.len() <= MAX_HOST_KEY_BYTES => {
                Some(HostKey::Suffix(suffix.as_bytes()))
            }
            _ => None,
        })
        .filter(|keys| keys.len() <= MAX_HOSTS_OF_EXPRESSION),
        _ => None,
    });
    keys.unwrap_or_else(|| vec![HostKey::Any])
}

fn host_regex(rule: &Rule) -> Option<&Pattern> {
    rule.conditions
        .iter()
        .find_map(|condition| if let Condition::HostRegex(pattern) = condition { Some(pattern) } else { None })
}

fn path_keys(rule: &Rule) -> Vec<PathKey<'_>> {
    // `path-prefix "/"` beside a regex is common, and says nothing.
    let keys = rule.conditions.iter().find_map(|condition| match condition {
        Condition::Path(path) => Some(vec![PathKey::Exact(path)]),
        Condition::PathPrefix(prefix) if prefix.len() > 1 => Some(vec![PathKey::Prefix(prefix)]),
        Condition::PathRegex(pattern) => Some(vec![PathKey::Regex(pattern)]),
        Condition::Expression(expression) => necessary(&expression.root, &TextField::Path, &|test| match test {
            TextTest::Equals(path) => Some(PathKey::Exact(path.as_bytes())),
            TextTest::StartsWith(prefix) => Some(PathKey::Prefix(prefix.as_bytes())),
            TextTest::Matches(pattern) => Some(PathKey::Regex(pattern)),
            _ => None,
        }),
        _ => None,
    });
    keys.unwrap_or_else(|| vec![PathKey::Prefix(b"")])
}
