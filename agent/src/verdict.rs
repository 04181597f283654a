//! What an agent answers, checked so that it is fit to put into HTTP.

use std::collections::BTreeMap;
use std::io;

use bytes::Bytes;
use covey_config::is_reserved_header;
use http::{HeaderName, HeaderValue, StatusCode};
use serde::Deserialize;

use crate::{Headers, nonsense};

#[derive(Debug, Default)]
pub struct Verdict {
    /// Absent when the request may go on.
    pub refusal: Option<Decision>,
    pub request_edits: Vec<Edit>,
    pub response_edits: Vec<Edit>,
    /// Takes the place of the body that the agent was shown.
    pub body: Option<Bytes>,
    /// Its rule ids and reason codes.
    pub reasons: Vec<String>,
}

/// The response that a refused client gets.
#[derive(Debug)]
pub struct Decision {
    /// `block`, `redirect` or `challenge`.
    pub name: &'static str,
    pub status: StatusCode,
    pub headers: Headers,
    pub body: Option<String>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Edit {
    Set { name: String, value: String },
    Add { name: String, value: String },
    Remove { name: String },
}

impl Decision {
    pub(crate) fn block(status: u32, body: Option<String>, headers: Headers) -> io::Result<Self> {
        let valid = u16::try_from(status).ok().filter(|code| (200..600).contains(code)).map(StatusCode::from_u16);
        let Some(Ok(status)) = valid else { return Err(nonsense(format_args!("{status} is no status to block with"))) };
        Ok(Self { name: "block", status, headers, body })
    }

    pub(crate) fn redirect(url: String, status: u32) -> Self {
        let status = [301, 303, 307, 308].into_iter().find(|&code| u32::from(code) == status);
        let status = status.and_then(|code| StatusCode::from_u16(code).ok()).unwrap_or(StatusCode::FOUND);
        Self { name: "redirect", status, headers: vec![("Location".into(), url)], body: Some(String::new()) }
    }

    pub(crate) fn challenge(mut params: BTreeMap<String, String>) -> Self {
        let status =
            if params.contains_key("www-authenticate") { StatusCode::UNAUTHORIZED } else { StatusCode::FORBIDDEN };
        let headers =
            ["www-authenticate", "content-type"].into_iter().filter_map(|name| params.remove_entry(name)).collect();
        Self { name: "challenge", status, headers, body: params.remove("body") }
    }
}

impl Verdict {
    /// Refuses a header that could split a message, and drops those that the gateway writes itself.
    pub(crate) fn checked(mut self) -> io::Result<Self> {
        let edited = self.request_edits.iter().chain(&self.response_edits).map(Edit::parts);
        let sent = self.refusal.iter().flat_map(|refusal| &refusal.headers).map(|(name, value)| (&**name, &**value));
        let is_bad = |(name, value): &(&str, &str)| {
            HeaderName::try_from(*name).is_err() || HeaderValue::from_bytes(value.as_bytes()).is_err()
        };
        if let Some((name, _)) = edited.chain(sent).find(is_bad) {
            return Err(nonsense(format_args!("its header {:?} is not valid in HTTP", name.get(..80).unwrap_or(name))));
        }
        for edits in [&mut self.request_edits, &mut self.response_edits] {
            edits.retain(|edit| !is_reserved_header(edit.parts().0));
        }
        self.refusal.iter_mut().for_each(|refusal| refusal.headers.retain(|(name, _)| !is_reserved_header(name)));
        Ok(self)
    }
}

impl Edit {
    fn parts(&self) -> (&str, &str) {
        match self {
            Self::Set { name, value } | Self::Add { name, value } => (name, value),
            Self::Remove { name } => (name, ""),
        }
    }
}
