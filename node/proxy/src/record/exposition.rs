//! Metrics in Prometheus's text format.

use prometheus::TextEncoder;
use prometheus::proto::{self, Bucket, LabelPair, Metric, MetricFamily, MetricType};

use super::tally::{BUCKETS, Histogram, METHODS, Totals};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MetricKind {
    Counter,
    Gauge,
}

/// A metric with all its series. Its name is without the configured prefix.
pub struct Family {
    name: &'static str,
    help: &'static str,
    kind: MetricType,
    series: Vec<Metric>,
}

impl Family {
    pub fn new(kind: MetricKind, name: &'static str, help: &'static str) -> Self {
        let kind = if kind == MetricKind::Counter { MetricType::COUNTER } else { MetricType::GAUGE };
        Self { name, help, kind, series: Vec::new() }
    }

    /// A metric with one series and no labels.
    pub fn single(kind: MetricKind, name: &'static str, help: &'static str, value: f64) -> Self {
        let mut family = Self::new(kind, name, help);
        family.add(&[], value);
        family
    }

    pub fn add(&mut self, labels: &[(&str, &str)], value: f64) {
        let mut metric = labelled(labels);
        if self.kind == MetricType::COUNTER {
            let mut counter = proto::Counter::default();
            counter.set_value(value);
            metric.set_counter(counter);
        } else {
            let mut gauge = proto::Gauge::default();
            gauge.set_value(value);
            metric.set_gauge(gauge);
        }
        self.series.push(metric);
    }

    pub(super) fn of_histograms(name: &'static str, help: &'static str) -> Self {
        Self { name, help, kind: MetricType::HISTOGRAM, series: Vec::new() }
    }

    pub(super) fn add_histogram(&mut self, labels: &[(&str, &str)], Histogram { counts, sum_micros }: &Histogram) {
        let mut so_far = 0;
        let bucket = |(&bound, count): (&u64, &u64)| {
            so_far += count;
            let mut bucket = Bucket::default();
            bucket.set_upper_bound(bound as f64 / 1e6);
            bucket.set_cumulative_count(so_far);
            bucket
        };
        let mut histogram = proto::Histogram::default();
        histogram.set_bucket(BUCKETS.iter().zip(counts).map(bucket).collect());
        histogram.set_sample_count(counts.iter().sum());
        histogram.set_sample_sum(*sum_micros as f64 / 1e6);
        let mut metric = labelled(labels);
        metric.set_histogram(histogram);
        self.series.push(metric);
    }
}

fn labelled(labels: &[(&str, &str)]) -> Metric {
    let pair = |&(name, value): &(&str, &str)| {
        let mut pair = LabelPair::default();
        pair.set_name(name.into());
        pair.set_value(value.into());
        pair
    };
    Metric::from_label(labels.iter().map(pair).collect())
}

pub(crate) fn render(prefix: &str, totals: &Totals, others: Vec<Family>) -> String {
    let encodable = |Family { name, help, kind, series }| {
        let mut family = MetricFamily::default();
        family.set_name(format!("{prefix}_{name}"));
        family.set_help(help.into());
        family.set_field_type(kind);
        family.set_metric(series);
        family
    };
    let all = of_routes(totals).into_iter().chain(of_upstreams(totals)).chain(others);
    let families: Vec<_> = all.filter(|family| !family.series.is_empty()).map(encodable).collect();
    // Encoding fails only for a family without a name or without series.
    TextEncoder::new().encode_to_string(&families).unwrap_or_default()
}

fn of_routes(totals: &Totals) -> [Family; 5] {
    use MetricKind::{Counter, Gauge};
    let mut requests = Family::new(Counter, "requests_total", "Requests that have ended.");
    let mut failures =
        Family::new(Counter, "request_failures_total", "Requests that the gateway refused or could not complete.");
    let mut duration =
        Family::of_histograms("request_duration_seconds", "From a request's header to the end of its response.");
    for (id, counts) in totals.routes.iter().filter(|(_, counts)| !counts.responses.0.is_empty()) {
        let route = ("route", &**id);
        for ((method, status), count) in &counts.responses.0 {
            requests.add(&[route, ("method", METHODS[*method]), ("status", &status.to_string())], *count as f64);
        }
        for (fault, count) in &counts.faults.0 {
            failures.add(&[route, ("reason", fault.code())], *count as f64);
        }
        duration.add_histogram(&[route], &counts.time);
    }
    let in_flight = Family::single(Gauge, "requests_in_flight", "Requests being served.", totals.in_flight as f64);
    let help = "TLS handshakes with clients that failed.";
    let handshakes = Family::single(Counter, "tls_handshake_failures_total", help, totals.failed_handshakes as f64);
    [requests, failures, duration, in_flight, handshakes]
}

fn of_upstreams(totals: &Totals) -> [Family; 4] {
    use MetricKind::Counter;
    let mut responses = Family::new(Counter, "upstream_requests_total", "Attempts that a target answered.");
    let mut failures = Family::new(Counter, "upstream_failures_total", "Attempts that brought no response.");
    let mut retries =
        Family::new(Counter, "upstream_retries_total", "Times that a request was sent again or elsewhere.");
    let mut latency =
        Family::of_histograms("upstream_latency_seconds", "From the start of an attempt to the response's header.");
    for (id, counts) in &totals.upstreams {
        let upstream = ("upstream", &**id);
        for (status, count) in &counts.responses.0 {
            responses.add(&[upstream, ("status", &status.to_string())], *count as f64);
        }
        for (fault, count) in &counts.faults.0 {
            failures.add(&[upstream, ("reason", fault.code())], *count as f64);
        }
        retries.add(&[upstream], counts.retries as f64);
        latency.add_histogram(&[upstream], &counts.time);
    }
    [responses, failures, retries, latency]
}
