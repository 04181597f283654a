//! The settings of each plugin that Covey can honour, as the lines of filters.

use super::consumers::Consumers;
use super::write::{block, listed};
use crate::kdl::{Node, Value, quote};
use crate::model::{CONSUMER_HEADER, editable_name, header_name, header_value};
use crate::pattern::Pattern;
use crate::reader::{Block, Key};
use crate::value::{Parsed, choice, expected, flag, integer, scalar_text, text};

/// In the order in which Kong runs them.
pub(super) const PLUGINS: [&str; 9] = [
    "correlation-id",
    "cors",
    "jwt",
    "key-auth",
    "request-size-limiting",
    "rate-limiting",
    "request-transformer",
    "response-transformer",
    "prometheus",
];

const WINDOWS: [(&str, u32); 6] =
    [("second", 1), ("minute", 60), ("hour", 3600), ("day", 86_400), ("month", 30 * 86_400), ("year", 365 * 86_400)];

#[derive(Default)]
pub(super) struct Translation {
    /// Each with what its id has after the plugin's name.
    pub filters: Vec<(String, Vec<String>)>,
    pub policy: Option<String>,
    pub has_state: bool,
}

pub(super) struct Translator<'a> {
    consumers: Consumers<'a>,
}

impl<'a> Translator<'a> {
    pub fn new(root: &'a Node<'a>) -> Self {
        Self { consumers: Consumers::new(root) }
    }

    /// `name` is one of [`PLUGINS`].
    pub fn translate(&mut self, name: &str, config: &mut Block<'_>) -> Translation {
        let (kind, lines) = match name {
            "correlation-id" => ("request-id", correlation_id(config)),
            "cors" => ("cors", cors(config)),
            "jwt" => ("jwt", self.jwt(config)),
            "key-auth" => ("key-auth", self.key_auth(config)),
            "request-transformer" | "response-transformer" => ("headers", transformer(name, config)),
            "rate-limiting" => return rate_limiting(config),
            "request-size-limiting" => return size_limit(config),
            // Every node has metrics.
            _ => {
                config.ignore_the_rest();
                return Translation::default();
            }
        };
        let lines = [format!("type {}", quote(kind))].into_iter().chain(lines.into_iter().flatten()).collect();
        Translation { filters: vec![(String::new(), lines)], ..Translation::default() }
    }

    fn key_auth(&mut self, config: &mut Block<'_>) -> Vec<Option<String>> {
        ["anonymous", "key-in-body", "identity-realms"].iter().for_each(|key| refuse_setting(config, "key-auth", key));
        config.skip("realm");
        let names = or_default(config.list("key-names", editable_name), "apikey");
        let [in_header, in_query] = ["key-in-header", "key-in-query"].map(|key| config.get(key, flag).unwrap_or(true));
        if !(in_header || in_query) {
            config.reject("key-in-header", "this leaves no place for a key", "allow the header or the query");
        }
        let mut lines = vec![
            listed("header", &names).filter(|_| in_header),
            listed("query-param", &names).filter(|_| in_query),
            config.get("hide-credentials", flag).filter(|is| *is).map(|_| "hide-credentials #true".into()),
            preflight(config),
        ];
        lines.extend(self.consumers.api_keys(config).into_iter().map(Some));
        lines
    }

    fn jwt(&mut self, config: &mut Block<'_>) -> Vec<Option<String>> {
        ["anonymous", "maximum-expiration"].iter().for_each(|key| refuse_setting(config, "jwt", key));
        config.skip("realm");
        let is_base64 = config.get("secret-is-base64", flag).unwrap_or(false);
        let mut lines = vec![
            listed("header", &or_default(config.list("header-names", editable_name), "authorization")),
            listed("query-param", &or_default(config.list("uri-param-names", scalar_text), "jwt")),
            listed("cookie", &config.list("cookie-names", header_name)),
            listed("key-claim", &[config.get("key-claim-name", scalar_text).unwrap_or_else(|| "iss".into())]),
            listed("require", &config.list("claims-to-verify", choice(&[("exp", "exp"), ("nbf", "nbf")]))),
            preflight(config),
        ];
        lines.extend(self.consumers.jwt_keys(config, is_base64).into_iter().map(Some));
        lines
    }
}

