//! Decides what becomes of each plugin. None is dropped unless the operator has said so: one may be all that protects a
//! route.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::read::{child, skip_bookkeeping};
use super::translate::{self, Translation, Translator};
use crate::kdl::Node;
use crate::reader::Block;
use crate::value::{flag, scalar_text};

/// The plugins of a route, a service or the whole file, by their place in the order in which Kong runs them.
pub(super) type Effects = BTreeMap<usize, Effect>;

#[derive(Clone, Default)]
pub(super) struct Effect {
    pub filters: Vec<String>,
    /// A line for the route's `policies`.
    pub policy: Option<String>,
}

pub(super) struct Plugins<'a> {
    to_skip: &'a [String],
    translator: Translator<'a>,
    /// decK's `_plugin_configs`.
    shared_configs: Option<&'a Node<'a>>,
    /// Each is reported once, where it first stands.
    met: BTreeSet<String>,
    /// Each filter's id and lines.
    filters: Vec<(String, Vec<String>)>,
    ids_by_lines: HashMap<Vec<String>, String>,
    namesakes: HashMap<String, usize>,
}

impl<'a> Plugins<'a> {
    pub fn new(to_skip: &'a [String], root: &'a Node<'a>) -> Self {
        let (met, filters, ids_by_lines, namesakes) = Default::default();
        let (translator, shared_configs) = (Translator::new(root), child(root, "_plugin_configs"));
        Self { to_skip, translator, shared_configs, met, filters, ids_by_lines, namesakes }
    }

    pub fn read(&mut self, block: &mut Block<'_>, effects: &mut Effects) {
        let Some(name) = self.name_unless_left_out(block) else { return };
        let Some(place) = translate::PLUGINS.iter().position(|known| *known == name) else {
            return self.report(block, name);
        };
        for key in ["consumer", "consumer-group", "condition", "ordering", "partials"] {
            translate::refuse_setting(block, &name, key);
        }
        let config = self.config(block);
        let Translation { filters, policy, has_state } =
            block.read_node(&config, |config| self.translator.translate(&name, config));
        let filters = filters
            .into_iter()
            .map(|(suffix, lines)| self.declare(format!("{name}{suffix}"), lines, has_state))
            .collect();
        if effects.insert(place, Effect { filters, policy }).is_some() {
            block.reject("name", format!("the plugin {name} stands here twice"), "keep one");
        }
    }

    /// For a place where no plugin can be honoured.
    pub fn refuse(&mut self, block: &mut Block<'_>) {
        if let Some(name) = self.name_unless_left_out(block) {
            self.report(block, name);
        }
    }

    /// The plugins that were skipped, and the filters that the others have become.
    pub fn finish(self) -> (Vec<String>, Vec<(String, Vec<String>)>) {
        (self.met.into_iter().collect(), self.filters)
    }

    fn name_unless_left_out(&mut self, block: &mut Block<'_>) -> Option<String> {
        let name = block.require("name", "prometheus", scalar_text);
        let is_enabled = block.get("enabled", flag).unwrap_or(true);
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

    /// Its own settings, over any shared ones that it names.
    fn config<'n, 'b: 'n>(&self, block: &mut Block<'b>) -> Node<'n>
    where
        'a: 'n,
    {
        let shared =
            block.get("-config", scalar_text).map(|name| self.shared_configs.and_then(|all| child(all, &name)));
        if matches!(shared, Some(None)) {
            block.reject("-config", "there is no shared config of this name", "add it to `_plugin_configs`");
        }
        let own = child(block.node(), "config");
        let inherited = shared.flatten().into_iter().flat_map(|shared| &shared.children);
        let inherited = inherited.filter(|setting| own.is_none_or(|own| child(own, &setting.name.text).is_none()));
        let settings = own.into_iter().flat_map(|own| &own.children).chain(inherited).cloned().collect();
        Node { name: own.unwrap_or(block.node()).name.clone(), ..Node::root(settings) }
    }

    /// Plugins with the same settings become one filter, unless each has counts of its own.
    fn declare(&mut self, stem: String, lines: Vec<String>, has_state: bool) -> String {
        if let Some(id) = self.ids_by_lines.get(&lines).filter(|_| !has_state) {
            return id.clone();
        }
        let count = self.namesakes.entry(stem.clone()).and_modify(|count| *count += 1).or_insert(1);
        let id = if *count == 1 { stem } else { format!("{stem}-{count}") };
        self.ids_by_lines.insert(lines.clone(), id.clone());
        self.filters.push((id.clone(), lines));
        id
    }
}
