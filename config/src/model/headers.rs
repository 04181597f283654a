//! The names and values of headers, and edits to them.

use http::{HeaderName, HeaderValue};

use crate::kdl::Value;
use crate::reader::Block;
use crate::value::{Parsed, expected, text};

/// Fields that describe one hop's connection or framing. Covey writes these itself.
const RESERVED: [&str; 7] =
    ["connection", "content-length", "keep-alive", "proxy-connection", "te", "transfer-encoding", "upgrade"];

/// Applied in the order of the fields. Names keep their letter case, and all names and values are valid in HTTP.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct HeaderEdits {
    pub rename: Vec<(String, String)>,
    pub remove: Vec<String>,
    /// Only where the header is present.
    pub replace: Vec<(String, String)>,
    pub set: Vec<(String, String)>,
    pub set_if_absent: Vec<(String, String)>,
    pub add: Vec<(String, String)>,
}

impl HeaderEdits {
    pub(super) fn read(block: &mut Block<'_>) -> Self {
        let values = |key| block.blocks(key, |pairs| pairs.pairs(editable_name, header_value)).concat();
        let [replace, set, set_if_absent, add] = ["replace", "set", "set-if-absent", "add"].map(values);
        let rename = block.blocks("rename", |pairs| pairs.pairs(editable_name, editable_name)).concat();
        Self { rename, remove: block.list("remove", editable_name), replace, set, set_if_absent, add }
    }
}

/// Whether a header describes one connection, so that no filter or agent may edit it.
pub fn is_reserved_header(name: &str) -> bool {
    RESERVED.iter().any(|reserved| name.eq_ignore_ascii_case(reserved))
}

pub(crate) fn header_name(value: &Value<'_>) -> Parsed<String> {
    match text(value) {
        Ok(name) if HeaderName::try_from(name).is_ok() => Ok(name.to_owned()),
        _ => expected("a header name, such as \"X-Api-Version\""),
    }
}

pub(crate) fn editable_name(value: &Value<'_>) -> Parsed<String> {
    let name = header_name(value)?;
    match is_reserved_header(&name) {
        true => expected("another header: Covey writes this one itself, for each connection"),
        false => Ok(name),
    }
}

pub(crate) fn header_value(value: &Value<'_>) -> Parsed<String> {
    match value {
        Value::Text(text) if HeaderValue::from_bytes(text.as_bytes()).is_ok() => Ok(text.trim().to_owned()),
        Value::Integer(number) => Ok(number.to_string()),
        _ => expected("text in double quotes, without line breaks or control characters"),
    }
}
