//! Reads a Kong file's services and routes, whether they are nested or refer to each other.

use std::collections::{HashMap, HashSet};

use http::Uri;

use super::plugins::{Effects, Plugins};
use super::upstream::{self, Upstream};
use crate::kdl::{Node, Value};
use crate::model::{Address, KongProtocol, KongRoute, target_address};
use crate::problem::{Finding, Findings, Span};
use crate::reader::{Block, Key, nearest};
use crate::unsupported::Risk;
use crate::value::{self, Parsed, choice, expected, flag, integer, same_word, scalar_text, text};

/// What Kong keeps on every entity for its own bookkeeping.
const BOOKKEEPING: Key = "id|tags|created-at|updated-at|ws-id|-comment|-ignore";

#[derive(Default)]
pub(super) struct File {
    pub services: Vec<Service>,
    pub routes: Vec<Route>,
    pub upstreams: Vec<Upstream>,
    pub effects: Effects,
    pub skipped_plugins: Vec<String>,
    /// Each with its id and its lines.
    pub filters: Vec<(String, Vec<String>)>,
}

pub(super) struct Service {
    pub name: String,
    pub enabled: bool,
    pub scheme: KongProtocol,
    /// Or the name of an upstream.
    pub address: Address,
    pub path: Option<String>,
    pub retries: Option<u32>,
    /// To connect, to read and to write, in milliseconds.
    pub timeouts: [u32; 3],
    pub verify_tls: bool,
    pub effects: Effects,
}

pub(super) struct Route {
    pub name: String,
    /// Its position in the file's services.
    pub service: Option<usize>,
    pub kong: KongRoute,
    pub effects: Effects,
}

/// The positions of entities, by name and by id.
#[derive(Default)]
pub(super) struct Directory(HashMap<String, usize>);

struct Reader<'a> {
    file: File,
    plugins: Plugins<'a>,
    services: Directory,
    routes: Directory,
    /// Routes have no name of their own in some files, and get one that no other has.
    names_in_use: HashSet<String>,
}

pub(super) fn file(mut root: Node<'static>, skip_plugins: &[String], findings: &Findings) -> File {
    let version = child(&root, "_format_version");
    let version = version.and_then(|node| scalar_text(&node.arguments.first()?.value).ok()).unwrap_or_default();
    let defaults = child(&root, "_info").and_then(|info| child(info, "defaults")).cloned();
    let mut names_in_use = HashSet::new();
    prepare(&mut root, defaults.as_ref(), matches!(&*version, "1.1" | "2.1"), &mut names_in_use);

    let plugins = Plugins::new(skip_plugins, &root);
    let mut reader = Reader {
        file: File::default(),
        plugins,
        services: Directory::default(),
        routes: Directory::default(),
        names_in_use,
    };
    Block::read(&root, findings, |root| reader.top_level(root));
    let (skipped_plugins, filters) = reader.plugins.finish();
    File { skipped_plugins, filters, ..reader.file }
}

pub(super) fn child<'n, 't>(node: &'n Node<'t>, name: &str) -> Option<&'n Node<'t>> {
    node.children.iter().find(|child| same_word(&child.name.text, name))
}

/// Fills in decK's defaults, marks the regexes of old formats, and notes every name.
fn prepare(
    node: &mut Node<'static>,
    defaults: Option<&Node<'static>>,
    is_old_format: bool,
    names: &mut HashSet<String>,
) {
    let key = node.name.text.to_ascii_lowercase();
    let kind = key.strip_suffix('s').filter(|kind| ["service", "route", "upstream", "target"].contains(kind));
    for default in kind.and_then(|kind| child(defaults?, kind)).into_iter().flat_map(|defaults| &defaults.children) {
        if child(node, &default.name.text).is_none() {
            node.children.push(default.clone());
        }
    }
    for value in node.arguments.iter_mut().map(|argument| &mut argument.value) {
        let Value::Text(text) = value else { continue };
        let is_plain = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._~/%-".contains(&byte));
        match &*key {
            "paths" if is_old_format && !is_plain && !text.starts_with('~') => *text = format!("~{text}").into(),
            "name" => _ = names.insert(text.to_string()),
            _ => {}
        }
    }
    node.children.iter_mut().for_each(|child| prepare(child, defaults, is_old_format, names));
}

