//! The `cors` filter.

use std::time::Duration;

use super::headers::header_name;
use crate::kdl::Value;
use crate::pattern::Pattern;
use crate::reader::Block;
use crate::value::{Parsed, expected, flag, seconds_or_zero, text};

#[derive(Clone, Debug, PartialEq)]
pub struct Cors {
    /// Absent for any.
    pub origins: Option<Vec<Pattern>>,
    pub methods: Vec<String>,
    /// Absent for whichever a page asks for.
    pub headers: Option<Vec<String>>,
    pub exposed_headers: Vec<String>,
    pub allow_credentials: bool,
    pub max_age: Duration,
    /// Whether the upstream answers preflights.
    pub preflight_continue: bool,
}

impl Cors {
    pub(crate) fn read(block: &mut Block<'_>) -> Self {
        let mut origins = block.list("allowed-origins", origin);
        origins.extend(
            block.list("allowed-origin-regex", |value| Pattern::new(&format!("^(?:{})$", text(value)?)).map(Some)),
        );
        let origins = origins.into_iter().collect::<Option<Vec<_>>>().filter(|listed| !listed.is_empty());
        let allow_credentials = block.get("allow-credentials", flag).unwrap_or(false);
        if allow_credentials && origins.is_none() {
            let message = "with any origin allowed, every site can act in the name of your users";
            block.warn("allow-credentials", message, "list your own sites in `allowed-origins`");
        }
        let mut methods =
            block.list("allowed-methods", |value| header_name(value).map(|name| name.to_ascii_uppercase()));
        if methods.is_empty() {
            methods = ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"].map(String::from).into();
        }
        let headers = block.list("allowed-headers", header_name);
        Self {
            origins,
            methods,
            headers: Some(headers).filter(|names| !(names.is_empty() || names.iter().any(|name| name == "*"))),
            exposed_headers: block.list("exposed-headers", header_name),
            allow_credentials,
            max_age: block.get("max-age-secs|max-age", seconds_or_zero).unwrap_or(Duration::from_secs(86_400)),
            preflight_continue: block.get("preflight-continue", flag).unwrap_or(false),
        }
    }
}

/// Nothing for `*`.
fn origin(value: &Value<'_>) -> Parsed<Option<Pattern>> {
    let origin = text(value).unwrap_or_default().trim_end_matches('/').to_ascii_lowercase();
    let is_plain =
        |host: &str| !host.is_empty() && host.bytes().all(|b| b.is_ascii_alphanumeric() || b"-._:[]".contains(&b));
    match origin.split_once("://") {
        None if origin == "*" => Ok(None),
        Some((scheme, host)) if is_plain(scheme) && is_plain(host.strip_prefix("*.").unwrap_or(host)) => {
            // Browsers leave the usual port out.
            let origin = origin.strip_suffix(if scheme == "https" { ":443" } else { ":80" }).unwrap_or(&origin);
            Pattern::new(&format!("^{}$", regex::escape(origin).replace(r"\*", "[a-z0-9_-]+"))).map(Some)
        }
        _ => expected("\"*\", or an origin such as \"https://app.example\" or \"https://*.app.example\""),
    }
}
