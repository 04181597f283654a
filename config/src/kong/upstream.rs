//! Reads a Kong file's upstreams, with their targets and health checks, into the lines of KDL that say the same.

use super::read::{Directory, skip_bookkeeping};
use crate::kdl::{Value, quote};
use crate::model::{Address, header_name, target_address};
use crate::reader::{Block, Key};
use crate::unsupported::Risk;
use crate::value::{Parsed, choice, integer, seconds, seconds_or_zero, text};

pub(super) struct Upstream {
    pub name: String,
    pub targets: Vec<(Address, u16)>,
    /// All else, as KDL.
    pub settings: Vec<String>,
}

pub(super) fn read_all(root: &mut Block<'_>) -> Vec<Upstream> {
    let (mut directory, mut upstreams) = (Directory::default(), Vec::new());
    root.blocks("upstreams", |block| {
        let name = directory.register(block, upstreams.len()).unwrap_or_default().to_ascii_lowercase();
        let mut upstream = Upstream { name, targets: Vec::new(), settings: Vec::new() };
        upstream.settings.extend(balancing(block));
        upstream.settings.extend(
            block.get("host-header", crate::model::header_value).map(|host| format!("host-header {}", quote(&host))),
        );
        block.block("healthchecks", |checks| {
            upstream.settings.extend(checks.block("active", active_check).flatten());
            upstream.settings.extend(checks.block("passive", passive_check).flatten());
            if checks.get("threshold", seconds_or_zero).is_some_and(|share| !share.is_zero()) {
                checks.report(Risk::Safe.finding(
                    checks.span_of("threshold"),
                    "`threshold`",
                    "Covey serves while any target is healthy",
                ));
            }
        });
        block.skip("slots|use-srv-name|hash-on-cookie-path|sticky-sessions-cookie-path");
        block.lacks_with(Risk::Safe, "client-certificate", "name the files in the upstream's `tls` block");
        block.blocks("targets", |target| upstream.add_target(target));
        upstreams.push(upstream);
    });
    root.blocks("targets", |target| match directory.find(target, "upstream") {
        Some(position) => upstreams[position].add_target(target),
        None => {
            target.ignore_the_rest();
            target.reject("upstream", "this target belongs to no upstream", "name one with `upstream`");
        }
    });
    upstreams
}

impl Upstream {
    /// As in Kong, a later entry for an address replaces an earlier one, and a weight of 0 removes it.
    fn add_target(&mut self, block: &mut Block<'_>) {
        skip_bookkeeping(block);
        block.skip("upstream");
        block.lacks(Risk::Safe, &["failover"]);
        let with_default_port = |value: &Value<'_>| {
            target_address(value).or_else(|_| target_address(&Value::Text(format!("{}:8000", text(value)?).into())))
        };
        let address = block.require("target", "10.0.0.1:8080", with_default_port);
        let weight = block.get("weight", integer(0..=u16::MAX));
        self.targets.retain(|(earlier, _)| Some(earlier) != address.as_ref());
        self.targets.extend(address.zip(Some(weight.unwrap_or(100)).filter(|&weight| weight > 0)));
    }
}

fn balancing(block: &mut Block<'_>) -> Option<String> {
    let names = [
        ("round-robin", None),
        ("consistent-hashing", None),
        ("sticky-sessions", Some("sticky")),
        ("least-connections", Some("least_connections")),
        ("latency", Some("adaptive")),
    ];
    let algorithm = block.get("algorithm", choice(&names)).flatten();
    let cookie = block.get("hash-on-cookie", header_name);
    let first =
        hash_key(block, ["hash-on", "hash-on-header", "hash-on-query-arg", "hash-on-uri-capture"], cookie.as_deref());
    let second = hash_key(
        block,
        ["hash-fallback", "hash-fallback-header", "hash-fallback-query-arg", "hash-fallback-uri-capture"],
        cookie.as_deref(),
    );
    let sticky_cookie = block.get("sticky-sessions-cookie", header_name).unwrap_or_else(|| "SERVERID".into());
    let keys: Vec<_> = first.into_iter().chain(second).map(|key| quote(&key)).collect();
    match algorithm {
        _ if !keys.is_empty() => Some(format!("load-balancing \"consistent_hash\" {{ key {} }}", keys.join(" "))),
        Some("sticky") => {
            Some(format!("load-balancing \"sticky\" {{ cookie-name {}; cookie-secure #false }}", quote(&sticky_cookie)))
        }
        algorithm => algorithm.map(|name| format!("load-balancing \"{name}\"")),
    }
}

