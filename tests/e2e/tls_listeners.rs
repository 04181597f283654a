//! TLS towards clients.

use std::fs;

use covey_testkit::{Authority, Backend, Client, Identity, Node, Raw, eventually};
use rustls::version::{TLS12, TLS13};
use rustls::{ALL_VERSIONS, CipherSuite, ClientConfig, ClientConnection, HandshakeKind};

use crate::setup::{GET, PLAIN, Setup, assert_contains};

struct Site {
    authority: Authority,
    identity: Identity,
    backend: Backend,
}

impl Site {
    async fn new() -> Self {
        let authority = Authority::generate();
        Self { identity: authority.issue("site.test"), authority, backend: Backend::named("app").await }
    }

    fn config(&self, tls: &str) -> String {
        let listener = format!("protocol https; tls {{ {}; {tls} }}", self.identity.kdl());
        Setup { listener: &listener, ..PLAIN }.config(&[self.backend.address])
    }

    async fn start(&self, tls: &str) -> Node {
        crate::setup::serve(&self.config(tls)).await
    }

    fn client(&self) -> ClientConfig {
        self.authority.client(ALL_VERSIONS, None)
    }
}

/// What `inspect` finds in the session, if a request can be made over it.
async fn session<T>(
    node: &Node,
    name: &str,
    config: ClientConfig,
    inspect: impl FnOnce(&ClientConnection) -> T,
) -> Option<T> {
    let (mut client, found) = Client::tls(node.http, name, config, inspect).await.ok()?;
    (client.try_get("/").await.ok()?.status == 200).then_some(found)
}

async fn shows(node: &Node, site: &Site, name: &str, identity: &Identity) -> bool {
    session(node, name, site.client(), |tls| tls.peer_certificates().unwrap()[0] == identity.der).await == Some(true)
}

#[tokio::test]
async fn the_key_exchange_is_the_strongest_of_the_configured_curves() {
    use rustls::NamedGroup::{X25519, X25519MLKEM768, secp256r1, secp384r1};
    let site = Site::new().await;
    for (tls, expected) in [
        ("", X25519MLKEM768),
        ("curves X25519 X25519MLKEM768", X25519MLKEM768),
        ("curves X25519 P-384", secp384r1),
        ("curves X25519", X25519),
        ("curves prime256v1", secp256r1),
    ] {
        let group = |tls: &ClientConnection| tls.negotiated_key_exchange_group().unwrap().name();
        assert_eq!(session(&site.start(tls).await, "site.test", site.client(), group).await, Some(expected), "{tls}");
    }
}

#[tokio::test]
async fn versions_and_cipher_suites_are_as_configured() {
    use CipherSuite::{TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256 as AES_12, TLS13_CHACHA20_POLY1305_SHA256 as CHACHA_13};
    let site = Site::new().await;
    for (tls, accepted, only) in [
        ("", [true, true], None),
        ("min-version \"TLS1.3\"", [false, true], None),
        ("max-version \"1.2\"", [true, false], None),
        ("cipher-suite \"TLS_CHACHA20_POLY1305_SHA256\"", [false, true], Some(CHACHA_13)),
        (
            "cipher-suite \"ECDHE-ECDSA-AES128-GCM-SHA256\" \"ECDHE-ECDSA-AES256-GCM-SHA384\"",
            [true, false],
            Some(AES_12),
        ),
    ] {
        let node = site.start(tls).await;
        for (version, accepted) in [&TLS12, &TLS13].into_iter().zip(accepted) {
            let suite = |tls: &ClientConnection| tls.negotiated_cipher_suite().unwrap().suite();
            let suite = session(&node, "site.test", site.authority.client(&[version], None), suite).await;
            assert_eq!(suite.is_some(), accepted, "{tls} with {version:?}");
            assert!(suite.zip(only).is_none_or(|(suite, only)| suite == only), "{tls} gave {suite:?}");
        }
    }
}

