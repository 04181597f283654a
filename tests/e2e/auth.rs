//! API keys and JWTs. The tokens are signed by aws-lc, with keys from OpenSSL, not by the crate that checks them.

use std::time::{SystemTime, UNIX_EPOCH};

use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, RSA_PKCS1_SHA256, RsaKeyPair};
use aws_lc_rs::{hmac, rand::SystemRandom};
use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use covey_testkit::{Backend, Client, Node, full, request};
use serde_json::{Value, json};

use crate::setup::{COVEY, PLAIN, Setup, assert_contains, filtered, serve, tool};

pub const SECRET: &str = "a secret of thirty-two bytes or more";

pub fn token(header: Value, claims: Value, sign: impl Fn(&[u8]) -> Vec<u8>) -> String {
    let signed = [header, claims].map(|part| URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
    format!("{signed}.{}", URL_SAFE_NO_PAD.encode(sign(signed.as_bytes())))
}

pub fn hs256(secret: &str, claims: Value) -> String {
    token(json!({ "alg": "HS256" }), claims, |text| {
        hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes()), text).as_ref().into()
    })
}

pub fn from_now(seconds: i64) -> i64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs() as i64 + seconds
}

/// The private key as PKCS #8, and the public one as PEM.
async fn key_pair(node: &Node, algorithm: &str, option: &str) -> (Vec<u8>, String) {
    let private = tool("openssl", &["genpkey", "-algorithm", algorithm, "-pkeyopt", option]).await;
    let public =
        tool("openssl", &["pkey", "-pubout", "-in", node.write("private.pem", &private).to_str().unwrap()]).await;
    (STANDARD.decode(String::from_iter(private.lines().filter(|line| !line.starts_with('-')))).unwrap(), public)
}

/// What the refusal says, or else who the upstream was told it is.
async fn who(node: &Node, backend: &Backend, path: &str, headers: &[(&str, &str)]) -> String {
    let reply = Client::h1(node.http).await.get_with(path, headers).await;
    if reply.status == 200 {
        return backend.last().header("x-consumer-username").unwrap_or_default();
    }
    assert!(reply.outcome() == "401 unauthorized" && reply.header("www-authenticate").is_some());
    reply.json()["message"].as_str().unwrap().split_once(": ").unwrap().1.into()
}

#[tokio::test]
async fn an_api_key_names_its_consumer_and_nothing_else_does() {
    let backend = Backend::named("app").await;
    let keys = r#"type key-auth; consumer alice { api-key "key-1" "key 2"; set { X-Tier gold } }; consumer bob { api-key "key-3" }"#;
    let node = serve(&filtered(keys, "", &backend)).await;
    for (path, headers, expected) in [
        ("/", &[("apikey", "key-1")][..], "alice"),
        ("/?a=1&apikey=key%202", &[], "alice"),
        ("/", &[("x-consumer-username", "alice")], "there are none"),
        ("/", &[("apikey", "key-")], "the key is not known"),
        ("/?apikey=key-1", &[("apikey", "key-3")], "there is more than one"),
        (
            "/",
            &[("apikey", "key-3"), ("x-consumer-username", "alice"), ("x-tier", "gold"), ("x_consumer_id", "1")],
            "bob",
        ),
    ] {
        assert_eq!(who(&node, &backend, path, headers).await, expected);
    }
    assert_eq!(
        ["x-tier", "x_consumer_id", "apikey"].map(|name| backend.last().header(name)),
        [None, None, Some("key-3".into())]
    );
    let options = async || Client::h1(node.http).await.fetch(request("OPTIONS /", &[], full(""))).await.status;
    assert_eq!(options().await, 401);

    let more = "header X-Key; query-param k; cookie session; hide-credentials #true; allow-preflight #true";
    node.apply(&filtered(&format!("{keys}; {more}"), "", &backend)).await;
    assert_eq!(
        (who(&node, &backend, "/", &[("apikey", "key-1")]).await, options().await),
        ("there are none".into(), 200)
    );
    assert_eq!(
        who(&node, &backend, "/?a=1&%6b=key-1&b", &[("x-key", "key-1"), ("cookie", "c=1; session=key-1")]).await,
        "alice"
    );
    let seen = backend.last();
    assert_eq!(
        json!([seen.target(), seen.header("x-key"), seen.header("cookie"), seen.header("x-tier")]),
        json!(["/?a=1&b", null, "c=1", "gold"])
    );
}

