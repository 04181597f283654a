//! Splices included files into the one that names them.

use std::collections::HashSet;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use crate::kdl::{self, Node, Value};
use crate::problem::{Finding, Findings, Report, Span};
use crate::source::{self, MAX_SOURCE_BYTES, Source};
use crate::variables::{self, Variables};

const MAX_DEPTH: usize = 16;

/// Each file is parsed by itself first, so that a missing brace in one is never blamed on another.
pub(crate) fn splice(path: &Path, text: &str, variables: Variables<'_>) -> Result<Source, Report> {
    let mut splicer = Splicer { whole: Source::default(), open: Vec::new(), done: HashSet::new(), variables };
    splicer.add(path, text).map(|()| splicer.whole)
}

struct Splicer<'a> {
    whole: Source,
    /// The files that are being read, outermost first.
    open: Vec<PathBuf>,
    done: HashSet<PathBuf>,
    variables: Variables<'a>,
}

impl Splicer<'_> {
    fn add(&mut self, path: &Path, text: &str) -> Result<(), Report> {
        let name = path.display().to_string();
        let failed = |finding| Source::single(&name, text.to_owned()).report(vec![finding]);
        // A lone file without the word is parsed only once, later.
        let needs_parsing =
            !self.open.is_empty() || text.as_bytes().windows(7).any(|word| word.eq_ignore_ascii_case(b"include"));
        let nodes = if needs_parsing { kdl::parse(text).map_err(failed)? } else { Vec::new() };
        self.open.push(path.canonicalize().unwrap_or_else(|_| path.into()));
        let (mut copied, mut line) = (0, 1);
        for mut node in nodes.into_iter().filter(|node| node.name.text.eq_ignore_ascii_case("include")) {
            self.whole.append(&name, line, &text[copied..node.extent.start]);
            line += text[copied..node.extent.end].matches('\n').count();
            copied = node.extent.end;
            for (file, span) in self.files(path, text, &mut node).map_err(failed)? {
                if let Some(bytes) = self.read(&file, span).map_err(failed)? {
                    self.add(&file, &source::decode(&file.display().to_string(), &bytes)?)?;
                }
            }
        }
        self.whole.append(&name, line, &text[copied..]);
        self.open.pop();
        Ok(())
    }

    /// What an `include` names, in alphabetical order, each with the place of its pattern.
    fn files(&self, including: &Path, text: &str, node: &mut Node<'_>) -> Result<Vec<(PathBuf, Span)>, Finding> {
        let findings = Findings::default();
        variables::fill(node, text, self.variables, &findings);
        if let Some(finding) = findings.into_vec().pop() {
            return Err(finding);
        }
        let misused = |span| Finding::error(span, "`include` takes a path").hint("write `include \"routes/*.kdl\"`");
        if node.arguments.is_empty() || !node.children.is_empty() || !node.properties.is_empty() {
            return Err(misused(node.name.span));
        }
        let folder = PathBuf::from(glob::Pattern::escape(&including.parent().unwrap_or(including).to_string_lossy()));
        let options = glob::MatchOptions { require_literal_leading_dot: true, ..glob::MatchOptions::new() };
        let mut files = Vec::new();
        for argument in &node.arguments {
            let Value::Text(pattern) = &argument.value else { return Err(misused(argument.span)) };
            let failed =
                |why: String| Finding::error(argument.span, why).hint("the path starts at the folder of this file");
            let found = glob::glob_with(&folder.join(&**pattern).to_string_lossy(), options)
                .map_err(|error| failed(error.to_string()))?;
            let found: Vec<_> = found.collect::<Result<_, _>>().map_err(|error| failed(error.to_string()))?;
            // An empty folder is normal. A missing one is a slip, and would drop every route in it.
            let first_wildcard = pattern.find(['*', '?', '[']);
            let fixed_length = first_wildcard.map_or(pattern.len(), |at| pattern[..at].rfind('/').unwrap_or(0));
            let fixed_part = including.with_file_name(".").join(&pattern[..fixed_length]);
            if found.is_empty() && !fixed_part.exists() {
                return Err(failed(format!("there is no {}", fixed_part.components().collect::<PathBuf>().display())));
            }
            // A pattern may cover the file that it stands in.
            let is_wild = first_wildcard.is_some();
            let is_other =
                |file: &PathBuf| !is_wild || (!file.is_dir() && file.canonicalize().ok().as_ref() != self.open.last());
            files.extend(found.into_iter().filter(is_other).map(|file| (file, argument.span)));
        }
        Ok(files)
    }

    /// Nothing for a file that has been read already. `span` is where it is named.
    fn read(&mut self, file: &Path, span: Span) -> Result<Option<Vec<u8>>, Finding> {
        let name = file.display();
        let unreadable = |error| {
            Finding::error(span, format!("cannot read {name}: {error}")).hint("check the path and its permissions")
        };
        let real = file.canonicalize().map_err(unreadable)?;
        if self.open.contains(&real) {
            let message = format!("{name} includes itself by way of this");
            return Err(Finding::error(span, message).hint("remove one `include` of the cycle"));
        }
        if self.open.len() > MAX_DEPTH {
            let message = format!("files are included more than {MAX_DEPTH} deep");
            return Err(Finding::error(span, message).hint("include them from the first file"));
        }
        if !self.done.insert(real) {
            return Ok(None);
        }
        let room = MAX_SOURCE_BYTES.saturating_sub(self.whole.text.len());
        let mut bytes = Vec::new();
        File::open(file).and_then(|file| file.take(room as u64 + 1).read_to_end(&mut bytes)).map_err(unreadable)?;
        if bytes.len() > room {
            let message = format!("with {name}, the config is over {} MiB", MAX_SOURCE_BYTES >> 20);
            return Err(Finding::error(span, message).hint("check that it is meant"));
        }
        Ok(Some(bytes))
    }
}
