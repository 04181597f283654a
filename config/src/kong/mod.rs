//! Turns a declarative Kong or decK file into KDL.
//!
//! The YAML becomes the same tree of nodes that KDL parses to, so it is read by the same code, and its mistakes are
//! shown in the same way.

mod consumers;
mod plugins;
mod read;
mod translate;
mod upstream;
mod write;
mod yaml;

use crate::problem::{Finding, Findings, Report};
use crate::source::{self, Source};

#[derive(Debug)]
pub struct Import {
    pub kdl: String,
    /// What behaves otherwise than in Kong.
    pub warnings: Report,
}

/// A plugin that Covey cannot honour is an error unless it is in `skip_plugins`. `variables` are for decK's
/// `${{ env "NAME" }}`.
pub fn import(
    name: &str,
    bytes: &[u8],
    skip_plugins: &[String],
    variables: &dyn Fn(&str) -> Option<String>,
) -> Result<Import, Report> {
    let text = source::decode(name, bytes)?;
    let filled =
        yaml::fill_variables(&text, variables).map_err(|finding| Source::single(name, text).report(vec![finding]))?;
    let (text, root) = yaml::parse(filled);
    let source = Source::single(name, text);
    let root = root.map_err(|finding| source.report(vec![finding]))?;

    let findings = Findings::default();
    let file = read::file(root, skip_plugins, &findings);
    let findings = findings.into_vec();
    match findings.iter().any(Finding::is_error) {
        true => Err(source.report(findings)),
        false => Ok(Import { kdl: write::kdl(&file), warnings: source.report(findings) }),
    }
}
