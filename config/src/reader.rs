//! Reads the settings of one block, and reports whatever in it nobody asked for.
//!
//! A key is given as `"name|alias|alias"`. Asking for a key is what makes it known, so a key cannot be accepted without
//! being read, and the suggestion for a misspelt one needs no second list.

use crate::Kind;
use crate::kdl::{Name, Node, Spanned, Value};
use crate::problem::{Finding, Findings, Reference, Span};
use crate::value::{Expected, Parsed, flag, id, same_word};

pub(crate) type Key = &'static str;

type Property<'a> = (Name<'a>, Spanned<'a>);

pub(crate) struct Block<'a> {
    node: &'a Node<'a>,
    findings: &'a Findings,
    /// The node's properties, and those of the settings read so far: `target { address "…" weight=3 }`.
    properties: Vec<&'a Property<'a>>,
    known: Vec<Key>,
    /// Accepted, and not worth suggesting.
    skipped: Vec<Key>,
    any_key: bool,
    arguments_read: usize,
}

impl<'a> Block<'a> {
    pub fn read<T>(node: &'a Node<'a>, findings: &'a Findings, read: impl FnOnce(&mut Self) -> T) -> T {
        let properties = node.properties.iter().collect();
        let mut block = Self {
            node,
            findings,
            properties,
            known: Vec::new(),
            skipped: Vec::new(),
            any_key: false,
            arguments_read: 0,
        };
        let result = read(&mut block);
        block.report_leftovers();
        result
    }

    pub fn node(&self) -> &'a Node<'a> {
        self.node
    }

    /// Where the block's name stands.
    pub fn span(&self) -> Span {
        self.node.name.span
    }

    /// Where the first value of `key` stands, or else the key, or else the block's name.
    pub fn span_of(&self, key: Key) -> Span {
        self.find(key).unwrap_or(self.span())
    }

    /// Whether `key` is present, even with a bad value.
    pub fn has(&self, key: Key) -> bool {
        self.find(key).is_some()
    }

    pub fn report(&self, finding: Finding) {
        self.findings.add(finding);
    }

