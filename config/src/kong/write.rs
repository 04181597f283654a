//! Writes what was read from a Kong file as KDL, leaving out whatever is a default.

use std::collections::{BTreeMap, HashMap};
use std::fmt::Display;

use http::StatusCode;

use super::read::{File, Route, Service};
use super::upstream::Upstream;
use crate::kdl::quote;
use crate::model::{Address, KongRoute};

const PREAMBLE: &str = r#"// Imported from Kong. The settings below that the Kong file did not have keep Kong's behaviour where Covey's differs.

limits {
    max-body-size 0
    max-header-size "32KB"
    max-header-count 256
}
"#;

pub(super) fn kdl(file: &File) -> String {
    let upstreams: HashMap<_, _> = file.upstreams.iter().map(|upstream| (&*upstream.name, upstream)).collect();
    let named_upstream = |service: &Service| match &service.address {
        Address::Name { host, .. } => upstreams.get(&**host).copied(),
        Address::Ip(_) => None,
    };
    let has_targets = |service: &&Service| named_upstream(service).is_none_or(|upstream| !upstream.targets.is_empty());
    let routes = file.routes.iter().map(|route| (route, route.service.map(|position| &file.services[position])));
    let routes = routes.filter(|(_, service)| service.is_none_or(|service| service.enabled));
    let services = file.services.iter().filter(|service| service.enabled).filter(has_targets);

    let mut sections = vec![PREAMBLE.to_owned()];
    sections.extend(
        file.skipped_plugins
            .iter()
            .map(|name| format!("// The plugin {} was skipped: what it did is no longer done.\n", quote(name))),
    );
    sections.push(block("listeners", [listener(file)]));
    let filters = file.filters.iter().map(|(id, lines)| block(&format!("filter {}", quote(id)), lines.clone()));
    sections.extend((!file.filters.is_empty()).then(|| block("filters", spaced(filters))));
    sections.push(block("routes", spaced(routes.map(|(one, service)| route(file, one, service.filter(has_targets))))));
    sections.push(block("upstreams", spaced(services.map(|service| upstream(service, named_upstream(service))))));
    sections.join("\n")
}

fn listener(file: &File) -> String {
    let mut lines = vec!["address \"0.0.0.0:8000\"".to_owned()];
    if file.services.iter().any(|service| service.scheme.grpc) {
        lines.push("protocol \"h2c\"".into());
    }
    if file.routes.iter().any(|route| !route.kong.allows_http) {
        lines.push("// Some routes take only HTTPS. Add a listener with `tls`, or `trusted-proxies` here if TLS ends in front.".into());
    }
    block("listener \"http\"", lines)
}

fn route(file: &File, route: &Route, service: Option<&Service>) -> String {
    let mut kong = conditions(&route.kong);
    kong.extend(
        service
            .and_then(|service| service.path.as_deref())
            .filter(|path| *path != "/")
            .map(|path| format!("service-path {}", quote(path))),
    );
    let mut lines = vec![block("kong", kong)];
    lines.push(
        service
            .map_or("builtin-handler \"unavailable\"".into(), |service| format!("upstream {}", quote(&service.name))),
    );
    if let Some(retries) = service.and_then(|service| service.retries) {
        lines.push(format!("retry-policy {{ max-attempts {}; backoff-ms 0 }}", retries.min(99) + 1));
    }
    // Of several plugins of one name, Kong runs the most specific.
    let scopes = [Some(&file.effects), service.map(|service| &service.effects), Some(&route.effects)];
    let effects: BTreeMap<_, _> = scopes.into_iter().flatten().flatten().collect();
    lines.extend(listed("filters", &Vec::from_iter(effects.values().flat_map(|effect| &effect.filters))));
    let policies: String = effects.values().flat_map(|effect| &effect.policy).map(|line| format!("; {line}")).collect();
    lines.push(format!("policies {{ security-headers #false{policies} }}"));
    block(&format!("route {}", quote(&route.name)), lines)
}

fn conditions(kong: &KongRoute) -> Vec<String> {
    let headers: Vec<_> = kong
        .headers
        .iter()
        .filter_map(|header| listed(&quote(&header.name.replace('_', "-")), &header.values))
        .collect();
    let protocols = match (kong.allows_http, kong.allows_https) {
        (true, true) => None,
        (http, _) => listed("protocols", &[if http { "http" } else { "https" }]),
    };
    let redirect = Some(kong.https_redirect_status).filter(|status| *status != StatusCode::UPGRADE_REQUIRED);
    let lines = [
        kong.expression.as_ref().map(|expression| format!("expression {}", quote(&expression.source))),
        (kong.priority != 0).then(|| format!("priority {}", kong.priority)),
        listed("hosts", &kong.hosts),
        listed("paths", &kong.paths),
        listed("methods", &kong.methods),
        (!headers.is_empty()).then(|| block("headers", headers)),
        listed("snis", &kong.snis),
        (kong.regex_priority != 0).then(|| format!("regex-priority {}", kong.regex_priority)),
        protocols,
        redirect.map(|status| format!("https-redirect-status-code {}", status.as_u16())),
        (!kong.strip_path).then(|| "strip-path #false".into()),
        kong.preserve_host.then(|| "preserve-host #true".into()),
    ];
    lines.into_iter().flatten().collect()
}

/// Timeouts and TLS belong to the service in Kong, so two services on one Kong upstream become two upstreams.
fn upstream(service: &Service, named: Option<&Upstream>) -> String {
    let target = |address: &Address| format!("target {}", quote(&address.to_string()));
    let mut lines = match named {
        None => vec![target(&service.address)],
        Some(upstream) => {
            upstream.targets.iter().map(|(address, weight)| format!("{} weight={weight}", target(address))).collect()
        }
    };
    lines.extend(named.into_iter().flat_map(|upstream| upstream.settings.clone()));
    match (service.scheme.tls, service.verify_tls) {
        (true, true) => lines.push("tls {}".into()),
        (true, false) => lines.push("tls { insecure-skip-verify #true }".into()),
        (false, _) => lines.extend(service.scheme.grpc.then(|| "h2c #true".into())),
    }
    let [connect, read, write] = service.timeouts.map(|millis| f64::from(millis) / 1000.0);
    lines.push(format!(
        "timeouts {{ connect-secs {connect}; read-secs {read}; write-secs {write}; request-secs \"30d\" }}"
    ));
    lines.push("connection-pool { max-connections 10000 }".into());
    block(&format!("upstream {}", quote(&service.name)), lines)
}

pub(super) fn listed(key: &str, values: &[impl Display]) -> Option<String> {
    let values: Vec<_> = values.iter().map(|value| quote(&value.to_string())).collect();
    (!values.is_empty()).then(|| format!("{key} {}", values.join(" ")))
}

fn spaced(blocks: impl Iterator<Item = String>) -> [String; 1] {
    [blocks.collect::<Vec<_>>().join("\n")]
}

pub(super) fn block(title: &str, items: impl IntoIterator<Item = String>) -> String {
    let indented = |item: String| {
        item.lines().map(|line| if line.is_empty() { "\n".into() } else { format!("    {line}\n") }).collect::<String>()
    };
    format!("{title} {{\n{}}}\n", items.into_iter().map(indented).collect::<String>())
}
