//! One upstream: which of its targets are usable, and which of them a request gets.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use covey_config::{Address, Algorithm, Breaker, Upstream};
use rand::Rng;

use crate::algorithm::Record;
use crate::cap::Cap;
use crate::checks::Checks;
use crate::gate::{Gate, Need};
use crate::hash::{hash, mix};
use crate::lease::Lease;
use crate::load::{Load, Survival};
use crate::round_robin::RoundRobin;
use crate::sticky::Cookies;
use crate::{Time, lock};

/// For one revision, and shared by all workers. What it has learned of a target passes on to the next revision's.
#[derive(Debug)]
pub struct Balancer {
    pub config: Arc<Upstream>,
    pub directives: Directives,
    pub(crate) targets: Vec<Arc<Target>>,
    pub(crate) is_drained: Vec<bool>,
    pub(crate) passive: Option<Gates>,
    /// The upstream's own, and then those of routes.
    pub(crate) breakers: Vec<Gates>,
    pub(crate) rotation: RoundRobin,
    pub(crate) has_equal_weights: bool,
    cookies: Option<Cookies>,
    pub(crate) survival: Mutex<Survival>,
}

/// What bears on an upstream from outside its own block.
#[derive(Clone, Default, PartialEq)]
pub struct Directives {
    /// By route id.
    pub route_breakers: Vec<(Arc<str>, Breaker)>,
    /// With the Unix time at which each was drained.
    pub drained: Vec<(Address, u64)>,
    pub cookie_key: Arc<[u8]>,
    /// During a rotation: cookies under these are good, and are replaced.
    pub other_cookie_keys: Vec<Arc<[u8]>>,
}

#[derive(Debug, Default)]
pub(crate) struct Target {
    pub subject: u64,
    pub load: Load,
    pub record: Record,
    pub checks: Arc<Checks>,
    pub cap: Cap,
}

/// One gate for each target.
#[derive(Debug)]
pub(crate) struct Gates {
    /// Absent for the upstream's own.
    pub route: Option<Arc<str>>,
    pub rules: Breaker,
    pub each: Vec<Arc<Gate>>,
}

/// What a request asks of the choice.
#[derive(Clone, Copy, Debug, Default)]
pub struct Wish<'a> {
    /// From [`Balancer::breaker_of`].
    pub breaker: Option<usize>,
    /// The [`hash`] of what a hashing algorithm goes by.
    pub key: Option<u64>,
    /// From [`Balancer::target_of_cookie`].
    pub sticky: Option<usize>,
    pub excluded: &'a [usize],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    NoTarget,
    /// The targets that would do are at their `max-requests`. Asking again counts as demand, and may soon succeed.
    AtCapacity,
}

impl Balancer {
    /// It needs [`Self::prime`] before its first request.
    pub fn new(config: Arc<Upstream>, directives: Directives, previous: Option<&Self>) -> Self {
        let old_targets: HashMap<_, _> =
            previous.iter().flat_map(|old| &old.targets).map(|target| (target.subject, target)).collect();
        let old_gates: HashMap<_, _> = previous
            .iter()
            .flat_map(|old| old.all_gates())
            .flat_map(|gates| &gates.each)
            .map(|gate| (gate.subject, gate))
            .collect();
        let subjects: Vec<_> = config
            .targets
            .iter()
            .map(|target| hash(&[config.id.as_bytes(), target.address.to_string().as_bytes()]))
            .collect();
        let gates = |kind: &str, route: Option<&Arc<str>>, rules: &Breaker| {
            let scope = hash(&[kind.as_bytes(), route.map_or(&[], |route| route.as_bytes())]);
            let gate =
                |subject| old_gates.get(&subject).map_or_else(|| Gate::new(subject).into(), |&gate| Arc::clone(gate));
            Gates {
                route: route.cloned(),
                rules: rules.clone(),
                each: subjects.iter().map(|&target| gate(mix(target, scope))).collect(),
            }
        };
        let target = |&subject: &u64| match old_targets.get(&subject) {
            Some(&old) => Arc::clone(old),
            None => Target { subject, ..Target::default() }.into(),
        };
        let of_routes = directives.route_breakers.iter().map(|(route, rules)| gates("breaker", Some(route), rules));
        let weights: Vec<u16> = config.targets.iter().map(|target| target.weight).collect();
        Self {
            targets: subjects.iter().map(target).collect(),
            is_drained: config
                .targets
                .iter()
                .map(|target| directives.drained.iter().any(|(address, _)| *address == target.address))
                .collect(),
            passive: config.passive_health.as_ref().map(|rules| gates("passive", None, rules)),
            breakers: config
                .circuit_breaker
                .iter()
                .map(|rules| gates("breaker", None, rules))
                .chain(of_routes)
                .collect(),
            rotation: RoundRobin::new(&weights),
            has_equal_weights: weights.windows(2).all(|pair| pair[0] == pair[1]),
            cookies: config.load_balancing.sticky.as_ref().map(|cookie| {
                let mut cookies = Cookies::new(&config, cookie, &directives.cookie_key);
                directives.other_cookie_keys.iter().for_each(|key| cookies.accept(Cookies::new(&config, cookie, key)));
                cookies
            }),
            survival: previous.map(|old| *lock(&old.survival)).unwrap_or_default().into(),
            config,
            directives,
        }
    }

