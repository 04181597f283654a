//! Remembers the router's work for recent requests.
//!
//! The key is the method, the host and the path, so what is remembered is only what those decide: the rules that they
//! leave in the running. Whatever else a rule asks for is checked on every request.

use std::num::NonZeroUsize;

use foldhash::fast::RandomState;
use lru::LruCache;

use crate::request::{Facts, Request};
use crate::{Router, Rule};

/// Together with the capacity, these bound the memory.
const MAX_KEY_BYTES: usize = 512;
const MAX_CONTENDERS: usize = 64;

/// For one thread and one router. A new revision gets a new one.
pub struct Cache {
    entries: Option<LruCache<Vec<u8>, Contenders, RandomState>>,
    stats: CacheStats,
    /// Reused from request to request, and taken from each entry that is evicted.
    key: Vec<u8>,
    candidates: Vec<u32>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct CacheStats {
    pub entries: usize,
    pub capacity: usize,
    pub hits: u64,
    pub misses: u64,
    pub evictions: u64,
    /// By the routes' positions. It ends with the last that has any.
    pub hits_by_route: Vec<u64>,
}

/// Ranks of rules.
#[derive(Default)]
struct Contenders {
    /// Those that depend on more than the key, in order.
    to_check: Vec<u32>,
    /// The first that does not, and matches.
    otherwise: Option<u32>,
}

impl Cache {
    /// With a capacity of zero it remembers nothing.
    pub fn new(capacity: usize) -> Self {
        // Unbounded, so that it takes memory only as it fills.
        let entries = NonZeroUsize::new(capacity).map(|_| LruCache::unbounded_with_hasher(RandomState::default()));
        Self {
            entries,
            stats: CacheStats { capacity, ..CacheStats::default() },
            key: Vec::new(),
            candidates: Vec::new(),
        }
    }

    pub fn stats(&self) -> CacheStats {
        CacheStats { entries: self.entries.as_ref().map_or(0, LruCache::len), ..self.stats.clone() }
    }

    /// The rank of the first rule that matches.
    pub(crate) fn find(&mut self, router: &Router, request: &Request<'_>) -> Option<usize> {
        let parts = [request.method.as_str().as_bytes(), request.host, request.path];
        let mut entries =
            self.entries.as_mut().filter(|_| parts.iter().map(|part| part.len()).sum::<usize>() <= MAX_KEY_BYTES);
        if let Some(entries) = &mut entries {
            self.key.clear();
            self.key.extend(parts[..2].iter().flat_map(|part| (part.len() as u16).to_ne_bytes()));
            parts.iter().for_each(|part| self.key.extend_from_slice(part));
            if let Some(contenders) = entries.get(&self.key) {
                let winner = contenders.decide(&router.rules, request);
                self.stats.count_hit(winner.map(|rank| router.rules[rank].route));
                return winner;
            }
        }

        self.stats.misses += 1;
        let facts = Facts::new(request);
        router.index.candidates(&facts.host, &facts.path, &mut self.candidates);
        let mut contenders = Contenders::default();
        for &rank in &self.candidates {
            let rule = &router.rules[rank as usize];
            if !rule.may_hold(&facts) {
                continue;
            }
            if !rule.is_dynamic {
                contenders.otherwise = Some(rank);
                break;
            }
            contenders.to_check.push(rank);
        }
        let winner = contenders.decide(&router.rules, request);
        if let Some(entries) = entries.filter(|_| contenders.to_check.len() <= MAX_CONTENDERS) {
            let evicted = (entries.len() >= self.stats.capacity).then(|| entries.pop_lru()).flatten();
            self.stats.evictions += u64::from(evicted.is_some());
            entries.put(std::mem::replace(&mut self.key, evicted.map(|(key, _)| key).unwrap_or_default()), contenders);
        }
        winner
    }
}

impl Contenders {
    fn decide(&self, rules: &[Rule], request: &Request<'_>) -> Option<usize> {
        let facts = (!self.to_check.is_empty()).then(|| Facts::new(request));
        let checked =
            facts.and_then(|facts| self.to_check.iter().copied().find(|&rank| rules[rank as usize].holds(&facts)));
        checked.or(self.otherwise).map(|rank| rank as usize)
    }
}

impl CacheStats {
    fn count_hit(&mut self, route: Option<usize>) {
        self.hits += 1;
        if let Some(route) = route {
            self.hits_by_route.resize(self.hits_by_route.len().max(route + 1), 0);
            self.hits_by_route[route] += 1;
        }
    }
}