impl Reader<'_> {
    fn top_level(&mut self, root: &mut Block<'_>) {
        let versions = |value: &Value<'_>| {
            choice(&[("1.1", ()), ("2.1", ()), ("3.0", ())])(&Value::Text(scalar_text(value)?.into()))
        };
        root.get("-format-version", versions);
        if !root.has("-format-version") {
            root.report(
                Finding::error(Span::default(), "there is no `_format_version`")
                    .hint("a Kong file starts with `_format_version: \"3.0\"`"),
            );
        }
        root.skip("-transform|-comment|-ignore|-info|-workspace|-konnect|-plugin-configs");
        self.file.upstreams = upstream::read_all(root);
        root.blocks("services", |service| self.service(service));
        root.blocks("routes", |route| {
            let service = self.services.find(route, "service");
            self.route(route, service);
        });
        root.blocks("plugins", |plugin| {
            let service = self.services.find(plugin, "service");
            let route = self.routes.find(plugin, "route");
            let effects = match (route, service) {
                (Some(route), _) => &mut self.file.routes[route].effects,
                (_, Some(service)) => &mut self.file.services[service].effects,
                _ => &mut self.file.effects,
            };
            self.plugins.read(plugin, effects);
        });

        // The plugins that need consumers read them for themselves.
        let of_consumers = ["consumers", "consumer-groups"].map(|key| root.skip(key).0).concat();
        for plugin in
            of_consumers.iter().flat_map(|owner| &owner.children).filter(|node| same_word(&node.name.text, "plugins"))
        {
            root.read_node(plugin, |plugin| self.plugins.refuse(plugin));
        }
        root.skip("keyauth-credentials|basicauth-credentials|hmacauth-credentials|jwt-secrets|oauth2-credentials|acls|keys|key-sets|vaults|licenses");
        root.lacks_with(
            Risk::Safe,
            "certificates|snis|ca-certificates",
            "save them as files, and name those in a `tls` block",
        );
        root.lacks(Risk::GuardsAccess, &["filter-chains"]);
    }

    fn service(&mut self, block: &mut Block<'_>) {
        let position = self.file.services.len();
        let name = self.services.register(block, position).unwrap_or_else(|| self.invent_name("service"));
        let url = block.get("url", url);
        let scheme = block.get("protocol", KongProtocol::read);
        let host = block.get("host", |value| text(value).map(str::to_owned));
        let port = block.get("port", integer(1..=u16::MAX));
        let path = block.get("path", crate::model::plain_path);
        let (scheme, address, path) = url.unwrap_or_else(|| {
            let address = host.and_then(|host| address(&host, port.unwrap_or(80)).ok());
            if address.is_none() && !block.has("url") {
                block.reject(
                    "host",
                    format!("service {name:?} has no usable `url` or `host`"),
                    "add `url: http://app.internal:8080`",
                );
            }
            let nowhere = Address::Name { host: String::new(), port: 0 };
            (scheme.unwrap_or(KongProtocol::HTTP), address.unwrap_or(nowhere), path)
        });
        let verify_tls = block.get("tls-verify", flag);
        if scheme.tls && verify_tls.is_none() {
            let hint = "Kong by default does not; for a private authority, add `ca-cert` to the upstream's `tls`";
            block.warn("url|protocol", format!("Covey checks the certificate of service {name:?}"), hint);
        }
        block.lacks_with(
            Risk::Safe,
            "client-certificate|ca-certificates|tls-verify-depth|tls-sans",
            "name the files in the upstream's `tls` block",
        );
        let mut effects = Effects::default();
        block.blocks("plugins", |plugin| self.plugins.read(plugin, &mut effects));
        block.lacks(Risk::GuardsAccess, &["filter-chains"]);
        self.file.services.push(Service {
            name,
            enabled: block.get("enabled", flag).unwrap_or(true),
            scheme,
            address,
            path,
            retries: block.get("retries", integer(0..=32_767)),
            timeouts: ["connect-timeout", "read-timeout", "write-timeout"]
                .map(|key| block.get(key, integer(1..=u32::MAX / 2)).unwrap_or(60_000)),
            verify_tls: verify_tls.unwrap_or(true),
            effects,
        });
        block.blocks("routes", |route| {
            route.skip("service");
            self.route(route, Some(position));
        });
    }

    fn route(&mut self, block: &mut Block<'_>, service: Option<usize>) {
        let name = self.routes.register(block, self.file.routes.len());
        let name = name.unwrap_or_else(|| {
            self.invent_name(&service.map_or("route".into(), |at| self.file.services[at].name.clone()))
        });
        let (kong, mut effects) = (KongRoute::read(block), Effects::default());
        block.blocks("plugins", |plugin| self.plugins.read(plugin, &mut effects));
        // Kong 3 ignores the first, and Covey never buffers.
        block.skip("path-handling|request-buffering|response-buffering");
        block.lacks(Risk::GuardsAccess, &["sources", "destinations", "filter-chains"]);
        self.file.routes.push(Route { name, service, kong, effects });
    }

    fn invent_name(&mut self, stem: &str) -> String {
        let stem = &stem[..stem.floor_char_boundary(200)];
        let mut names = (self.file.routes.len() + 1..).map(|number| format!("{stem}-{number}"));
        names.find(|name| self.names_in_use.insert(name.clone())).unwrap_or_default()
    }
}

