//! Validates a whole file and cuts it into entries.

use std::collections::HashSet;
use std::sync::Arc;

use crate::entry::{Entry, Kind, render};
use crate::kdl::{self, Name, Node};
use crate::model::{Config, Item};
use crate::problem::{Finding, Findings, Report, Span};
use crate::reader::{Block, nearest};
use crate::{source, value};

/// Suggesting a name compares it with all others, so only this many bad references get a suggestion.
const MAX_SUGGESTIONS: usize = 20;

/// A valid config file.
#[derive(Debug)]
pub struct Document {
    pub config: Config,
    pub warnings: Report,
}

impl Document {
    /// `name` is how problems refer to the file.
    pub fn parse(name: &str, bytes: &[u8]) -> Result<Self, Report> {
        let source = source::decode(name, bytes)?;
        let findings = Findings::default();
        let root = root(name, &source)?;
        let pieces = Block::read(&root, &findings, |root| pieces(root, &source));
        check_whole(&pieces, &findings);
        let report = findings.into_report(name, &source);
        if report.has_errors() {
            return Err(report);
        }
        let items = pieces.into_iter().filter_map(|piece| Some((piece.entry, piece.item?)));
        Ok(Self { config: Config::assemble(items), warnings: report })
    }
}

/// Parses one stored entry. What ties entries together was checked before they were stored.
pub(crate) fn parse_entry(entry: &Entry) -> Result<Item, Report> {
    let name = format!("{} {:?}", entry.kind, entry.id);
    let source = render(std::slice::from_ref(entry));
    let findings = Findings::default();
    let mut pieces = Block::read(&root(&name, &source)?, &findings, |root| pieces(root, &source));
    if pieces.len() != 1 || pieces[0].entry.id != entry.id {
        findings
            .add(Finding::error(Span::default(), "the stored text is not this entry").hint("apply the config again"));
    }
    let report = findings.into_report(&name, &source);
    pieces.pop().and_then(|piece| piece.item).filter(|_| !report.has_errors()).ok_or(report)
}

/// An entry with the places that the checks across entries point at.
struct Piece {
    entry: Entry,
    /// Absent when the entry has errors.
    item: Option<Item>,
    id_span: Span,
    address_span: Span,
    /// The upstream that a route names.
    upstream: Option<(String, Span)>,
}

fn root<'a>(name: &str, source: &'a str) -> Result<Node<'a>, Report> {
    let children = kdl::parse(source).map_err(|finding| Report::new(name, source, vec![finding]))?;
    let name = Name { text: "".into(), span: Span::default() };
    Ok(Node { name, arguments: Vec::new(), properties: Vec::new(), children, extent: Span::default() })
}

fn pieces(root: &mut Block<'_>, source: &str) -> Vec<Piece> {
    let mut pieces = Vec::new();
    for kind in Kind::ALL {
        let read = |block: &mut Block<'_>| piece(kind, block, source);
        match kind.collection() {
            Some(key) => pieces.extend(root.blocks(key, |list| list.blocks(kind.key(), read)).into_iter().flatten()),
            None => pieces.extend(root.block(kind.key(), read)),
        }
    }
    pieces
}

fn piece(kind: Kind, block: &mut Block<'_>, source: &str) -> Piece {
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
    let item = Item::read(kind, id.clone(), block);
    let upstream = match &item {
        Some(Item::Route(route)) => route.upstream().map(|id| (id.to_owned(), block.span_of("upstream"))),
        _ => None,
    };
    Piece {
        entry: Entry { kind, id, text: text_of(node, kind, source).into() },
        item,
        id_span: node.arguments.first().map_or(block.span(), |id| id.span),
        address_span: block.span_of("address"),
        upstream,
    }
}

/// A node that starts its line keeps its indentation; any other gets the usual one.
fn text_of(node: &Node<'_>, kind: Kind, source: &str) -> String {
    let Span { start, end } = node.extent;
    let before = source[..start].trim_end_matches([' ', '\t']);
    let indent = match kind.collection() {
        _ if before.is_empty() || before.ends_with('\n') => &source[before.len()..start],
        Some(_) => "    ",
        None => "",
    };
    [indent, &source[start..end]].concat()
}

fn check_whole(pieces: &[Piece], findings: &Findings) {
    let mut ids = HashSet::new();
    for Piece { entry: Entry { kind, id, .. }, id_span, .. } in pieces {
        if !ids.insert((*kind, &**id)) && !id.is_empty() {
            findings
                .add(Finding::error(*id_span, format!("there is already a {kind} named {id:?}")).hint("rename one"));
        }
    }
    let references = pieces.iter().filter_map(|piece| piece.upstream.as_ref());
    for (index, (name, span)) in references.filter(|(name, _)| !ids.contains(&(Kind::Upstream, name))).enumerate() {
        let upstreams = ids.iter().filter(|(kind, _)| *kind == Kind::Upstream).map(|(_, id)| *id);
        let hint = match (index < MAX_SUGGESTIONS).then(|| nearest(name, upstreams)).flatten() {
            Some(other) => format!("did you mean {other:?}?"),
            None => format!("add `upstream {name:?} {{ … }}` to `upstreams`"),
        };
        findings.add(Finding::error(*span, format!("there is no upstream named {name:?}")).hint(hint));
    }
    check_listeners(pieces, findings);
}

fn check_listeners(pieces: &[Piece], findings: &Findings) {
    // An empty or truncated file must not take a cluster off the air.
    if !pieces.iter().any(|piece| piece.entry.kind == Kind::Listener) {
        let hint = "add `listeners { listener \"http\" { address \"0.0.0.0:8080\" } }`";
        findings.add(Finding::error(Span::default(), "the config has no listener").hint(hint));
    }
    let mut earlier: Vec<&crate::Listener> = Vec::new();
    for piece in pieces {
        let Some(Item::Listener(listener)) = &piece.item else { continue };
        if let Some(other) = earlier.iter().find(|other| crate::addresses_overlap(other.address, listener.address)) {
            let message = format!("listener {:?} already takes {}", other.id, other.address);
            findings.add(Finding::error(piece.address_span, message).hint("give each listener a port of its own"));
        }
        earlier.push(listener);
    }
}
