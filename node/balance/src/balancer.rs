//! One upstream: which of its targets are usable, the lease that a request holds on one, and what is shared about them.

use std::cell::Cell;
use std::collections::HashMap;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use covey_config::{Address, Algorithm, Breaker, Upstream};
use rand::Rng;

use crate::algorithm::Record;
use crate::checks::Checks;
use crate::gate::{Gate, Need, Pass};
use crate::hash::{hash, mix};
use crate::load::{Load, Survival};
use crate::report::{Cause, Entry, Fact, Peers};
use crate::round_robin::RoundRobin;
use crate::share::{Share, Situation};
use crate::sticky::Cookies;
use crate::{Time, lock};

/// What is kept of the demand for a capped target, from one round to the next.
const DEMAND_MEMORY: f64 = 0.8;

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
    survival: Mutex<Survival>,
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

#[derive(Debug)]
pub(crate) struct Target {
    pub subject: u64,
    pub load: Load,
    pub record: Record,
    pub checks: Arc<Checks>,
    /// This node's share of `max-requests`.
    pub allowed: AtomicU32,
    /// Requests that found that share used up, in this round.
    turned_away: AtomicU32,
    /// With the demand. Only the tick takes this.
    cap: Mutex<(Share, f64)>,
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

/// How an attempt ended, where that says something of the target.
#[derive(Clone, Copy, Debug)]
pub enum Outcome {
    Answered { status: u16, latency: Duration },
    Failed(Cause),
}

/// Counts a request against its target until it is dropped.
#[derive(Debug)]
pub struct Lease<'a> {
    pub target: usize,
    balancer: &'a Balancer,
    round: u16,
    /// Passive health and the breaker.
    gates: [Option<&'a Gates>; 2],
    /// Through each of those, until the outcome is known.
    passes: [Cell<Option<Pass>>; 2],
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
        let of_routes = directives.route_breakers.iter().map(|(route, rules)| gates("breaker", Some(route), rules));
        let weights: Vec<u16> = config.targets.iter().map(|target| target.weight).collect();
        Self {
            targets: subjects
                .iter()
                .map(|subject| old_targets.get(subject).map_or_else(|| Target::new(*subject), |&old| Arc::clone(old)))
                .collect(),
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

    /// Gives each newly capped target its first share.
    pub fn prime(&self, peers: &Peers) {
        for (target, config) in self.targets.iter().zip(&self.config.targets) {
            match config.max_requests {
                Some(cap) if lock(&target.cap).0.is_new() => _ = target.tick_cap(cap, target.load.here(), peers),
                Some(_) => {}
                None => *lock(&target.cap) = Default::default(),
            }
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
                self.targets[full].turned_away.fetch_add(1, Relaxed);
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

    /// Takes in the others' counts. They lose their worth by the millisecond, so they do not wait for the next tick.
    pub fn hear(&self, peers: &Peers) {
        let lasting = |(_, fact): &(usize, Fact)| match fact {
            Fact::Load { lasting_tenths, .. } => *lasting_tenths,
            _ => 0,
        };
        for target in self.targets.iter().filter(|_| self.goes_by_load()) {
            target.load.set_elsewhere(peers.about(target.subject).iter().map(lasting).fold(0, u32::saturating_add));
        }
    }

    /// Takes in all that the others have said, and adds to `report` what this node has to say.
    pub fn tick(&self, peers: &Peers, now: Time, report: &mut Vec<Entry>) {
        self.hear(peers);
        let censuses: Vec<_> = self.targets.iter().map(|target| target.load.next_round()).collect();
        let mut survival = lock(&self.survival);
        survival.observe(&censuses);

        for ((target, config), census) in self.targets.iter().zip(&self.config.targets).zip(censuses) {
            let lasting_tenths = if self.goes_by_load() { survival.lasting_tenths(census) } else { 0 };
            let facts = [
                (census.in_flight > 0).then_some(Fact::Load { in_flight: census.in_flight, lasting_tenths }),
                self.config.health_check.as_ref().and_then(|_| target.checks.fact()),
                config.max_requests.and_then(|cap| target.tick_cap(cap, census.in_flight, peers)),
            ];
            report.extend(facts.into_iter().flatten().map(|fact| Entry { subject: target.subject, fact }));
        }
        for (gate, rules) in self.all_gates().flat_map(|gates| gates.each.iter().map(|gate| (gate, &gates.rules))) {
            report.extend(
                gate.tick(rules, peers, now).map(|fact| Entry { subject: gate.subject, fact: Fact::Gate(fact) }),
            );
        }
    }

    pub(crate) fn all_gates(&self) -> impl Iterator<Item = &Gates> {
        self.passive.iter().chain(&self.breakers)
    }

    fn goes_by_load(&self) -> bool {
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
        self.config.targets[target].max_requests.map_or(u32::MAX, |_| self.targets[target].allowed.load(Relaxed))
    }

    fn has_room(&self, target: usize) -> bool {
        self.config.targets[target].max_requests.is_none() || self.targets[target].load.here() < self.limit(target)
    }

    fn lease(&self, target: usize, wish: Wish<'_>, need: Need, now: Time) -> Result<Lease<'_>, Refusal> {
        let Some(round) = self.targets[target].load.enter(self.limit(target)) else {
            self.targets[target].turned_away.fetch_add(1, Relaxed);
            return Err(Refusal::AtCapacity);
        };
        let lease = Lease { target, balancer: self, round, gates: self.gates(wish), passes: Default::default() };
        for (gates, slot) in lease.gates.into_iter().zip(&lease.passes) {
            if let Some(gates) = gates {
                slot.set(Some(gates.each[target].enter(&gates.rules, need, now).ok_or(Refusal::NoTarget)?));
            }
        }
        Ok(lease)
    }
}

impl Target {
    fn new(subject: u64) -> Arc<Self> {
        let (load, record, checks, allowed, turned_away, cap) = Default::default();
        Arc::new(Self { subject, load, record, checks, allowed, turned_away, cap })
    }

    fn tick_cap(&self, cap: u32, in_flight: u32, peers: &Peers) -> Option<Fact> {
        let claims = peers
            .about(self.subject)
            .iter()
            .filter_map(|(peer, fact)| if let Fact::Cap(claim) = fact { Some((*peer, *claim)) } else { None });
        let (whole, (share, demand)) = (f64::from(cap), &mut *lock(&self.cap));
        let wanted = in_flight.saturating_add(self.turned_away.swap(0, Relaxed)).min(cap);
        *demand = f64::from(wanted).max((DEMAND_MEMORY * *demand * 10.0).floor() / 10.0);
        let situation = Situation {
            peers,
            heard: &claims.collect::<Vec<_>>(),
            demand: *demand / whole,
            in_use: f64::from(in_flight) / whole,
            units: Some(cap),
        };
        let (usable, claim) = share.tick(&situation);
        self.allowed.store((usable * whole).round() as u32, Relaxed);
        claim.map(Fact::Cap)
    }
}

impl Lease<'_> {
    /// Only the first report counts.
    pub fn report(&self, outcome: Outcome, now: Time) {
        let (balancer, [passive, breaker]) = (self.balancer, self.take_passes());
        if let Some((gates, pass)) = passive {
            // Passive health asks only whether the target can be reached.
            let verdict = match outcome {
                Outcome::Answered { .. } => Some(Ok(())),
                Outcome::Failed(cause) => (cause == Cause::Unreachable).then_some(Err(cause)),
            };
            gates.each[self.target].leave(&gates.rules, pass, verdict.map(|verdict| (verdict, now)));
        }
        if let Some((gates, pass)) = breaker {
            let verdict = match outcome {
                Outcome::Answered { status, .. } if gates.rules.failure_statuses.contains(&status) => {
                    Err(Cause::Status(status))
                }
                Outcome::Answered { .. } => Ok(()),
                Outcome::Failed(cause) => Err(cause),
            };
            gates.each[self.target].leave(&gates.rules, pass, Some((verdict, now)));
        }
        if balancer.config.load_balancing.algorithm == Algorithm::Adaptive {
            balancer.targets[self.target].record.note(match outcome {
                Outcome::Answered { status: ..500, latency } => Some(latency),
                _ => None,
            });
        }
    }

    fn take_passes(&self) -> [Option<(&Gates, Pass)>; 2] {
        [0, 1].map(|position| self.gates[position].zip(self.passes[position].take()))
    }
}

impl Drop for Lease<'_> {
    fn drop(&mut self) {
        self.take_passes()
            .into_iter()
            .flatten()
            .for_each(|(gates, pass)| gates.each[self.target].leave(&gates.rules, pass, None));
        self.balancer.targets[self.target].load.leave(self.round);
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
