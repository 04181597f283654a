//! TLS towards upstreams, with nginx as the server.

use std::fs;
use std::net::SocketAddr;
use std::process::Command;

use covey_testkit::{Authority, Backend, Client, Process, eventually, free_address, get};
use http::Version;
use tempfile::TempDir;

use crate::setup::{LOGGED, PLAIN, Setup, assert_contains};

/// Has a certificate for `inner.test`, and answers with the name asked for, the client's subject and the protocol.
struct Nginx {
    address: SocketAddr,
    _process: Process,
    _folder: TempDir,
}

impl Nginx {
    async fn start(authority: &Authority, verify_client: &str) -> Self {
        let address = free_address();
        let folder = tempfile::tempdir().unwrap();
        let identity = authority.issue("inner.test");
        let temporary =
            ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|kind| format!("{kind}_temp_path tmp;")).concat();
        let config = format!(
            "daemon off; master_process off; pid pid; error_log stderr; events {{}}
            http {{ access_log off; {temporary}
                server {{
                    listen {address} ssl http2;
                    ssl_protocols TLSv1.2 TLSv1.3;
                    ssl_certificate {:?}; ssl_certificate_key {:?};
                    ssl_client_certificate {:?}; ssl_verify_client {verify_client};
                    location / {{ return 200 '$ssl_server_name,$ssl_client_s_dn,$server_protocol'; }}
                }}
            }}",
            identity.cert, identity.key, authority.cert
        );
        fs::write(folder.path().join("nginx.conf"), config).unwrap();
        let mut command = Command::new("nginx");
        command.args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(folder.path());
        let process = Process::spawn(command, &folder.path().join("log"));
        eventually("nginx listens", async || Client::try_h1(address).await).await;
        Self { address, _process: process, _folder: folder }
    }
}

#[tokio::test]
async fn the_server_is_checked_against_the_name_and_the_authority() {
    let (authority, other) = (Authority::generate(), Authority::generate());
    let nginx = Nginx::start(&authority, "off").await;
    let node = PLAIN.start(&[nginx.address]).await;
    let ours = format!("ca-cert {:?}", authority.cert);
    let theirs = format!("ca-cert {:?}", other.cert);
    // One node takes them in turn, so a connection made under one trust would show if it served the next.
    for (upstream, expected) in [
        (format!("tls {{ sni inner.test; {ours} }}"), "200 inner.test,,HTTP/2.0"),
        (format!("tls {{ sni inner.test; {theirs} }}"), "502 upstream_tls_error"),
        (format!("tls {{ sni inner.test; {ours} }}; http-version {{ max-version 1 }}"), "200 inner.test,,HTTP/1.1"),
        (format!("tls {{ sni other.test; {ours} }}"), "502 upstream_tls_error"),
        (format!("tls {{ {ours} }}"), "502 upstream_tls_error"),
        ("tls { insecure-skip-verify }".into(), "200 ,,HTTP/2.0"),
        ("tls { sni inner.test }".into(), "502 upstream_tls_error"),
    ] {
        let output =
            node.try_apply(&Setup { upstream: &upstream, top: LOGGED, ..PLAIN }.config(&[nginx.address])).await;
        assert_eq!(
            (output.code, output.stderr.contains("warning: insecure-skip-verify")),
            (0, upstream.contains("insecure"))
        );
        assert_eq!(get(node.http, "/").await.outcome(), expected, "{upstream}");
    }
    node.logs("UnknownIssuer").await;
    assert_contains(&node.log(), &["insecure-skip-verify is on"]);
}

#[tokio::test]
async fn a_client_certificate_is_shown_and_renewed() {
    let authority = Authority::generate();
    let nginx = Nginx::start(&authority, "on").await;
    let [first, second] = ["first", "second"].map(|name| authority.issue(name));
    let upstream = |more: &str| {
        format!(
            "connection-pool {{ max-lifetime-secs 0.1 }}; tls {{ sni inner.test; ca-cert {:?}; {more} }}",
            authority.cert
        )
    };
    let without = Setup { upstream: &upstream(""), ..PLAIN }.start(&[nginx.address]).await;
    assert_contains(&get(without.http, "/").await.text(), &["No required SSL certificate"]);

    let with = upstream(&format!("client-cert {:?}; client-key {:?}", first.cert, first.key));
    let node = Setup { upstream: &with, ..PLAIN }.start(&[nginx.address]).await;
    assert_eq!(get(node.http, "/").await.outcome(), "200 inner.test,CN=first,HTTP/2.0");
    fs::rename(second.cert, first.cert).and(fs::rename(second.key, first.key)).unwrap();
    eventually("the new one is shown", async || get(node.http, "/").await.text().contains("CN=second").then_some(()))
        .await;
}

#[tokio::test]
async fn without_sni_the_targets_own_host_is_checked_and_the_server_picks_the_protocol() {
    let authority = Authority::generate();
    let upstream = format!("tls {{ ca-cert {:?} }}", authority.cert);
    for (host, alpn, version) in [
        ("localhost", &["h2"][..], Version::HTTP_2),
        ("127.0.0.1", &["http/1.1"], Version::HTTP_11),
        ("localhost", &[], Version::HTTP_11),
    ] {
        let backend = Backend::named("app").await.with_tls(authority.issue(host).server(alpn));
        let node = Setup { upstream: &upstream, ..PLAIN }.start(&[format!("{host}:{}", backend.address.port())]).await;
        let mut client = Client::h1(node.http).await;
        for _ in 0..3 {
            assert_eq!(client.get("/").await.outcome(), "200 app");
        }
        assert_eq!((backend.last().head.version, backend.connections_accepted()), (version, 1));
    }
}