impl Directory {
    /// Gives the entity's name, or else its id.
    pub fn register(&mut self, block: &mut Block<'_>, position: usize) -> Option<String> {
        let name = |value: &Value<'_>| value::id(&Value::Text(scalar_text(value)?.into()));
        let keys = [block.get("name", name), block.get("id", name)];
        block.skip(BOOKKEEPING);
        for key in keys.iter().flatten() {
            if self.0.insert(key.clone(), position).is_some_and(|other| other != position) {
                block.reject("name|id", format!("another entity of this kind is also called {key:?}"), "rename one");
            }
        }
        keys.into_iter().flatten().next()
    }

    /// Follows `service: name`, or `service: { name: … }` or `service: { id: … }`.
    pub fn find(&self, block: &mut Block<'_>, key: Key) -> Option<usize> {
        let long_form = |inner: &mut Block<'_>| {
            [inner.get("id", scalar_text), inner.get("name", scalar_text)].into_iter().flatten().next()
        };
        let name = if block.is_block(key) { block.block(key, long_form)? } else { block.get(key, scalar_text) }?;
        let position = self.0.get(&name).copied();
        if position.is_none() {
            let other = nearest(&name, self.0.keys().map(String::as_str).take(1000));
            block.reject(
                key,
                format!("there is no {key} called {name:?}"),
                other.map_or("add it to this file".into(), |other| format!("did you mean {other:?}?")),
            );
        }
        position
    }
}

pub(super) fn skip_bookkeeping(block: &mut Block<'_>) {
    block.skip(BOOKKEEPING);
}

fn url(value: &Value<'_>) -> Parsed<(KongProtocol, Address, Option<String>)> {
    let uri = text(value).ok().and_then(|url| url.parse::<Uri>().ok()).filter(|uri| uri.query().is_none());
    let Some((uri, (name, host))) = uri.as_ref().and_then(|uri| Some((uri, uri.scheme_str().zip(uri.host())?))) else {
        return expected("a URL without a query, such as \"http://app.internal:8080/v1\"");
    };
    let scheme = KongProtocol::read(&Value::Text(name.into()))?;
    let has_port = uri.authority().is_some_and(|authority| !authority.as_str().ends_with(host));
    let port = match uri.port_u16() {
        Some(port) => port,
        // It is out of range, and `address` refuses 0 in the right words.
        None if has_port => 0,
        None if scheme.tls => 443,
        None => 80,
    };
    Ok((scheme, address(host, port)?, Some(uri.path().to_owned())))
}

fn address(host: &str, port: u16) -> Parsed<Address> {
    let is_bare_ipv6 = host.contains(':') && !host.starts_with('[');
    target_address(&Value::Text(
        if is_bare_ipv6 { format!("[{host}]:{port}") } else { format!("{host}:{port}") }.into(),
    ))
}