#[tokio::test]
async fn the_certificate_is_chosen_by_name() {
    let site = Site::new().await;
    let [shop, wildcard, exact] = ["shop.test", "*.apps.test", "one.apps.test"].map(|name| site.authority.issue(name));
    let sni = format!(
        "sni {{ hostnames \"SHOP.test\"; {} }}; sni {{ {} }}; sni {{ {} }}",
        shop.kdl(),
        wildcard.kdl(),
        exact.kdl()
    );
    let node = site.start(&sni).await;
    for (name, identity) in
        [("Shop.Test", &shop), ("two.apps.test", &wildcard), ("one.apps.test", &exact), ("site.test", &site.identity)]
    {
        assert!(shows(&node, &site, name, identity).await, "{name}");
    }
}

#[tokio::test]
async fn client_certificates_are_required_of_new_connections_and_old_ones_end() {
    let (site, clients) = (Site::new().await, Authority::generate());
    let node = site.start("").await;
    let (mut before, ()) = Client::tls(node.http, "site.test", site.client(), |_| ()).await.unwrap();
    node.apply(&site.config(&format!("client-auth #true; ca-file {:?}", clients.cert))).await;
    before.closed().await;

    let (known, foreign) = (clients.issue("client"), site.authority.issue("client"));
    for version in [&TLS12, &TLS13] {
        for (identity, accepted) in [(Some(&known), true), (Some(&foreign), false), (None, false)] {
            assert_eq!(
                session(&node, "site.test", site.authority.client(&[version], identity), |_| ()).await.is_some(),
                accepted
            );
        }
    }
    assert_eq!(site.backend.requests(), 2);
    node.metric_reaches("covey_tls_handshake_failures_total", 4.0).await;
}

#[tokio::test]
async fn a_renewed_certificate_is_picked_up_and_a_half_renewed_one_is_not() {
    let site = Site::new().await;
    let (node, renewed) = (site.start("").await, site.authority.issue("site.test"));
    let (mut open, ()) = Client::tls(node.http, "site.test", site.client(), |_| ()).await.unwrap();

    fs::copy(&renewed.cert, &site.identity.cert).unwrap();
    node.logs("keeps its old TLS files").await;
    assert!(shows(&node, &site, "site.test", &site.identity).await);
    fs::rename(&renewed.key, &site.identity.key).unwrap();
    eventually("the new certificate shows", async || shows(&node, &site, "site.test", &renewed).await.then_some(()))
        .await;
    assert_eq!(open.get("/").await.status, 200);
}

#[tokio::test]
async fn unusable_files_are_named_and_never_quoted() {
    let site = Site::new().await;
    let (node, other) = (site.start("").await, site.authority.issue("other.test"));
    let (cert, key) = (site.identity.cert.to_str().unwrap(), site.identity.key.to_str().unwrap());
    for (old, new, message) in [
        (cert, "absent.crt", "absent.crt: No such file"),
        (cert, key, "it holds no certificate in PEM form"),
        (key, cert, "it holds no unencrypted private key"),
        (key, other.key.to_str().unwrap(), "this is not the key of"),
    ] {
        let output = node.try_apply(&site.config("").replace(old, new)).await;
        assert_contains(&output.stderr, &["listener \"http\"", message]);
        assert!(shows(&node, &site, "site.test", &site.identity).await && !output.stderr.contains("BEGIN"));
    }
}

#[tokio::test]
async fn sessions_resume_unless_that_is_turned_off() {
    let site = Site::new().await;
    for (tls, second) in [("", HandshakeKind::Resumed), ("session-resumption #false", HandshakeKind::Full)] {
        let node = site.start(tls).await;
        for client in [&TLS12, &TLS13].map(|version| site.authority.client(&[version], None)) {
            session(&node, "site.test", client.clone(), |_| ()).await.unwrap();
            assert_eq!(session(&node, "site.test", client, |tls| tls.handshake_kind()).await.flatten(), Some(second));
        }
    }
}

#[tokio::test]
async fn a_handshake_that_stalls_or_is_not_one_ends_the_connection() {
    let site = Site::new().await;
    let node = crate::setup::serve(&site.config("").replace("protocol https", "request-timeout-secs 0.2")).await;
    for sent in [&b"\x16\x03\x01"[..], GET.as_bytes()] {
        assert!(!Raw::open(node.http, sent).await.rest().await.contains("200"));
    }
}
