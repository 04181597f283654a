//! How each upstream's source is doing, for the API and as metrics.

use std::collections::HashMap;
use std::sync::Arc;

use covey_discovery::{Directory, Finding};
use covey_proxy::{Family, MetricKind::Gauge};

use crate::api::DiscoveryStatus;

pub(super) fn statuses(directory: &Directory) -> HashMap<Arc<str>, DiscoveryStatus> {
    let status = |(id, source, finding): (&Arc<str>, &str, Finding)| {
        let targets = finding.targets.len();
        let age_seconds = finding.age().map(|age| age.as_secs());
        (id.clone(), DiscoveryStatus { source: source.into(), targets, age_seconds, error: finding.error })
    };
    directory.in_use().findings().map(status).collect()
}

pub fn discovery_metrics(directory: &Directory) -> [Family; 3] {
    let mut targets = Family::new(Gauge, "discovery_targets", "Targets in use from the upstream's source.");
    let mut age = Family::new(Gauge, "discovery_age_seconds", "The time since the source last vouched for them.");
    let mut failing = Family::new(Gauge, "discovery_failing", "Whether asking the source fails, and with what error.");
    for (id, source, finding) in directory.in_use().findings() {
        let labels = [("upstream", &**id), ("source", source)];
        targets.add(&labels, finding.targets.len() as f64);
        if let Some(time) = finding.age() {
            age.add(&labels, time.as_secs_f64());
        }
        let error = ("error", finding.error.as_deref().unwrap_or_default());
        failing.add(&[labels[0], labels[1], error], finding.error.is_some().into());
    }
    [targets, age, failing]
}
