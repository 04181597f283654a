//! Validates a whole config and cuts it into entries.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;

use crate::entry::{Entry, Kind, render};
use crate::kdl::{self, Node};
use crate::model::{Config, Item};
use crate::problem::{Finding, Findings, Report, Span};
use crate::reader::Block;
use crate::source::{self, Source};
use crate::unsupported::Risk;
use crate::variables::{self, Variables};
use crate::{include, value, whole};

/// A valid config.
#[derive(Debug)]
pub struct Document {
    pub config: Config,
    source: Source,
    warnings: Vec<Finding>,
    route_places: HashMap<Arc<str>, Span>,
}

/// An entry with the places that the checks across entries point at.
pub(crate) struct Piece {
    pub entry: Entry,
    /// Absent when the entry has errors.
    pub item: Option<Item>,
    pub id_span: Span,
    pub address_span: Span,
}

impl Piece {
    /// For a stored entry, which has no place in the source.
    pub fn stored(entry: Entry, item: Item) -> Self {
        Self { entry, item: Some(item), id_span: Span::default(), address_span: Span::default() }
    }
}

impl Document {
    /// For text that stands by itself: `include` and `${NAME}` are errors. `name` is how problems refer to it.
    pub fn parse(name: &str, bytes: &[u8]) -> Result<Self, Report> {
        Self::read(Source::single(name, source::decode(name, bytes)?), None)
    }

    /// For the `bytes` of the file at `path`. It reads the files that they include, and fills variables in.
    pub fn load(path: &Path, bytes: &[u8], variables: &dyn Fn(&str) -> Option<String>) -> Result<Self, Report> {
        let text = source::decode(&path.display().to_string(), bytes)?;
        Self::read(include::splice(path, &text, Some(variables))?, Some(variables))
    }

    pub fn warnings(&self) -> Report {
        self.source.report(self.warnings.clone())
    }

    /// Adds a warning that takes more than this crate knows.
    pub fn warn_of_route(&mut self, id: &str, message: String, hint: &str) {
        self.warnings
            .push(Finding::warning(self.route_places.get(id).copied().unwrap_or_default(), message).hint(hint));
    }

    fn read(source: Source, variables: Variables<'_>) -> Result<Self, Report> {
        let (pieces, warnings) = check_beside(&[], &source, variables)?;
        Ok(Self::assemble(pieces, source, warnings))
    }

    pub(crate) fn assemble(pieces: Vec<Piece>, source: Source, warnings: Vec<Finding>) -> Self {
        let routes = pieces.iter().filter(|piece| piece.entry.kind == Kind::Route && piece.id_span != Span::default());
        let route_places = routes.map(|piece| (piece.entry.id.clone(), piece.id_span)).collect();
        let items = pieces.into_iter().filter_map(|piece| Some((piece.entry, piece.item?)));
        Self { config: Config::assemble(items), source, warnings, route_places }
    }
}

/// The pieces of `source` and its warnings, provided that they and `stored` together are a valid config.
pub(crate) fn check_beside(
    stored: &[&Piece],
    source: &Source,
    variables: Variables<'_>,
) -> Result<(Vec<Piece>, Vec<Finding>), Report> {
    let findings = Findings::default();
    let pieces = pieces(source, variables, &findings)?;
    whole::check(&Vec::from_iter(stored.iter().copied().chain(&pieces)), &findings);
    let findings = findings.into_vec();
    if findings.iter().any(Finding::is_error) {
        return Err(source.report(findings));
    }
    Ok((pieces, findings))
}

/// Parses one stored entry. What ties entries together was checked before they were stored.
pub(crate) fn parse_entry(entry: &Entry) -> Result<Item, Report> {
    let source = Source::single(&format!("{} {:?}", entry.kind, entry.id), render(std::slice::from_ref(entry)));
    let findings = Findings::default();
    let mut pieces = pieces(&source, None, &findings)?;
    if pieces.len() != 1 || pieces[0].entry.id != entry.id {
        findings
            .add(Finding::error(Span::default(), "the stored text is not this entry").hint("apply the config again"));
    }
    let errors: Vec<_> = findings.into_vec().into_iter().filter(Finding::is_error).collect();
    pieces.pop().and_then(|piece| piece.item).filter(|_| errors.is_empty()).ok_or_else(|| source.report(errors))
}

