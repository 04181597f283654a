//! A route's `static-files` block.

use std::path::PathBuf;

use super::headers::header_value;
use crate::kdl::Value;
use crate::reader::Block;
use crate::unsupported::Risk;
use crate::value::{Parsed, expected, file, flag, text};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StaticFiles {
    pub root: PathBuf,
    /// Served for a folder.
    pub index: String,
    /// Served in place of a file that does not exist. Relative to the root.
    pub fallback: Option<String>,
    /// Whether the route's `path-prefix` is left out of the file's path.
    pub strip_prefix: bool,
    /// Empty for none.
    pub cache_control: String,
    /// In lower case, without the dot. Empty allows all.
    pub allowed_extensions: Vec<String>,
    /// Content types by extension, which outrank the built-in ones.
    pub mime_types: Vec<(String, String)>,
}

impl StaticFiles {
    pub(crate) fn read(block: &mut Block<'_>) -> Option<Self> {
        let root = block.require("root", "\"/var/www\"", file);
        let index = block.get("index", within_root).unwrap_or_else(|| "index.html".into());
        let fallback = block.get("fallback", within_root);
        let strip_prefix = block.get("strip-prefix", flag).unwrap_or(false);
        let cache_control = block.get("cache-control", header_value).unwrap_or_else(|| "public, max-age=3600".into());
        let allowed_extensions = block.list("allowed-extensions", extension);
        let mime_types = block.block("mime-types", |pairs| pairs.pairs(extension, header_value)).unwrap_or_default();
        block.lacks(Risk::Safe, &["compress", "directory-listing"]);
        Some(Self { root: root?, index, fallback, strip_prefix, cache_control, allowed_extensions, mime_types })
    }
}

fn within_root(value: &Value<'_>) -> Parsed<String> {
    let path = text(value).unwrap_or_default().trim_start_matches('/');
    match path.split('/').any(|part| part.is_empty() || part == "..") {
        true => expected("a file inside the root, such as \"index.html\""),
        false => Ok(path.to_owned()),
    }
}

fn extension(value: &Value<'_>) -> Parsed<String> {
    let extension = text(value).unwrap_or_default().trim_start_matches('.');
    match extension.is_empty() || extension.contains(['.', '/', ',', ' ', '*']) {
        true => expected("one extension in each pair of quotes, such as \"html\" \"css\""),
        false => Ok(extension.to_ascii_lowercase()),
    }
}