#[tokio::test]
async fn a_jwt_is_checked_with_the_algorithm_of_its_key_and_of_no_other() {
    let backend = Backend::named("app").await;
    let node = Node::new(COVEY, "solo");
    let random = SystemRandom::new();
    let (rsa, rsa_public) = key_pair(&node, "RSA", "rsa_keygen_bits:2048").await;
    let (ec, ec_public) = key_pair(&node, "EC", "ec_paramgen_curve:P-256").await;
    let rsa = RsaKeyPair::from_pkcs8(&rsa).unwrap();
    let ec = EcdsaKeyPair::from_pkcs8(&ECDSA_P256_SHA256_FIXED_SIGNING, &ec).unwrap();
    let rs256 = |text: &[u8]| {
        let mut signature = vec![0; 256];
        rsa.sign(&RSA_PKCS1_SHA256, &random, text, &mut signature).unwrap();
        signature
    };
    let es256 = |text: &[u8]| ec.sign(&random, text).unwrap().as_ref().to_vec();
    let keys = format!(
        "type jwt
        key h {{ algorithm HS256; secret {SECRET:?}; consumer hmac }}
        key r {{ algorithm RS256; public-key {rsa_public:?}; consumer rsa }}
        key e {{ algorithm ES256; public-key {ec_public:?}; consumer ec }}"
    );
    let node = node.serve_alone(&filtered(&keys, "", &backend)).await;
    let (claims, unsigned) = (|| json!({ "sub": "1" }), "the token is not signed by a known key");
    for (token, expected) in [
        (hs256(SECRET, claims()), "hmac"),
        (token(json!({ "alg": "RS256", "kid": "r" }), claims(), rs256), "rsa"),
        (token(json!({ "alg": "ES256" }), claims(), es256), "ec"),
        (token(json!({ "alg": "ES256", "kid": "r" }), claims(), es256), unsigned),
        (token(json!({ "alg": "RS256" }), claims(), |_| rs256(b"other")), unsigned),
        (token(json!({ "alg": "ES256" }), claims(), |_| vec![0; 64]), unsigned),
        (token(json!({ "alg": "none" }), claims(), |_| Vec::new()), "the token is malformed"),
        (hs256(&rsa_public, claims()), unsigned),
        (hs256(SECRET, json!({ "exp": from_now(-5) })), "the token has expired"),
        (hs256(SECRET, json!({ "nbf": from_now(100) })), "the token is not valid yet"),
        (hs256(SECRET, json!({ "exp": "never" })), "the token lacks a claim"),
        ("a.b.c".into(), "the token is malformed"),
    ] {
        assert_eq!(
            who(&node, &backend, "/", &[("authorization", &format!("Bearer {token}"))]).await,
            expected,
            "{token}"
        );
    }
    for (wrong, words) in [
        (&ec_public, "an RSA public key"),
        (&std::fs::read_to_string(node.path("private.pem")).unwrap(), "this is not a valid"),
    ] {
        let refused = node
            .try_apply(&filtered(&format!("type jwt; key {{ algorithm RS256; public-key {wrong:?} }}"), "", &backend))
            .await;
        assert_contains(&refused.stderr, &[words]);
    }
}

#[tokio::test]
async fn a_jwts_claims_are_required_and_forwarded_as_configured() {
    let backend = Backend::named("app").await;
    let filter = format!(
        "type jwt; key {{ algorithm HS256; secret-base64 {:?}; consumer any }}; issuer us; audience api; require exp
        leeway-secs 600; query-param jwt; forward-claims {{ sub X-User; roles X-Roles }}",
        STANDARD.encode(SECRET)
    );
    let node = serve(&filtered(&filter, "", &backend)).await;
    for (claim, value, expected) in [
        ("iss", json!("them"), "the token is not meant for this"),
        ("aud", json!(["web"]), "the token is not meant for this"),
        ("aud", Value::Null, "the token lacks a claim"),
        ("exp", Value::Null, "the token lacks a claim"),
        ("sub", json!("a\r\nb: c"), "a claim has a control character"),
        ("roles", json!(["a", "b"]), "any"),
    ] {
        let mut claims = json!({ "iss": "us", "aud": ["web", "api"], "exp": from_now(-60) });
        claims[claim] = value;
        assert_eq!(
            who(&node, &backend, &format!("/?jwt={}", hs256(SECRET, claims)), &[("x-user", "root")]).await,
            expected
        );
    }
    assert_eq!(["x-user", "x-roles"].map(|name| backend.last().header(name)), [None, Some(r#"["a","b"]"#.into())]);
}

#[tokio::test]
async fn secrets_are_never_shown_and_a_shown_config_can_be_edited_and_applied_through_any_node() {
    let backend = Backend::named("app").await;
    let encoded = STANDARD.encode("another secret of thirty-two bytes");
    let top = format!(
        r#"filters {{
            filter keys {{ type key-auth; consumer alice {{ api-key "first-key" 1234567 }}; consumer bob api-key="second-key" }}
            filter jwt {{ type jwt; key a {{ algorithm HS256 secret={SECRET:?} }}; key b {{ algorithm HS256; secret_base64 {encoded:?} }} }}
            filter other {{ type headers; rename {{ Token X-Token }} }}
        }}"#
    );
    let cluster = covey_testkit::Cluster::serving(
        COVEY,
        &Setup { top: &top, route: "filters keys jwt", ..PLAIN }.config(&[backend.address]),
    )
    .await;
    let shown = cluster.nodes[0].cli(&["config"]).await.stdout;
    assert_contains(&cluster.nodes[1].try_apply(&shown).await.stdout, &["no change"]);
    cluster.nodes[2].apply(&shown.replace("alice", "carol")).await;
    let bearer = format!("bearer {}", hs256(SECRET, json!({})));
    assert_eq!(who(&cluster.nodes[1], &backend, "/?apikey=1234567", &[("authorization", &bearer)]).await, "carol");

    let mistyped =
        cluster.nodes[0].try_apply(&top.replace("algorithm HS256 secret", "algoritm HS256 secret")).await.stderr;
    let everything =
        [shown, mistyped, cluster.nodes[0].cli(&["config", "--json"]).await.stdout, cluster.nodes[0].log()].concat();
    for secret in ["first-key", "1234567", "second-key", SECRET, &encoded] {
        assert!(!everything.contains(secret), "{secret} is in {everything}");
    }
}
