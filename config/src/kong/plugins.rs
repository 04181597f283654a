//! Decides what becomes of each plugin. None is dropped unless the operator has said so: one may be all that protects a
//! route.

use std::collections::BTreeSet;

use super::read::{child, skip_bookkeeping};
use crate::kdl::Node;
use crate::reader::Block;
use crate::value::{choice, flag, integer, scalar_text};

/// What the plugins of a route, a service or the whole file come to.
#[derive(Clone, Copy, Default)]
pub(super) struct Effects {
    pub max_body_size: Option<u64>,
}

pub(super) struct Plugins<'a> {
    to_skip: &'a [String],
    /// decK's `_plugin_configs`.
    shared_configs: Option<&'a Node<'a>>,
    /// Each is reported once, where it first stands.
    met: BTreeSet<String>,
}

impl<'a> Plugins<'a> {
    pub fn new(to_skip: &'a [String], shared_configs: Option<&'a Node<'a>>) -> Self {
        Self { to_skip, shared_configs, met: BTreeSet::new() }
    }

    pub fn read(&mut self, block: &mut Block<'_>, effects: &mut Effects) {
        let Some(name) = self.name_unless_left_out(block) else { return };
        let is_for_everyone = !["consumer", "consumer-group", "condition"].into_iter().any(|key| block.has(key));
        match &*name {
            "request-size-limiting" if is_for_everyone => match self.size_limit(block) {
                Some(size) => effects.max_body_size = Some(size),
                None => self.report(block, name),
            },
            // Every node has metrics.
            "prometheus" => {}
            _ => self.report(block, name),
        }
    }

    /// For a place where no plugin can be honoured.
    pub fn refuse(&mut self, block: &mut Block<'_>) {
        self.name_unless_left_out(block).into_iter().for_each(|name| self.report(block, name));
    }

    pub fn skipped(self) -> Vec<String> {
        self.met.into_iter().collect()
    }

    fn name_unless_left_out(&mut self, block: &mut Block<'_>) -> Option<String> {
        let (name, is_enabled) =
            (block.require("name", "prometheus", scalar_text), block.get("enabled", flag).unwrap_or(true));
        skip_bookkeeping(block);
        block.skip("config|-config|service|route|consumer|consumer-group|protocols|instance-name|ordering|partials|condition|run-on");
        let name = name.filter(|_| is_enabled)?.to_ascii_lowercase().replace('_', "-");
        if !self.to_skip.iter().any(|skipped| crate::value::same_word(skipped, &name)) {
            return Some(name);
        }
        if self.met.insert(name.clone()) {
            block.warn("name", format!("the plugin {name} is skipped"), "whatever it did is no longer done");
        }
        None
    }

    fn report(&mut self, block: &Block<'_>, name: String) {
        if self.met.insert(name.clone()) {
            block.reject(
                "name",
                format!("the plugin {name} is unsupported"),
                format!("to import without it, give --skip-plugin {name}"),
            );
        }
    }

    /// Nothing if it also demands a Content-Length.
    fn size_limit(&self, block: &mut Block<'_>) -> Option<u64> {
        let shared = block.get("-config", scalar_text).and_then(|name| child(self.shared_configs?, &name));
        let (mut size, mut unit, mut needs_length) = (128, 1 << 20, false);
        for config in shared.into_iter().chain(child(block.node(), "config")) {
            block.read_node(config, |config| {
                size = config.get("allowed-payload-size", integer(1..=u64::from(u32::MAX))).unwrap_or(size);
                unit = config
                    .get("size-unit", choice(&[("bytes", 1), ("kilobytes", 1 << 10), ("megabytes", 1 << 20)]))
                    .unwrap_or(unit);
                needs_length = config.get("require-content-length", flag).unwrap_or(needs_length);
            });
        }
        (!needs_length).then_some(size * unit)
    }
}
