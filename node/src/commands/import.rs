//! `covey import`

use anyhow::Result;
use serde_json::json;

use super::source::variable;
use super::{Exit, Source};
use crate::api::{self, Problem};
use crate::cli::Import;
use crate::terminal::{print, say_json};

pub fn import(Import::Kong { file, skip_plugin, output }: Import) -> Result<Exit> {
    let source = Source::read(&file)?;
    match covey_config::kong::import(&source.name, &source.bytes, &skip_plugin, &variable) {
        outcome if !output.json => print(source.aloud(outcome, |import| import.warnings.clone())?.kdl),
        Ok(import) => say_json(&json!({ "config": import.kdl, "warnings": Problem::list(&import.warnings) })),
        Err(report) => {
            say_json(&api::Error::invalid_config(&report));
            return Ok(Exit::Refused);
        }
    }
    Ok(Exit::Done)
}
