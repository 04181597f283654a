//! Checks an API key or a JWT, and tells the upstream whose it is.

use std::borrow::Cow;

use covey_config::{Auth, Identity, Jwt, JwtKey, Scheme};
use covey_router::query_values;
use http::{HeaderValue, Method};
use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::{Validation, dangerous};
use serde_json::{Map, Value};

use super::Draft;
use crate::fault::{Failure, Fault};
use crate::message::{Fields, Inbound, Name, Names, Outbound, ResponseHead};
use crate::pipeline::{Call, keys, respond};

type Claims = Map<String, Value>;

/// An error is fit to show to the client.
pub(super) fn admit(call: &Call<'_>, auth: &Auth, draft: &mut Draft<'_>) -> Result<(), &'static str> {
    if auth.allow_preflight && call.request.method == Method::OPTIONS {
        return Ok(());
    }
    let credential = credential(call, auth, &draft.seen)?;
    let identity = match &auth.scheme {
        Scheme::Keys(keys) => keys.owner(&credential).ok_or("the key is not known")?.clone(),
        Scheme::Jwt(jwt) => verify(jwt, &credential)?,
    };
    if auth.hide_credentials {
        draft.edit(|fields| hide(auth, fields));
        let target = &mut draft.forwarded.head.target;
        auth.query_params.iter().for_each(|name| *target = target.without_param(name));
    }
    draft.edit(|fields| identity.iter().for_each(|(name, value)| fields.set(name, value)));
    Ok(())
}

pub(super) async fn refuse(
    call: &Call<'_>,
    auth: &Auth,
    why: &str,
    inbound: &mut impl Inbound,
    outbound: &mut impl Outbound,
) -> Failure {
    let scheme = if matches!(auth.scheme, Scheme::Jwt(_)) { "Bearer" } else { "Key" };
    let challenge = |head: &mut ResponseHead| head.fields.append("WWW-Authenticate", scheme);
    let message = format!("{}: {why}", Fault::Unauthorized.message());
    respond::refuse(call, Fault::Unauthorized, &message, challenge, inbound, outbound).await;
    Fault::Unauthorized.because(why)
}

/// Two that differ are refused, or else the upstream might read the one that was not checked.
fn credential(call: &Call<'_>, auth: &Auth, fields: &Fields) -> Result<Vec<u8>, &'static str> {
    let query = call.request.target.query().unwrap_or_default();
    let in_headers = auth.headers.iter().flat_map(|name| fields.find_all(name)).map(without_bearer);
    let in_cookies = auth.cookies.iter().flat_map(|name| keys::cookies(fields, name));
    let in_query = auth.query_params.iter().flat_map(|name| query_values(query, name));
    let mut all = in_headers.chain(in_cookies).map(Cow::from).chain(in_query);
    let first = all.next().ok_or("there are none")?;
    if all.all(|other| other == first) { Ok(first.into()) } else { Err("there is more than one") }
}

fn without_bearer(value: &[u8]) -> &[u8] {
    value
        .split_at_checked(7)
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case(b"bearer "))
        .map_or(value, |(_, rest)| rest.trim_ascii())
}

fn hide(auth: &Auth, fields: &mut Fields) {
    auth.headers.iter().for_each(|name| fields.remove_named(name));
    if !auth.cookies.is_empty() {
        let is_ours = |pair: &[u8]| {
            auth.cookies
                .iter()
                .any(|name| pair.strip_prefix(name.as_bytes()).is_some_and(|rest| rest.starts_with(b"=")))
        };
        let pairs = fields.all(Name::Cookie).flat_map(|line| line.split(|&byte| byte == b';')).map(<[u8]>::trim_ascii);
        let kept = pairs.filter(|pair| !is_ours(pair)).collect::<Vec<_>>().join(&b"; "[..]);
        fields.remove(Names::of(&[Name::Cookie]));
        if !kept.is_empty() {
            fields.add(Name::Cookie, &kept);
        }
    }
}

/// What the token says of itself only chooses among the keys. Each key is used with its own algorithm alone.
fn verify(jwt: &Jwt, token: &[u8]) -> Result<Identity, &'static str> {
    let unchecked = dangerous::insecure_decode::<Claims>(token).map_err(|_| "the token is malformed")?;
    let by_id = unchecked.header.kid.as_deref().and_then(|name| jwt.key_named(name));
    let candidates = match &jwt.key_claim {
        Some(claim) => {
            let named = unchecked.claims.get(claim).and_then(Value::as_str).and_then(|name| jwt.key_named(name));
            named.or(by_id.filter(|_| claim == "kid")).map_or(&[][..], std::slice::from_ref)
        }
        None => by_id.map_or(&jwt.keys[..], std::slice::from_ref),
    };
    for key in candidates.iter().filter(|key| key.algorithm == unchecked.header.alg) {
        match jsonwebtoken::decode::<Claims>(token, &key.key, &validation(jwt, key)) {
            Ok(checked) => return identity(jwt, key, &checked.claims),
            Err(error) => match error.kind() {
                ErrorKind::ExpiredSignature => return Err("the token has expired"),
                ErrorKind::ImmatureSignature => return Err("the token is not valid yet"),
                ErrorKind::InvalidIssuer | ErrorKind::InvalidAudience => return Err("the token is not meant for this"),
                ErrorKind::MissingRequiredClaim(_) | ErrorKind::InvalidClaimFormat(_) => {
                    return Err("the token lacks a claim");
                }
                _ => {}
            },
        }
    }
    Err("the token is not signed by a known key")
}

fn validation(jwt: &Jwt, key: &JwtKey) -> Validation {
    let mut validation = Validation::new(key.algorithm);
    (validation.leeway, validation.validate_nbf) = (jwt.leeway.as_secs(), true);
    validation.validate_aud = !jwt.audiences.is_empty();
    validation.required_spec_claims.clear();
    for (claim, wanted, place) in
        [("iss", &jwt.issuers, &mut validation.iss), ("aud", &jwt.audiences, &mut validation.aud)]
    {
        if !wanted.is_empty() {
            *place = Some(wanted.iter().cloned().collect());
            validation.required_spec_claims.insert(claim.into());
        }
    }
    validation
}

fn identity(jwt: &Jwt, key: &JwtKey, claims: &Claims) -> Result<Identity, &'static str> {
    let claim = |name: &String| claims.get(name).filter(|value| !value.is_null());
    if !jwt.required_claims.iter().all(|name| claim(name).is_some()) {
        return Err("the token lacks a claim");
    }
    let mut identity = key.identity.clone();
    for (value, header) in jwt.forwarded_claims.iter().filter_map(|(name, header)| Some((claim(name)?, header))) {
        let text = value.as_str().map_or_else(|| value.to_string(), Into::into);
        HeaderValue::from_bytes(text.as_bytes()).map_err(|_| "a claim has a control character")?;
        identity.push((header.clone(), text));
    }
    Ok(identity)
}