    /// The block's next argument: the `"api"` of `route "api" { … }`.
    pub fn argument<T>(&mut self, parse: impl Fn(&Value<'_>) -> Parsed<T>) -> Option<T> {
        let argument = self.node.arguments.get(self.arguments_read)?;
        self.arguments_read += 1;
        self.parse(&self.node.name, argument, &parse)
    }

    /// The block's next argument, or if it has no more, the setting `key`, as by [`Self::require`].
    pub fn argument_or<T>(&mut self, key: Key, example: &str, parse: impl Fn(&Value<'_>) -> Parsed<T>) -> Option<T> {
        if self.arguments_read < self.node.arguments.len() {
            self.argument(parse)
        } else {
            self.require(key, example, parse)
        }
    }

    /// A setting with one value, written as `key value` or `key=value`.
    pub fn get<T>(&mut self, key: Key, parse: impl Fn(&Value<'_>) -> Parsed<T>) -> Option<T> {
        let settings = self.settings(key);
        let ((name, values), repeats) = settings.split_first()?;
        for (repeat, _) in repeats {
            self.report_repeat(repeat);
        }
        if let Some(extra) = values.get(1) {
            self.report(
                Finding::error(extra.span, format!("`{}` takes one value", name.text))
                    .hint("remove this one; settings that share a line are separated by `;`"),
            );
        }
        self.parse(name, values.first()?, &parse)
    }

    /// Like [`Self::get`], for a setting that has no default. `example` is a value to show in the hint.
    pub fn require<T>(&mut self, key: Key, example: &str, parse: impl Fn(&Value<'_>) -> Parsed<T>) -> Option<T> {
        let value = self.get(key, parse);
        if !self.has(key) {
            let (block, key) = (self.title(), canonical(key));
            let hint = format!("add a line such as `{key} {example}`");
            self.report(Finding::error(self.span(), format!("{block} has no `{key}`")).hint(hint));
        }
        value
    }

    /// A flag that is off unless given. Its bare name turns it on.
    pub fn switch(&mut self, key: Key) -> bool {
        let is_bare = |child: &Node<'_>| child.arguments.is_empty() && is(key, &child.name);
        match self.node.children.iter().any(is_bare) {
            true => self.block(key, |_| ()).is_some(),
            false => self.get(key, flag).unwrap_or(false),
        }
    }

    /// All values of a setting that takes several and may repeat.
    pub fn list<T>(&mut self, key: Key, parse: impl Fn(&Value<'_>) -> Parsed<T>) -> Vec<T> {
        let settings = self.settings(key);
        let values = settings.iter().flat_map(|(name, values)| values.iter().map(move |value| (name, value)));
        values.filter_map(|(name, value)| self.parse(name, value, &parse)).collect()
    }

    /// The id of another entry, which is looked for once all have been read.
    pub fn reference(&mut self, key: Key, kind: Kind) -> Option<String> {
        let id = self.get(key, id)?;
        self.findings.refer(Reference { kind, id: id.clone(), span: self.span_of(key) });
        Some(id)
    }

    pub fn references(&mut self, key: Key, kind: Kind) -> Vec<String> {
        let settings = self.settings(key);
        let values = settings.iter().flat_map(|(name, values)| values.iter().map(move |value| (name, value)));
        let refer = |(name, value): (&&Name<'_>, &Spanned<'_>)| {
            self.parse(name, value, &id)
                .inspect(|id| self.findings.refer(Reference { kind, id: id.clone(), span: value.span }))
        };
        values.filter_map(refer).collect()
    }

    /// Accepts `key` without reading it, and gives the places where it stands.
    pub fn skip(&mut self, key: Key) -> (Vec<&'a Node<'a>>, Vec<&'a Property<'a>>) {
        self.skipped.push(key);
        let properties = self.properties.iter().copied().filter(|(name, _)| is(key, name));
        (self.node.children.iter().filter(|child| is(key, &child.name)).collect(), properties.collect())
    }

    /// Reads a block that stands elsewhere, with the same findings.
    pub fn read_node<T>(&self, node: &Node<'_>, read: impl FnOnce(&mut Block<'_>) -> T) -> T {
        Block::read(node, self.findings, read)
    }

    /// For a block whose contents nobody will use.
    pub fn ignore_the_rest(&mut self) {
        (self.any_key, self.arguments_read) = (true, self.arguments_read.max(self.node.arguments.len()));
    }

    /// Whether `key` is written with braces, for a key that has a short form and a long one.
    pub fn is_block(&self, key: Key) -> bool {
        self.node.children.iter().any(|child| is(key, &child.name) && !child.children.is_empty())
    }

    /// An inner block that may appear once.
    pub fn block<T>(&mut self, key: Key, read: impl FnOnce(&mut Self) -> T) -> Option<T> {
        let mut nodes = self.children(key).into_iter();
        let first = nodes.next()?;
        nodes.for_each(|repeat| self.report_repeat(&repeat.name));
        Some(Self::read(first, self.findings, read))
    }

    /// Inner blocks that may repeat.
    pub fn blocks<T>(&mut self, key: Key, mut read: impl FnMut(&mut Self) -> T) -> Vec<T> {
        self.children(key).into_iter().map(|node| Self::read(node, self.findings, &mut read)).collect()
    }

    /// A block whose keys are the writer's own, each with one value: `set { "X-Env" "prod" }`.
    pub fn pairs<K, V>(
        &mut self,
        key: impl Fn(&Value<'_>) -> Parsed<K>,
        value: impl Fn(&Value<'_>) -> Parsed<V>,
    ) -> Vec<(K, V)> {
        for child in self.node.children.iter().filter(|child| child.arguments.len() > 1) {
            let message = format!("`{}` takes one value", child.name.text);
            self.report(Finding::error(child.name.span, message).hint("write a name and a value on each line"));
        }
        self.lists(key, value).into_iter().filter_map(|(key, values)| Some((key, values.into_iter().next()?))).collect()
    }

    /// Like [`Self::pairs`], where a key may have several values.
    pub fn lists<K, V>(
        &mut self,
        key: impl Fn(&Value<'_>) -> Parsed<K>,
        value: impl Fn(&Value<'_>) -> Parsed<V>,
    ) -> Vec<(K, Vec<V>)> {
        self.any_key = true;
        let mut found: Vec<_> =
            self.node.properties.iter().map(|(name, value)| (name, std::slice::from_ref(value))).collect();
        for child in &self.node.children {
            match !child.arguments.is_empty() && child.children.is_empty() && child.properties.is_empty() {
                true => found.push((&child.name, &child.arguments)),
                false => self.report(
                    Finding::error(child.name.span, format!("`{}` has no value", child.name.text))
                        .hint("write the value after the name, on the same line"),
                ),
            }
        }
        let entry = |(name, written): (&Name<'_>, &[Spanned<'_>])| {
            let as_value = Spanned { value: Value::Text(name.text.clone()), span: name.span };
            let values = written.iter().filter_map(|one| self.parse(name, one, &value)).collect();
            Some((self.parse(&self.node.name, &as_value, &key)?, values))
        };
        found.into_iter().filter_map(entry).collect()
    }

    /// Reports an error at `key`.
    pub fn reject(&self, key: Key, message: impl Into<String>, hint: impl Into<String>) {
        self.report(Finding::error(self.span_of(key), message.into()).hint(hint.into()));
    }

    /// Reports a warning at `key`.
    pub fn warn(&self, key: Key, message: impl Into<String>, hint: impl Into<String>) {
        self.report(Finding::warning(self.span_of(key), message.into()).hint(hint.into()));
    }

    /// `route "api"`, or just `matches`.
    pub fn title(&self) -> String {
        match self.node.arguments.first() {
            Some(argument) if self.arguments_read > 0 => format!("{} {}", self.node.name.text, argument.value),
            _ if self.node.name.text.is_empty() => "the top level".into(),
            _ => format!("`{}`", self.node.name.text),
        }
    }

    fn find(&self, key: Key) -> Option<Span> {
        let child = self.node.children.iter().find(|child| is(key, &child.name));
        let in_child = child.map(|child| child.arguments.first().map_or(child.name.span, |value| value.span));
        in_child.or_else(|| self.properties.iter().find(|(name, _)| is(key, name)).map(|(_, value)| value.span))
    }

    fn children(&mut self, key: Key) -> Vec<&'a Node<'a>> {
        self.known.push(key);
        for (name, _) in self.properties.iter().filter(|(name, _)| is(key, name)) {
            let hint = format!("write `{} {{ … }}`", name.text);
            self.report(Finding::error(name.span, format!("`{}` is a block, not a property", name.text)).hint(hint));
        }
        self.node.children.iter().filter(|child| is(key, &child.name)).collect()
    }

    fn settings(&mut self, key: Key) -> Vec<(&'a Name<'a>, &'a [Spanned<'a>])> {
        self.known.push(key);
        let properties = self.properties.iter().copied().filter(|(name, _)| is(key, name));
        let mut found: Vec<_> = properties.map(|(name, value)| (name, std::slice::from_ref(value))).collect();
        for child in self.node.children.iter().filter(|child| is(key, &child.name)) {
            let name = &child.name;
            if child.arguments.is_empty() || !child.children.is_empty() {
                let fault = if child.children.is_empty() { "has no value" } else { "takes no block" };
                let hint = format!("write the value after `{}`, on the same line", name.text);
                self.report(Finding::error(name.span, format!("`{}` {fault}", name.text)).hint(hint));
            }
            for property in &child.properties {
                if self.known.iter().any(|known| is(known, &property.0)) {
                    let message = format!("`{}` does not belong to `{}`", property.0.text, name.text);
                    self.report(Finding::error(property.0.span, message).hint("give it a line of its own"));
                } else if self.skipped.iter().any(|skipped| is(skipped, &property.0)) {
                    // Not an error, as stored configs may have this form.
                    let message = format!("`{}` has no effect after `{}`", property.0.text, name.text);
                    self.report(Finding::warning(property.0.span, message).hint("give it a line of its own"));
                }
                self.properties.push(property);
            }
            found.push((name, &child.arguments));
        }
        found
    }

    fn parse<T>(&self, name: &Name<'_>, at: &Spanned<'_>, parse: &impl Fn(&Value<'_>) -> Parsed<T>) -> Option<T> {
        let report = |Expected(what)| {
            let message = format!("{} is not a valid `{}`", crate::secret::shown(&name.text, &at.value), name.text);
            self.report(Finding::error(at.span, message).hint(format!("expected {what}")));
        };
        parse(&at.value).map_err(report).ok()
    }

    fn report_repeat(&self, name: &Name<'_>) {
        let message = format!("`{}` appears twice in {}", name.text, self.title());
        self.report(Finding::error(name.span, message).hint("keep one of them"));
    }

    fn report_leftovers(&self) {
        if let Some(extra) = self.node.arguments.get(self.arguments_read) {
            let message = format!("{} does not take {}", self.title(), extra.value);
            self.report(Finding::error(extra.span, message).hint("its settings go between `{` and `}`"));
        }
        let children = self.node.children.iter().map(|child| &child.name);
        for name in children.chain(self.properties.iter().map(|(name, _)| name)) {
            if !self.any_key && !self.known.iter().chain(&self.skipped).any(|key| is(key, name)) {
                let keys: Vec<_> = self.known.iter().map(|key| canonical(key)).collect();
                let hint = match nearest(&name.text.replace('_', "-"), keys.iter().copied()) {
                    Some(key) => format!("did you mean `{key}`?"),
                    None if keys.is_empty() => "remove it".into(),
                    None => format!("the keys here are {}", keys.join(", ")),
                };
                let message = format!("unknown key `{}` in {}", name.text, self.title());
                self.report(Finding::error(name.span, message).hint(hint));
            }
        }
    }
}

/// The candidate that `word` is most likely a slip for, if any is close.
pub(crate) fn nearest<'c>(word: &str, candidates: impl Iterator<Item = &'c str>) -> Option<&'c str> {
    let word = word[..word.floor_char_boundary(255)].to_lowercase();
    let scored = candidates.map(|candidate| (strsim::osa_distance(&word, &candidate.to_lowercase()), candidate));
    scored.filter(|(distance, candidate)| *distance <= candidate.len().div_ceil(3)).min().map(|(_, closest)| closest)
}

fn is(key: Key, name: &Name<'_>) -> bool {
    key.as_bytes().split(|&byte| byte == b'|').any(|spelling| {
        spelling.len() == name.text.len() && str::from_utf8(spelling).is_ok_and(|word| same_word(word, &name.text))
    })
}

fn canonical(key: Key) -> &'static str {
    key.split('|').next().unwrap_or(key)
}
