//! A route's filters and agents, looked up and in the order in which they run.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use covey_agent::Agent;
use covey_balance::Limiter;
use covey_config::{AgentEvent, AgentUse, FailureMode, Filter, FilterAction, Route};

use crate::plan::Plan;
use crate::record::AgentTally;

pub(crate) struct Chain {
    pub steps: Vec<Step>,
    /// In lower case, with `-` for `_`.
    trusted_headers: BTreeSet<String>,
}

pub(crate) enum Step {
    /// Agents that stand next to each other are asked at once.
    Agents(Vec<Consultation>),
    Limit(Arc<Limiter>),
    Other(Arc<Filter>),
}

/// An agent as one route uses it.
pub(crate) struct Consultation {
    pub agent: Arc<RunningAgent>,
    pub events: Vec<AgentEvent>,
    pub timeout: Duration,
    pub body_timeout: Duration,
    pub max_request_body: u64,
    pub max_response_body: u64,
    pub fails_open: bool,
}

pub(crate) struct RunningAgent {
    pub client: Arc<Agent>,
    /// Outlives a change of the agent's settings.
    pub tally: Arc<Mutex<AgentTally>>,
}

impl Chain {
    /// Nothing for a route that needs none.
    pub fn of(route: &Route, plan: &Plan) -> Option<Self> {
        let mut chain = Self {
            steps: Vec::new(),
            trusted_headers: route.policies.trusted_headers.iter().map(|name| fold(name)).collect(),
        };
        for filter in route.filters.iter().filter_map(|id| plan.filters.get(&**id)) {
            match &filter.action {
                FilterAction::Agent(using) => chain.consult(using, route, plan),
                FilterAction::RateLimit(_) => {
                    chain.steps.extend(plan.limiters.get(&("filter", filter.id.clone())).cloned().map(Step::Limit));
                }
                other => {
                    if let FilterAction::Auth(auth) = other {
                        chain.trusted_headers.extend(auth.trusted_headers().map(fold));
                    }
                    chain.steps.push(Step::Other(filter.clone()));
                }
            }
        }
        for id in &route.agents {
            chain.consult(&AgentUse { agent: id.clone(), ..AgentUse::default() }, route, plan);
        }
        Some(chain).filter(|chain| !(chain.steps.is_empty() && chain.trusted_headers.is_empty()))
    }

    /// Some servers read `_` in a name as `-`.
    pub fn is_trusted_header(&self, name: &[u8]) -> bool {
        let name = || name.iter().map(|&byte| if byte == b'_' { b'-' } else { byte.to_ascii_lowercase() });
        self.trusted_headers.iter().any(|trusted| match trusted.strip_suffix('*') {
            Some(start) => name().take(start.len()).eq(start.bytes()),
            None => name().eq(trusted.bytes()),
        })
    }

    pub fn actions(&self) -> impl Iterator<Item = &FilterAction> {
        self.steps.iter().filter_map(|step| if let Step::Other(filter) = step { Some(&filter.action) } else { None })
    }

    pub fn consultations(&self) -> impl Iterator<Item = &Consultation> {
        self.steps.iter().flat_map(|step| if let Step::Agents(group) = step { &group[..] } else { &[] })
    }

    fn consult(&mut self, using: &AgentUse, route: &Route, plan: &Plan) {
        // A config that names an agent which it lacks is never committed.
        let agent = plan.agents[&*using.agent].clone();
        let config = &agent.client.config;
        let mut events = config.events.clone();
        events.retain(|event| *event != AgentEvent::RequestBody || using.inspect_body.is_none());
        events.extend((using.inspect_body == Some(true)).then_some(AgentEvent::RequestBody));
        let most_time = using.timeout.unwrap_or(Duration::MAX);
        let most_bytes = using.max_body.unwrap_or(u64::MAX);
        let consultation = Consultation {
            events,
            timeout: config.timeout.min(most_time),
            body_timeout: config.body_timeout.unwrap_or(config.timeout.min(most_time)),
            max_request_body: config.max_request_body.min(most_bytes),
            max_response_body: config.max_response_body.min(most_bytes),
            fails_open: using.failure_mode.or(route.policies.failure_mode).unwrap_or(config.failure_mode)
                == FailureMode::Open,
            agent,
        };
        match self.steps.last_mut() {
            Some(Step::Agents(group)) => group.push(consultation),
            _ => self.steps.push(Step::Agents(vec![consultation])),
        }
    }
}

fn fold(name: &str) -> String {
    name.to_ascii_lowercase().replace('_', "-")
}
