//! The credentials of a Kong file's consumers, whether they are nested or refer to them. They are read only if a plugin
//! needs them.

use std::collections::HashMap;

use super::read::child;
use super::write::{block, listed};
use crate::kdl::{Node, Value, quote};
use crate::model::header_value;
use crate::reader::Block;
use crate::value::{Parsed, choice, expected, same_word, scalar_text};

pub(super) struct Consumers<'a> {
    root: &'a Node<'a>,
    api_keys: Option<Vec<String>>,
    /// By whether secrets are base64.
    jwt_keys: [Option<Vec<String>>; 2],
}

impl<'a> Consumers<'a> {
    pub fn new(root: &'a Node<'a>) -> Self {
        Self { root, api_keys: None, jwt_keys: Default::default() }
    }

    /// A `consumer` block for each key. Mistakes are reported through `plugin`.
    pub fn api_keys(&mut self, plugin: &Block<'_>) -> Vec<String> {
        let translate = |credential: &mut Block<'_>, name: &str, more: Vec<String>| {
            let key = listed("api-key", &[credential.require("key", "secret", literal)?]);
            Some(block(&format!("consumer {}", quote(name)), key.into_iter().chain(more)))
        };
        self.api_keys.get_or_insert_with(|| each(self.root, plugin, "keyauth_credentials", translate)).clone()
    }

    /// A `key` block for each secret.
    pub fn jwt_keys(&mut self, plugin: &Block<'_>, is_base64: bool) -> Vec<String> {
        let translate = |credential: &mut Block<'_>, name: &str, more: Vec<String>| {
            let algorithm = credential.get("algorithm", choice(&["HS256", "RS256", "ES256"].map(|name| (name, name))));
            let material = match algorithm.unwrap_or("HS256") {
                "HS256" => listed(
                    if is_base64 { "secret-base64" } else { "secret" },
                    &[credential.require("secret", "…", literal)?],
                ),
                _ => listed("public-key", &[credential.require("rsa-public-key", "…", literal)?]),
            };
            let lines = [listed("algorithm", &[algorithm.unwrap_or("HS256")]), material, listed("consumer", &[name])];
            let title = format!("key {}", quote(&credential.require("key", "issuer", literal)?));
            Some(block(&title, lines.into_iter().flatten().chain(more)))
        };
        self.jwt_keys[usize::from(is_base64)]
            .get_or_insert_with(|| each(self.root, plugin, "jwt_secrets", translate))
            .clone()
    }
}

/// `translate` gets a credential, its consumer's name, and the lines that tell an upstream more about the consumer.
fn each(
    root: &Node<'_>,
    plugin: &Block<'_>,
    kind: &str,
    translate: impl Fn(&mut Block<'_>, &str, Vec<String>) -> Option<String>,
) -> Vec<String> {
    let consumers = || children(root, "consumers");
    let by_name: HashMap<_, _> = consumers()
        .flat_map(|consumer| {
            ["id", "username"].into_iter().filter_map(move |key| Some((value(consumer, key)?, consumer)))
        })
        .collect();
    let owner = |credential: &Node<'_>| {
        let long_form = || child(credential, "consumer").and_then(|long| value(long, "id").or(value(long, "username")));
        by_name.get(&value(credential, "consumer").or_else(long_form)?).copied()
    };
    let nested =
        consumers().flat_map(|consumer| children(consumer, kind).map(move |credential| (credential, Some(consumer))));
    let read = |(credential, consumer): (&Node<'_>, Option<&Node<'_>>)| {
        plugin.read_node(credential, |credential| {
            credential.ignore_the_rest();
            super::translate::refuse_setting(credential, "key-auth", "ttl");
            let name = consumer
                .and_then(|consumer| ["username", "custom_id", "id"].into_iter().find_map(|key| value(consumer, key)));
            let Some((consumer, name)) = consumer.zip(name) else {
                credential.reject("consumer", "this credential has no consumer with a name", "add one to this file");
                return None;
            };
            let headers = [("X-Consumer-ID", "id"), ("X-Consumer-Custom-ID", "custom_id")];
            let headers: Vec<_> =
                headers.into_iter().filter_map(|(header, key)| listed(header, &[value(consumer, key)?])).collect();
            translate(credential, &name, Vec::from_iter((!headers.is_empty()).then(|| block("set", headers))))
        })
    };
    let lines: Vec<_> =
        nested.chain(children(root, kind).map(|credential| (credential, owner(credential)))).filter_map(read).collect();
    if lines.is_empty() {
        plugin.warn("name", format!("the file has no {kind}, so this plugin lets nobody in"), "add them to the filter");
    }
    lines
}

fn children<'n, 't>(node: &'n Node<'t>, name: &'n str) -> impl Iterator<Item = &'n Node<'t>> {
    node.children.iter().filter(move |child| same_word(&child.name.text, name))
}

fn value(node: &Node<'_>, key: &str) -> Option<String> {
    header_value(&child(node, key)?.arguments.first()?.value).ok()
}

fn literal(value: &Value<'_>) -> Parsed<String> {
    let text = scalar_text(value).ok().filter(|text| !(text.is_empty() || text.starts_with("{vault://")));
    text.map_or_else(|| expected("the value itself: Covey reads no vault"), Ok)
}
