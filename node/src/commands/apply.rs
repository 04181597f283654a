//! `covey apply`

use std::path::Path;

use anyhow::Result;
use bytes::Bytes;
use covey_config::render;
use http::Method;

use super::change::change;
use super::{Exit, Source};
use crate::api::{self, Problem};
use crate::cli::upkeep::Apply;
use crate::terminal::say_json;

pub async fn apply(Apply { file, terms }: Apply) -> Result<Exit> {
    let Some((text, warnings)) = read_config(&file, terms.remote.output.json)? else { return Ok(Exit::Refused) };
    change(&terms, Method::PUT, "/admin/config", text, warnings).await
}

/// With its files included and its variables filled in. Nothing if it is invalid, which has been said.
pub(super) fn read_config(file: &Path, json: bool) -> Result<Option<(Bytes, Vec<Problem>)>> {
    let source = Source::read(file)?;
    let parsed = if json { source.parse() } else { Ok(source.parse_aloud()?) };
    let document = parsed.inspect_err(|report| say_json(&api::Error::invalid_config(report))).ok();
    Ok(document.map(|document| (render(document.config.entries()).into(), Problem::list(&document.warnings()))))
}
