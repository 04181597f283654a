//! The `key-auth` and `jwt` filters.

use std::collections::HashMap;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::{STANDARD_NO_PAD, URL_SAFE_NO_PAD};
use jsonwebtoken::{Algorithm, DecodingKey};
use sha2::{Digest, Sha256};

use super::headers::{editable_name, header_name, header_value};
use crate::kdl::Value;
use crate::problem::Finding;
use crate::reader::Block;
use crate::secret::secret;
use crate::value::{Parsed, choice, expected, flag, scalar_text, seconds_or_zero, text};

pub const CONSUMER_HEADER: &str = "X-Consumer-Username";
/// Upstreams that were written for Kong believe all of these.
const IDENTITY_HEADERS: [&str; 5] =
    [CONSUMER_HEADER, "X-Consumer-ID", "X-Consumer-Custom-ID", "X-Credential-Identifier", "X-Anonymous-Consumer"];

/// The headers that tell an upstream whose request it is.
pub type Identity = Vec<(String, String)>;

/// Lets in the requests that bring a credential.
#[derive(Clone, Debug, PartialEq)]
pub struct Auth {
    /// Where the credential may be.
    pub headers: Vec<String>,
    pub query_params: Vec<String>,
    pub cookies: Vec<String>,
    pub hide_credentials: bool,
    /// Whether OPTIONS needs none.
    pub allow_preflight: bool,
    pub scheme: Scheme,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Scheme {
    Keys(ApiKeys),
    Jwt(Jwt),
}

/// By digest, so that the time of a lookup says nothing about a key.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct ApiKeys(HashMap<[u8; 32], Identity>);

#[derive(Clone, Debug, PartialEq)]
pub struct Jwt {
    pub keys: Vec<JwtKey>,
    /// The claim whose value is the name of the key to check with.
    pub key_claim: Option<String>,
    pub issuers: Vec<String>,
    pub audiences: Vec<String>,
    pub required_claims: Vec<String>,
    pub leeway: Duration,
    /// Each claim with the header that carries it upstream.
    pub forwarded_claims: Vec<(String, String)>,
}

#[derive(Clone, Debug)]
pub struct JwtKey {
    pub name: String,
    pub algorithm: Algorithm,
    pub key: DecodingKey,
    pub identity: Identity,
}

impl Auth {
    pub(crate) fn read_keys(block: &mut Block<'_>) -> Self {
        let mut keys = ApiKeys::default();
        block.blocks("consumer", |consumer| {
            let name = consumer.argument(header_value);
            if consumer.node().arguments.is_empty() || !consumer.has("api-key") {
                let hint = "write `consumer \"name\" { api-key \"…\" }`";
                consumer.report(Finding::error(consumer.span(), "a consumer needs a name and an `api-key`").hint(hint));
            }
            let identity = identity(name, consumer);
            for key in consumer.list("api-key", secret) {
                if keys.0.insert(Sha256::digest(key.reveal()).into(), identity.clone()).is_some() {
                    consumer.reject("api-key", "this key is listed twice", "give each consumer its own");
                }
            }
        });
        warn_if_empty(block, "consumer");
        Self::read(block, Scheme::Keys(keys), "apikey", &["apikey"])
    }

    pub(crate) fn read_jwt(block: &mut Block<'_>) -> Self {
        let mut names = std::collections::HashSet::new();
        let key = |key: &mut Block<'_>| {
            JwtKey::read(key).inspect(|read| {
                if !names.insert(read.name.clone()) {
                    key.report(Finding::error(key.span(), "another key has this name").hint("rename one"));
                }
            })
        };
        let mut keys: Vec<_> = block.blocks("key", key).into_iter().flatten().collect();
        keys.sort_by(|a, b| a.name.cmp(&b.name));
        let jwt = Jwt {
            keys,
            key_claim: block.get("key-claim", scalar_text),
            issuers: block.list("issuer", scalar_text),
            audiences: block.list("audience", scalar_text),
            required_claims: block.list("require", scalar_text),
            leeway: block.get("leeway-secs", seconds_or_zero).unwrap_or_default().min(Duration::from_secs(86_400)),
            forwarded_claims: block
                .block("forward-claims", |pairs| pairs.pairs(scalar_text, editable_name))
                .unwrap_or_default(),
        };
        warn_if_empty(block, "key");
        Self::read(block, Scheme::Jwt(jwt), "Authorization", &[])
    }

    /// The headers that this filter vouches for, and so takes from no client.
    pub fn trusted_headers(&self) -> impl Iterator<Item = &str> {
        let names: Vec<_> = match &self.scheme {
            Scheme::Keys(keys) => keys.0.values().flatten().map(|(name, _)| name).collect(),
            Scheme::Jwt(jwt) => {
                let of_keys = jwt.keys.iter().flat_map(|key| &key.identity).map(|(name, _)| name);
                of_keys.chain(jwt.forwarded_claims.iter().map(|(_, header)| header)).collect()
            }
        };
        IDENTITY_HEADERS.into_iter().chain(names.into_iter().map(String::as_str))
    }

