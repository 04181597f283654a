//! Tells browsers which other origins may use a route.

use covey_config::{Cors, FilterAction};
use http::{Method, StatusCode};

use super::vary;
use crate::message::{Fields, ResponseHead};
use crate::pipeline::Call;

const ASKED_HEADERS: &str = "Access-Control-Request-Headers";

/// The answer, if this is a preflight for the filter to answer. [`describe`] fills it in.
pub(super) fn preflight(call: &Call<'_>, action: &FilterAction) -> Option<ResponseHead> {
    matches!(action, FilterAction::Cors(cors) if !cors.preflight_continue && is_preflight(call))
        .then(|| ResponseHead { status: StatusCode::NO_CONTENT, ..ResponseHead::default() })
}

/// The filter's word takes the place of the upstream's.
pub(super) fn describe(call: &Call<'_>, cors: &Cors, fields: &mut Fields) {
    let (request, is_preflight) = (&call.request.fields, is_preflight(call));
    if is_preflight && cors.preflight_continue {
        return;
    }
    fields.retain(|field| !field.name.get(..15).is_some_and(|start| start.eq_ignore_ascii_case(b"Access-Control-")));
    // With credentials, browsers take no `*`.
    let origin = if cors.origins.is_none() && !cors.allow_credentials {
        Some(&b"*"[..])
    } else {
        vary(fields, "Origin");
        let is_listed = |origin: &&[u8]| {
            cors.origins.as_ref().is_none_or(|listed| listed.iter().any(|one| one.regex().is_match(origin)))
        };
        request.find("Origin").filter(is_listed)
    };
    let Some(origin) = origin else { return };
    fields.append("Access-Control-Allow-Origin", origin);
    if cors.allow_credentials {
        fields.append("Access-Control-Allow-Credentials", "true");
    }
    if !is_preflight {
        if !cors.exposed_headers.is_empty() {
            fields.append("Access-Control-Expose-Headers", cors.exposed_headers.join(", "));
        }
        return;
    }
    fields.append("Access-Control-Allow-Methods", cors.methods.join(", "));
    fields.append("Access-Control-Max-Age", cors.max_age.as_secs().to_string());
    match &cors.headers {
        Some(listed) => fields.append("Access-Control-Allow-Headers", listed.join(", ")),
        None => {
            vary(fields, ASKED_HEADERS);
            request.find_all(ASKED_HEADERS).for_each(|asked| fields.append("Access-Control-Allow-Headers", asked));
        }
    }
}

fn is_preflight(call: &Call<'_>) -> bool {
    call.request.method == Method::OPTIONS
        && ["Origin", "Access-Control-Request-Method"].iter().all(|name| call.request.fields.find(name).is_some())
}