    /// A route's own breaker takes the place of the upstream's.
    pub fn breaker_of(&self, route: &str) -> Option<usize> {
        self.breakers.iter().rposition(|gates| gates.route.as_deref().is_none_or(|owner| owner == route))
    }

    pub fn target_of_cookie(&self, value: &[u8]) -> Option<usize> {
        self.cookies.as_ref()?.target(value)
    }

    /// The value of `Set-Cookie` that keeps a client on `target`.
    pub fn cookie_for(&self, target: usize) -> Option<&str> {
        self.cookies.as_ref().map(|cookies| cookies.header(target))
    }

    pub fn checks(&self, target: usize) -> &Arc<Checks> {
        &self.targets[target].checks
    }

    pub fn pick(&self, wish: Wish<'_>, now: Time, random: &mut impl Rng) -> Result<Lease<'_>, Refusal> {
        if let Some(target) = wish.sticky.filter(|&target| self.is_usable(target, wish, Need::Affinity, now)) {
            // It waits for its own target rather than lose its session.
            match self.lease(target, wish, Need::Affinity, now) {
                Err(Refusal::NoTarget) => {}
                outcome => return outcome,
            }
        }
        // A key, like a cookie, belongs on one target.
        let first_need = if wish.key.is_some() { Need::Affinity } else { Need::Ordinary };
        for need in [first_need, Need::LastResort] {
            let is_usable = |target| self.is_usable(target, wish, need, now);
            // A choice fails only if another thread has just taken the last place or the one trial.
            for _ in 0..=self.targets.len() {
                let Some(target) = self.choose(wish.key, |target| self.has_room(target) && is_usable(target), random)
                else {
                    break;
                };
                if let Ok(lease) = self.lease(target, wish, need, now) {
                    return Ok(lease);
                }
            }
            let mut is_any_full = false;
            for full in (0..self.targets.len()).filter(|&target| !self.has_room(target) && is_usable(target)) {
                self.targets[full].cap.turn_away();
                is_any_full = true;
            }
            if is_any_full {
                return Err(Refusal::AtCapacity);
            }
        }
        Err(Refusal::NoTarget)
    }

    /// Whether [`Self::pick`] would find a target, given room.
    pub fn has_usable_target(&self, wish: Wish<'_>, now: Time) -> bool {
        (0..self.targets.len()).any(|target| self.is_usable(target, wish, Need::LastResort, now))
    }

    pub(crate) fn all_gates(&self) -> impl Iterator<Item = &Gates> {
        self.passive.iter().chain(&self.breakers)
    }

    pub(crate) fn goes_by_load(&self) -> bool {
        let algorithm = &self.config.load_balancing.algorithm;
        matches!(algorithm, Algorithm::LeastConnections | Algorithm::PowerOfTwoChoices | Algorithm::Adaptive)
    }

    fn gates(&self, wish: Wish<'_>) -> [Option<&Gates>; 2] {
        [self.passive.as_ref(), wish.breaker.map(|position| &self.breakers[position])]
    }

    fn is_usable(&self, target: usize, wish: Wish<'_>, need: Need, now: Time) -> bool {
        !(self.is_drained[target]
            || wish.excluded.contains(&target)
            || self.config.health_check.is_some() && self.targets[target].checks.is_failing())
            && self
                .gates(wish)
                .into_iter()
                .flatten()
                .all(|gates| gates.each[target].would_admit(&gates.rules, need, now))
    }

    fn limit(&self, target: usize) -> u32 {
        self.config.targets[target].max_requests.map_or(u32::MAX, |_| self.targets[target].cap.allowed())
    }

    fn has_room(&self, target: usize) -> bool {
        self.config.targets[target].max_requests.is_none() || self.targets[target].load.here() < self.limit(target)
    }

    fn lease(&self, target: usize, wish: Wish<'_>, need: Need, now: Time) -> Result<Lease<'_>, Refusal> {
        let load = &self.targets[target].load;
        let is_count_needed = self.goes_by_load() || self.config.targets[target].max_requests.is_some();
        let seat = if is_count_needed { load.enter(self.limit(target)) } else { Some(load.enter_loosely()) };
        let Some(seat) = seat else {
            self.targets[target].cap.turn_away();
            return Err(Refusal::AtCapacity);
        };
        Lease::through(self.gates(wish), self, target, seat, need, now).ok_or(Refusal::NoTarget)
    }
}

/// Leaves the key out.
impl std::fmt::Debug for Directives {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Directives")
            .field("route_breakers", &self.route_breakers)
            .field("drained", &self.drained)
            .finish_non_exhaustive()
    }
}