fn hash_key(block: &mut Block<'_>, [on, header, query, capture]: [Key; 4], cookie: Option<&str>) -> Option<String> {
    let sources =
        ["none", "ip", "path", "header", "cookie", "query_arg", "consumer", "uri_capture"].map(|name| (name, name));
    let (header, query) = (block.get(header, header_name), block.get(query, header_name));
    block.skip(capture);
    let source = block.get(on, choice(&sources))?;
    let (kind, name) = match source {
        "none" => return None,
        "ip" => return Some("client-ip".into()),
        "path" => return Some("path".into()),
        "header" => ("header", header.as_deref()),
        "query_arg" => ("query", query.as_deref()),
        "cookie" => {
            block.warn(
                on,
                "Covey does not set this cookie where it is missing",
                "if the application does not either, use \"sticky\" balancing",
            );
            ("cookie", cookie)
        }
        _ => {
            block.lacks_value(Risk::Safe, on, source, "requests are balanced as if it were absent");
            return None;
        }
    };
    if name.is_none() {
        block.reject(
            on,
            format!("the {source} to hash is not named"),
            format!("add `{}_{source}`", on.replace('-', "_")),
        );
    }
    name.map(|name| format!("{kind}:{name}"))
}

/// The settings of `healthy` or `unhealthy`. Zero means off.
#[derive(Default)]
struct Side {
    interval: Option<f64>,
    count: Option<u8>,
    statuses: Vec<u16>,
    counts_statuses: bool,
}

fn side(block: &mut Block<'_>) -> Side {
    let counts = ["http-failures", "successes", "tcp-failures", "timeouts"]
        .map(|key| block.get(key, integer(0..=u8::MAX)).filter(|&count| count > 0));
    Side {
        interval: block
            .get("interval", seconds_or_zero)
            .map(|interval| interval.as_secs_f64())
            .filter(|&seconds| seconds > 0.0),
        count: counts.into_iter().flatten().min(),
        statuses: block.list("http-statuses", integer(100..=999)),
        counts_statuses: counts[0].is_some(),
    }
}

fn check_type(value: &Value<'_>) -> Parsed<&'static str> {
    choice(&[("http", "http"), ("https", "http"), ("tcp", "tcp"), ("grpc", "grpc"), ("grpcs", "grpc")])(value)
}

fn active_check(block: &mut Block<'_>) -> Option<String> {
    let kind = block.get("type", check_type).unwrap_or("http");
    let path = block.get("http-path", crate::model::request_target);
    let timeout = block.get("timeout", seconds).map_or(1.0, |timeout| timeout.as_secs_f64());
    let [healthy, unhealthy] = ["healthy", "unhealthy"].map(|key| block.block(key, side).unwrap_or_default());
    // Checks go over the upstream's own TLS.
    block.skip("concurrency|https-sni|https-verify-certificate");
    block.lacks(Risk::Safe, &["headers"]);

    // Kong counts any status that it lists as neither good nor bad for nothing. Covey counts it as bad.
    let statuses = if healthy.statuses.is_empty() { vec![200, 302] } else { healthy.statuses };
    let options =
        format!(" {{ path {}; expected-status {} }}", quote(path.as_deref().unwrap_or("/")), spaced(&statuses));
    let mut lines = vec![format!("type \"{kind}\"{}", if kind == "http" { &options } else { "" })];
    lines.push(format!("interval-secs {}; timeout-secs {timeout}", healthy.interval.or(unhealthy.interval)?));
    lines.push(format!("healthy-threshold {}; unhealthy-threshold {}", healthy.count.unwrap_or(1), unhealthy.count?));
    Some(format!("health-check {{\n    {}\n}}", lines.join("\n    ")))
}

fn passive_check(block: &mut Block<'_>) -> Option<String> {
    block.get("type", check_type);
    let [healthy, unhealthy] = ["healthy", "unhealthy"].map(|key| block.block(key, side).unwrap_or_default());
    let statuses = match unhealthy.statuses.is_empty() {
        _ if !unhealthy.counts_statuses => "none".into(),
        true => "429 500 503".into(),
        false => spaced(&unhealthy.statuses),
    };
    let (failures, successes) = (unhealthy.count?, healthy.count.unwrap_or(1));
    Some(format!(
        "circuit-breaker {{ failure-threshold {failures}; success-threshold {successes}; failure-statuses {statuses} }}"
    ))
}

fn spaced(numbers: &[u16]) -> String {
    numbers.iter().map(u16::to_string).collect::<Vec<_>>().join(" ")
}
