//! How a target is found to be failing: the `health-check`, `passive-health` and `circuit-breaker` blocks.

use std::time::Duration;

use super::headers::header_value;
use super::matches::request_target;
use crate::kdl::Value;
use crate::reader::Block;
use crate::unsupported::Risk;
use crate::value::{Parsed, choice, flag, integer, scalar_text, seconds};

const MOST: u32 = 1_000_000;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HealthCheck {
    pub probe: Probe,
    pub interval: Duration,
    pub timeout: Duration,
    pub healthy_threshold: u32,
    pub unhealthy_threshold: u32,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Probe {
    /// With the TLS handshake, if the upstream has one.
    Tcp,
    Http {
        path: String,
        expected_statuses: Vec<u16>,
        host: Option<String>,
    },
    /// An empty name asks about the server as a whole.
    Grpc {
        service: String,
    },
}

/// Both passive health and circuit breakers: when to stop sending to a target, and when to try it again.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Breaker {
    /// In a row, on all nodes together.
    pub failure_threshold: u32,
    pub error_rate: Option<ErrorRate>,
    /// Trials that must succeed, and how many may run at once on one node.
    pub success_threshold: u32,
    pub half_open_max_requests: u32,
    /// Before the first trial. It doubles with each that fails, up to `max_pause`.
    pub pause: Duration,
    pub max_pause: Duration,
    pub failure_statuses: Vec<u16>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ErrorRate {
    pub percent: u32,
    pub min_requests: u32,
    pub window: Duration,
}

impl HealthCheck {
    pub(crate) fn read(block: &mut Block<'_>) -> Self {
        Self {
            probe: block.block("type", probe).unwrap_or(Probe::Tcp),
            interval: block.get("interval-secs|interval", seconds).unwrap_or(Duration::from_secs(10)),
            timeout: block.get("timeout-secs|timeout", seconds).unwrap_or(Duration::from_secs(5)),
            healthy_threshold: block.get("healthy-threshold", integer(1..=MOST)).unwrap_or(2),
            unhealthy_threshold: block.get("unhealthy-threshold", integer(1..=MOST)).unwrap_or(3),
        }
    }
}

fn probe(block: &mut Block<'_>) -> Probe {
    match block.argument(choice(&["tcp", "http", "grpc", "inference", "mcp"].map(|name| (name, name)))) {
        Some("http") => {
            let statuses = block.list("expected-status", integer(100..=999));
            Probe::Http {
                path: block.get("path", request_target).unwrap_or_else(|| "/health".into()),
                expected_statuses: if statuses.is_empty() { vec![200] } else { statuses },
                host: block.get("host", header_value),
            }
        }
        // People name the checking service itself, which servers do not report on.
        Some("grpc") => Probe::Grpc {
            service: block
                .get("service", scalar_text)
                .filter(|name| name != "grpc.health.v1.Health")
                .unwrap_or_default(),
        },
        Some("tcp") => Probe::Tcp,
        other => {
            if let Some(name) = other {
                block.lacks_value(Risk::Safe, "type", name, "Covey checks by connecting instead");
            }
            block.ignore_the_rest();
            Probe::Tcp
        }
    }
}

impl Breaker {
    pub(crate) fn read(block: &mut Block<'_>) -> Self {
        let pause = block.get("timeout-seconds|timeout-secs", seconds).unwrap_or(Duration::from_secs(30));
        let status = |value: &Value<'_>| -> Parsed<_> {
            choice(&[("none", None)])(value).or_else(|_| integer(100..=999)(value).map(Some))
        };
        let statuses = block.list("failure-statuses", status);
        let percent = block.get("error-rate-percent|error-rate-threshold", integer(1..=100));
        let min_requests = block.get("min-requests", integer(1..=MOST)).unwrap_or(20);
        let window = block.get("window-secs", seconds).unwrap_or(Duration::from_secs(10));
        if !block.has("error-rate-percent|error-rate-threshold") && block.has("min-requests|window-secs") {
            block.reject("min-requests|window-secs", "this is only for an error rate", "add `error-rate-percent 50`");
        }
        Self {
            failure_threshold: block.get("failure-threshold", integer(1..=MOST)).unwrap_or(5),
            error_rate: percent.map(|percent| ErrorRate { percent, min_requests, window }),
            success_threshold: block.get("success-threshold", integer(1..=MOST)).unwrap_or(2),
            half_open_max_requests: block.get("half-open-max-requests", integer(1..=MOST)).unwrap_or(1),
            pause,
            max_pause: pause,
            failure_statuses: if statuses.is_empty() {
                vec![500, 502, 503, 504]
            } else {
                statuses.into_iter().flatten().collect()
            },
        }
    }

    /// Short pauses, since every request of the agent's routes fails until it is back.
    pub(crate) fn of_an_agent() -> Self {
        Self::backing_off(5, Duration::from_secs(4))
    }

    /// Reads from the upstream's own block. Passive health is on unless it is turned off.
    pub(crate) fn read_passive(upstream: &mut Block<'_>) -> Option<Self> {
        let mut is_on = true;
        let mut failure_threshold = 3;
        let mut max_pause = Duration::from_secs(30);
        upstream.block("passive-health", |block| {
            is_on = block.get("enabled", flag).unwrap_or(is_on);
            failure_threshold = block.get("failure-threshold", integer(1..=MOST)).unwrap_or(failure_threshold);
            max_pause = block.get("max-pause-secs", seconds).unwrap_or(max_pause);
        });
        is_on.then(|| Self::backing_off(failure_threshold, max_pause))
    }

    fn backing_off(failure_threshold: u32, max_pause: Duration) -> Self {
        Self {
            failure_threshold,
            error_rate: None,
            success_threshold: 1,
            half_open_max_requests: 1,
            pause: max_pause.min(Duration::from_secs(1)),
            max_pause,
            failure_statuses: Vec::new(),
        }
    }
}