    /// The defaults hold only if no place at all is given.
    fn read(block: &mut Block<'_>, scheme: Scheme, header: &str, query_params: &[&str]) -> Self {
        let mut auth = Self {
            headers: block.list("header", editable_name),
            query_params: block.list("query-param", scalar_text),
            cookies: block.list("cookie", header_name),
            hide_credentials: block.get("hide-credentials", flag).unwrap_or(false),
            allow_preflight: block.get("allow-preflight", flag).unwrap_or(false),
            scheme,
        };
        if !block.has("header|query-param|cookie") {
            (auth.headers, auth.query_params) =
                (vec![header.into()], query_params.iter().map(|&name| name.into()).collect());
        }
        auth
    }
}

impl ApiKeys {
    pub fn owner(&self, key: &[u8]) -> Option<&Identity> {
        self.0.get::<[u8; 32]>(&Sha256::digest(key).into())
    }
}

impl Jwt {
    pub fn key_named(&self, name: &str) -> Option<&JwtKey> {
        self.keys.binary_search_by(|key| key.name.as_str().cmp(name)).ok().map(|position| &self.keys[position])
    }
}

impl JwtKey {
    fn read(block: &mut Block<'_>) -> Option<Self> {
        let name = block.argument(scalar_text).unwrap_or_default();
        let names = [("HS256", Algorithm::HS256), ("RS256", Algorithm::RS256), ("ES256", Algorithm::ES256)];
        let algorithm = block.require("algorithm", "\"RS256\"", choice(&names));
        let identity = identity(block.get("consumer", header_value), block);
        let key = match algorithm {
            Some(Algorithm::HS256) => shared_secret(block),
            Some(algorithm) => {
                block.require("public-key", "\"-----BEGIN PUBLIC KEY-----…\"", |pem| public_key(algorithm, pem))
            }
            None => {
                block.ignore_the_rest();
                None
            }
        };
        Some(Self { name, algorithm: algorithm?, key: key?, identity })
    }
}

impl PartialEq for JwtKey {
    fn eq(&self, other: &Self) -> bool {
        (&self.name, self.algorithm, &self.identity) == (&other.name, other.algorithm, &other.identity)
            && self.key.try_get_as_bytes().ok() == other.key.try_get_as_bytes().ok()
    }
}

fn shared_secret(block: &mut Block<'_>) -> Option<DecodingKey> {
    let bytes = match block.get("secret-base64", secret) {
        Some(encoded) if !encoded.is_placeholder() => {
            let unpadded = encoded.reveal().trim_end_matches('=');
            let decoded = STANDARD_NO_PAD.decode(unpadded).or_else(|_| URL_SAFE_NO_PAD.decode(unpadded)).ok();
            let decoded = decoded.filter(|bytes| !bytes.is_empty());
            if decoded.is_none() {
                block.reject("secret-base64", "this is not base64", "for plain text, use `secret`");
            }
            decoded?
        }
        Some(placeholder) => placeholder.reveal().into(),
        None => block.require("secret", "\"${JWT_SECRET}\"", secret)?.reveal().into(),
    };
    if bytes.len() < 32 {
        block.warn(
            "secret|secret-base64",
            "a secret of under 32 bytes may be guessed from any token",
            "use a longer one",
        );
    }
    DecodingKey::from_secret(&bytes).ok()
}

fn public_key(algorithm: Algorithm, value: &Value<'_>) -> Parsed<DecodingKey> {
    let pem = text(value).unwrap_or_default().lines().map(str::trim).collect::<Vec<_>>().join("\n");
    let (key, kind) = match algorithm {
        Algorithm::RS256 => (DecodingKey::from_rsa_pem(pem.as_bytes()), "an RSA"),
        _ => (DecodingKey::from_ec_pem(pem.as_bytes()), "a P-256"),
    };
    // Checking any signature shows whether the key can be used at all.
    let is_usable = |key: &DecodingKey| jsonwebtoken::crypto::verify("AA", b"", key, algorithm).is_ok();
    let key = key.ok().filter(|key| !pem.contains("PRIVATE KEY") && is_usable(key));
    key.map_or_else(|| expected(format!("{kind} public key, as PEM")), Ok)
}

fn identity(consumer: Option<String>, block: &mut Block<'_>) -> Identity {
    let more = block.block("set", |pairs| pairs.pairs(editable_name, header_value)).unwrap_or_default();
    consumer.map(|name| (CONSUMER_HEADER.into(), name)).into_iter().chain(more).collect()
}

fn warn_if_empty(block: &Block<'_>, key: &'static str) {
    if !block.has(key) {
        block.warn(key, format!("{} has no `{key}`, so it lets nobody in", block.title()), "add one");
    }
}