fn pieces(source: &Source, variables: Variables<'_>, findings: &Findings) -> Result<Vec<Piece>, Report> {
    let mut root = Node::root(kdl::parse(&source.text).map_err(|finding| source.report(vec![finding]))?);
    let text = Text { source: &source.text, replaced: variables::fill(&mut root, &source.text, variables, findings) };
    Ok(Block::read(&root, findings, |root| {
        let mut pieces = Vec::new();
        for kind in Kind::ALL {
            let read = |block: &mut Block<'_>| piece(kind, block, &text);
            match kind.collection() {
                Some(key) => {
                    pieces.extend(root.blocks(key, |list| list.blocks(kind.key(), read)).into_iter().flatten())
                }
                None => pieces.extend(last_of(root.blocks(kind.key(), read), findings)),
            }
        }
        read_the_rest(root);
        pieces
    }))
}

/// A later block of settings replaces an earlier one, so that a file can override what it includes.
fn last_of(mut pieces: Vec<Piece>, findings: &Findings) -> Option<Piece> {
    let last = pieces.pop();
    for Piece { entry, id_span, .. } in pieces {
        let message = format!("`{}` appears twice, and the later one replaces this", entry.kind);
        findings.add(Finding::warning(id_span, message).hint("merge them"));
    }
    last
}

fn read_the_rest(root: &mut Block<'_>) {
    let is_first_version = |version: &kdl::Value<'_>| match value::scalar_text(version) {
        Ok(version) if version.split('.').next() == Some("1") => Ok(()),
        _ => value::expected("\"1.0\""),
    };
    root.get("schema-version|version", is_first_version);
    root.blocks("include", |include| {
        include.ignore_the_rest();
        let message = "`include` works only where a file is read";
        include.report(Finding::error(include.span(), message).hint("send the file with `covey apply`"));
    });
    root.lacks(Risk::Safe, &["cache"]);
    root.lacks(Risk::GuardsAccess, &["namespace", "rate-limits", "waf"]);
}

fn piece(kind: Kind, block: &mut Block<'_>, text: &Text<'_>) -> Piece {
    let node = block.node();
    let mut id = String::new();
    if kind.collection().is_some() {
        id = block.argument(value::id).unwrap_or_default();
        if node.arguments.is_empty() {
            let hint = format!("write `{kind} \"name\" {{ … }}`");
            block.report(Finding::error(block.span(), format!("this {kind} has no name")).hint(hint));
        }
    }
    let id: Arc<str> = id.into();
    Piece {
        item: Item::read(kind, id.clone(), block),
        entry: Entry { kind, id, text: text.of(node, kind).into() },
        id_span: node.arguments.first().map_or(block.span(), |id| id.span),
        address_span: block.span_of("address"),
    }
}

/// The source, and what stands in place of each value with a variable in it.
struct Text<'a> {
    source: &'a str,
    replaced: Vec<(Span, String)>,
}

impl Text<'_> {
    /// A node that starts its line keeps its indentation; any other gets the usual one.
    fn of(&self, node: &Node<'_>, kind: Kind) -> String {
        let (source, Span { mut start, end }) = (self.source, node.extent);
        let before = source[..start].trim_end_matches([' ', '\t']);
        let mut text = String::from(match kind.collection() {
            _ if before.is_empty() || before.ends_with('\n') => &source[before.len()..start],
            Some(_) => "    ",
            None => "",
        });
        let first = self.replaced.partition_point(|(span, _)| span.start < start);
        for (span, value) in self.replaced[first..].iter().take_while(|(span, _)| span.end <= end) {
            text.extend([&source[start..span.start], value]);
            start = span.end;
        }
        text + &source[start..end]
    }
}