/// Stops the import at a setting that is present and not off.
pub(super) fn refuse_setting(block: &mut Block<'_>, plugin: &str, key: Key) {
    let is_off = |node: &&Node<'_>| matches!(&node.arguments[..], [only] if matches!(only.value, Value::Bool(false) | Value::Integer(0)));
    if let Some(setting) = block.skip(key).0.into_iter().find(|node| !is_off(node)) {
        let message = format!("the setting `{}` of the plugin {plugin} is unsupported", setting.name.text);
        block.reject(key, message, format!("remove it, or to import without the plugin, give --skip-plugin {plugin}"));
    }
}

fn or_default(names: Vec<String>, default: &str) -> Vec<String> {
    if names.is_empty() { vec![default.into()] } else { names }
}

fn preflight(config: &mut Block<'_>) -> Option<String> {
    config.get("run-on-preflight", flag).filter(|runs| !runs).map(|_| "allow-preflight #true".into())
}

fn correlation_id(config: &mut Block<'_>) -> Vec<Option<String>> {
    if config.get("generator", scalar_text).is_some_and(|name| name != "uuid") {
        config.warn("generator", "Covey's ids are plain UUIDs", "check that nothing reads their parts");
    }
    let header = config.get("header-name", editable_name).unwrap_or_else(|| "Kong-Request-ID".into());
    vec![listed("header", &[header]), Some(format!("echo #{}", config.get("echo-downstream", flag).unwrap_or(false)))]
}

fn cors(config: &mut Block<'_>) -> Vec<Option<String>> {
    refuse_setting(config, "cors", "private-network");
    config.skip("allow-origin-absent");
    let (mut origins, mut regexes) = (Vec::new(), Vec::new());
    for origin in config.list("origins", origin) {
        match origin {
            Origin::Plain(origin) => origins.push(origin),
            Origin::Regex(regex) => regexes.push(regex),
        }
    }
    vec![
        listed("allowed-origins", &origins),
        listed("allowed-origin-regex", &regexes),
        listed("allowed-methods", &config.list("methods", header_name)),
        listed("allowed-headers", &config.list("headers", header_name)),
        listed("exposed-headers", &config.list("exposed-headers", header_name)),
        config.get("credentials", flag).filter(|is| *is).map(|_| "allow-credentials #true".into()),
        // Browsers assume five seconds where Kong says nothing.
        Some(format!("max-age-secs {}", config.get("max-age", integer(0..=u32::MAX / 200)).unwrap_or(5))),
        config.get("preflight-continue", flag).filter(|is| *is).map(|_| "preflight-continue #true".into()),
    ]
}

enum Origin {
    Plain(String),
    Regex(String),
}

/// Kong takes an origin with any unusual character for a regex, and one without a scheme for a host.
fn origin(value: &Value<'_>) -> Parsed<Origin> {
    let origin = text(value)?;
    let is_plain = origin.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".:/-".contains(&byte));
    let has_scheme = origin.contains("://");
    if origin == "*" || (is_plain && has_scheme) {
        return Ok(Origin::Plain(origin.into()));
    }
    let regex = if is_plain { regex::escape(origin) } else { origin.into() };
    Pattern::new(&regex)?;
    Ok(Origin::Regex(if has_scheme { regex } else { format!("https?://(?:{})", regex.trim_start_matches('^')) }))
}

/// A limit for each window, with the window's whole allowance as its burst.
fn rate_limiting(config: &mut Block<'_>) -> Translation {
    config.skip(
        "policy|fault-tolerant|hide-client-headers|sync-rate|redis|redis-host|redis-port|redis-password|redis-username",
    );
    config.skip("redis-ssl|redis-ssl-verify|redis-server-name|redis-timeout|redis-database|path");
    let header = config.get("header-name", header_name);
    let (key, policy) = match (config.get("limit-by", scalar_text).as_deref(), header) {
        // Without a filter that sets it, this is absent, and requests count by their address as in Kong.
        (None | Some("consumer" | "credential"), _) => {
            (format!("header:{CONSUMER_HEADER}"), listed("trusted-headers", &[CONSUMER_HEADER]))
        }
        (Some("ip"), _) => ("client-ip".into(), None),
        (Some("header"), Some(name)) => (format!("header:{name}"), None),
        _ => {
            refuse_setting(config, "rate-limiting", "limit-by");
            Default::default()
        }
    };
    let status = config.get("error-code", integer(400..=599)).filter(|status| *status != 429);
    let message = config.get("error-message", scalar_text);
    let mut filters = Vec::new();
    for (window, seconds) in WINDOWS {
        let Some(count) = config.get(window, integer(seconds.div_ceil(1_000_000)..=1_000_000_000)) else { continue };
        let lines = [
            Some("type \"rate-limit\"".into()),
            Some(format!("max-rps {:?}", (f64::from(count) / f64::from(seconds) * 1e9).round() / 1e9)),
            Some(format!("burst {count}")),
            listed("key", &[&key]),
            status.map(|status| format!("status-code {status}")),
            listed("message", message.as_slice()),
        ];
        filters.push((format!("-{window}"), lines.into_iter().flatten().collect()));
    }
    if !WINDOWS.iter().any(|(window, _)| config.has(window)) {
        config.reject("minute", "the plugin rate-limiting has no limit", "add one, such as `minute: 60`");
    }
    Translation { filters, policy, has_state: true }
}

fn size_limit(config: &mut Block<'_>) -> Translation {
    refuse_setting(config, "request-size-limiting", "require-content-length");
    let size = config.get("allowed-payload-size", integer(1..=u64::from(u32::MAX))).unwrap_or(128);
    let unit = config.get("size-unit", choice(&[("bytes", 1), ("kilobytes", 1 << 10), ("megabytes", 1 << 20)]));
    Translation { policy: Some(format!("max-body-size {}", size * unit.unwrap_or(1 << 20))), ..Translation::default() }
}

fn transformer(plugin: &str, config: &mut Block<'_>) -> Vec<Option<String>> {
    refuse_setting(config, plugin, "http-method");
    let mut headers_of = |verb: Key, parse: fn(&Value<'_>) -> Parsed<(String, String)>| {
        let read = |part: &mut Block<'_>| {
            ["body", "querystring", "json", "json-types", "uri"]
                .iter()
                .for_each(|key| refuse_setting(part, plugin, key));
            part.list("headers", parse)
        };
        config.block(verb, read).unwrap_or_default()
    };
    let removed: Vec<_> = headers_of("remove", |name| Ok((editable_name(name)?, String::new())))
        .into_iter()
        .map(|(name, _)| name)
        .collect();
    let renamed = headers_of("rename", |item| pair(item, editable_name));
    let [replaced, added, appended] =
        ["replace", "add", "append"].map(|verb| headers_of(verb, |item| pair(item, header_value)));
    // Kong removes before it renames, and Covey after.
    let is_removed = |name: &str| removed.iter().any(|gone| gone.eq_ignore_ascii_case(name));
    if renamed.iter().any(|(old, new)| is_removed(old) || is_removed(new)) {
        refuse_setting(config, plugin, "rename");
    }
    let pairs = |title: &str, pairs: Vec<(String, String)>| {
        (!pairs.is_empty())
            .then(|| block(title, pairs.iter().map(|(name, value)| format!("{} {}", quote(name), quote(value)))))
    };
    vec![
        listed("phase", &[plugin.trim_end_matches("-transformer")]),
        pairs("rename", renamed),
        listed("remove", &removed),
        pairs("replace", replaced),
        pairs("set-if-absent", added),
        pairs("add", appended),
    ]
}

fn pair(item: &Value<'_>, second: fn(&Value<'_>) -> Parsed<String>) -> Parsed<(String, String)> {
    match text(item)?.split_once(':') {
        Some((name, value)) if !value.contains("$(") => {
            Ok((editable_name(&Value::Text(name.into()))?, second(&Value::Text(value.trim().into()))?))
        }
        _ => expected("`name:value`, without a template"),
    }
}
