//! The command line and the admin API, as a newcomer meets them.

use std::fs;
use std::net::{SocketAddr, TcpListener};
use std::os::unix::fs::PermissionsExt;

use covey_testkit::{Backend, Client, Node, Process, eventually, free_address, full, get, request, run};
use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::setup::{COVEY, PLAIN, Setup, assert_contains};

#[tokio::test]
async fn validate_shows_each_error_with_its_file_line_text_and_a_hint() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("site.kdl");
    let path = file.to_str().unwrap();
    fs::write(
        &file,
        Setup { route: "priority urgent", upstream: "connection-pool { max-idel 5 }", ..PLAIN }.config(&["a:1"]),
    )
    .unwrap();

    let output = COVEY.run(&["validate", path]).await;
    assert_eq!((output.code, &*output.stdout), (1, ""));
    assert_contains(&output.stderr, &["site.kdl:3:50", "priority urgent", "^^^^^^^^\n", "one of critical, high"]);
    assert_contains(&output.stderr, &["site.kdl:4:62", "did you mean `max-idle`?", "site.kdl has 2 errors"]);
    let report: Value = serde_json::from_str(&COVEY.run(&["validate", path, "--json"]).await.stdout).unwrap();
    assert_eq!(
        json!([report["valid"], report["problems"][1]["line"], report["problems"][1]["column"]]),
        json!([false, 4, 62])
    );

    fs::write(&file, PLAIN.config(&["a:1"])).unwrap();
    let output = COVEY.run(&["validate", path]).await;
    assert_eq!((output.code, output.stdout), (0, format!("{path} is valid: 1 listener, 1 route, 1 upstream\n")));
    assert_contains(&COVEY.run(&["validate", "absent.kdl"]).await.stderr, &["cannot read absent.kdl"]);
}

#[tokio::test]
async fn keygen_makes_new_keys_and_never_overwrites_one() {
    let keys = [COVEY.run(&["keygen"]).await.stdout, COVEY.run(&["keygen"]).await.stdout];
    assert!(keys[0] != keys[1] && keys[0].trim().len() == 64, "{keys:?}");

    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("key");
    for expected in [0, 1] {
        assert_eq!(COVEY.run(&["keygen", "--output", file.to_str().unwrap()]).await.code, expected);
    }
    assert_eq!(file.metadata().unwrap().permissions().mode() & 0o777, 0o600);
}

#[tokio::test]
async fn a_node_that_cannot_start_says_what_to_change() {
    let taken = TcpListener::bind(free_address()).unwrap();
    let (busy, free) = (taken.local_addr().unwrap(), free_address());
    let cluster = "--data-dir data --key-file key --cluster-addr";
    for (arguments, code, message) in [
        (String::new(), 2, "--config <FILE>".to_owned()),
        (format!("--data-dir data --cluster-addr {free}"), 2, "--key-file <FILE>".into()),
        (format!("{cluster} {free} --join nowhere"), 2, "expected a host and a port".into()),
        (format!("{cluster} 0.0.0.0:{}", free.port()), 1, "give its real address with --advertise".into()),
        (format!("{cluster} {busy}"), 1, format!("cannot listen on --cluster-addr {busy}")),
        (
            format!("{cluster} {free}").replace("file key", "file short"),
            1,
            "short is too short to be a cluster key".into(),
        ),
        (format!("{cluster} {free}").replace("file key", "file none"), 1, "cannot read the key file none".into()),
        ("--config key".into(), 1, "the config has no listener".into()),
        (format!("--config covey.kdl --listen http={busy}"), 1, format!("listener \"http\" cannot listen on {busy}")),
    ] {
        let mut node = Node::new(COVEY, "a");
        node.write("key", "k".repeat(40));
        node.write("short", "secret");
        node.write("covey.kdl", PLAIN.config(&[free]));
        node.arguments = arguments.split_whitespace().map(String::from).collect();
        node.start();
        assert_eq!(node.process().exited().await.code(), Some(code), "{arguments}");
        assert_contains(&node.log(), &[&message]);
    }
    let exposed = COVEY.run(&["run", "--config", "covey.kdl", "--admin-addr", "0.0.0.0:9090"]).await;
    assert_contains(&exposed.stderr, &["is not on loopback"]);
}

#[tokio::test]
async fn a_data_directory_belongs_to_one_process_and_one_name() {
    let mut owner = Node::new(COVEY, "owner");
    owner.arguments.push("--data-dir=data".into());
    let mut owner = owner.serve_alone(&PLAIN.config(&[free_address()])).await;
    let mut other = Node::new(COVEY, "other");
    other.arguments.push(format!("--data-dir={}", owner.path("data").display()));

    for message in ["another process is using the data directory", "belongs to the node \"owner\", not \"other\""] {
        other.start();
        assert_eq!(other.process().exited().await.code(), Some(1));
        assert_contains(&other.log(), &[message]);
        other.kill();
        owner.kill();
    }
}

#[tokio::test]
async fn config_prints_what_was_applied_and_apply_can_insist_on_a_revision() {
    let backend = Backend::named("app").await;
    let node = Setup { top: "// Tuned in June.\nsystem { worker-threads 1 }", ..PLAIN }.start(&[backend.address]).await;
    let printed = node.cli(&["config"]).await.stdout;
    assert_contains(&printed, &["// Tuned in June."]);
    assert_contains(&node.try_apply(&printed).await.stdout, &["no change from revision 1"]);

    let file = node.write("next.kdl", printed.replace("June", "July"));
    let apply =
        async |revision| node.cli(&["apply", file.to_str().unwrap(), "--if-revision", revision, "--json"]).await;
    let (refused, done) = (apply("7").await, apply("1").await);
    assert_eq!((refused.code, done.code), (1, 0));
    assert_contains(&refused.stdout, &["\"revision_mismatch\"", "the cluster is at revision 1, not 7"]);

    let mut by_variables = COVEY.command(&["config"]);
    by_variables.env("COVEY_ADMIN", node.admin.to_string()).env("COVEY_JSON", "1");
    let shown: Value = serde_json::from_str(&run(by_variables).await.stdout).unwrap();
    assert_eq!(shown, json!({ "revision": 2, "config": printed.replace("June", "July") }));
}

#[tokio::test]
async fn commands_tell_an_absent_node_from_a_lost_answer_and_from_a_stranger() {
    let (mut node, stranger) = (Node::new(COVEY, "absent"), Backend::named("hello").await);
    let config = PLAIN.config(&["a:1"]);
    let absent = node.try_apply(&config).await;
    assert_eq!(absent.code, 1);
    assert_contains(&absent.stderr, &[&format!("cannot reach a node at {}", node.admin), "--admin"]);

    let mute = covey_testkit::RawServer::start().await;
    node.admin = mute.address;
    let (lost, ()) = tokio::join!(node.try_apply(&config), async { drop(mute.request().await) });
    assert_eq!(lost.code, 3);
    assert_contains(&lost.stderr, &["may or may not take effect"]);

    node.admin = stranger.address;
    assert_contains(&node.cli(&["status"]).await.stderr, &["is not Covey's admin API"]);
}

#[tokio::test]
async fn the_admin_api_refuses_what_a_foreign_page_could_send() {
    let node = PLAIN.start(&[free_address()]).await;
    let (mut client, own) = (Client::h1(node.admin).await, format!("http://{}", node.admin));
    for (header, status) in [
        (("host", "rebound.example"), 403),
        (("origin", "http://evil.example"), 403),
        (("origin", "null"), 403),
        (("origin", &own), 200),
        (("host", "localhost:9090"), 200),
    ] {
        assert_eq!(client.get_with("/admin/config", &[header]).await.status, status, "{header:?}");
    }
    assert_eq!(client.get("/admin").await.outcome(), "404 not_found");
    assert_eq!(client.fetch(request("POST /admin/config", &[], full(""))).await.outcome(), "405 method_not_allowed");
}

#[tokio::test]
async fn the_tour_survives_its_leader_and_leaves_nothing_behind() {
    let folder = tempfile::tempdir().unwrap();
    let _turn = DEMO_PORTS.lock().await;
    let mut command = COVEY.command(&["demo", "--tour"]);
    command.env("TMPDIR", folder.path());
    let output = run(command).await;
    assert_eq!(output.code, 0, "{output:?}");
    assert_contains(
        &output.stdout,
        &["blue 10, green 10, red 10", ": blue 30", "took over after", ", 0 failed.", ": green 30"],
    );
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 0);
}

/// Two demos that start together could both find its usual ports free.
static DEMO_PORTS: tokio::sync::Mutex<()> = tokio::sync::Mutex::const_new(());

#[tokio::test]
async fn the_demo_prints_what_to_curl_and_stays_until_interrupted() {
    let [folder, logs] = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let _turn = DEMO_PORTS.lock().await;
    let mut command = COVEY.command(&["demo"]);
    command.env("TMPDIR", folder.path());
    let mut demo = Process::spawn(command, &logs.path().join("log"));
    let printed = eventually("the demo is up", async || Some(demo.log()).filter(|log| log.contains("Ctrl-C"))).await;

    let urls = printed.lines().filter_map(|line| line.trim().strip_prefix("curl -i http://")?.split_once('/'));
    let urls: Vec<(SocketAddr, _)> = urls.map(|(host, path)| (host.parse().unwrap(), format!("/{path}"))).collect();
    assert_eq!(urls.len(), 3);
    for (address, path) in &urls {
        assert_contains(&get(*address, path).await.outcome(), &["200 ", &format!("backend: GET {path}")]);
    }
    let dashboard = printed.split_once("to show: http://").unwrap().1.split('/').next().unwrap().parse().unwrap();
    assert_contains(&get(dashboard, "/").await.text(), &["<title>Covey</title>"]);
    let has_traffic = async || {
        let overview = get(dashboard, "/admin/overview").await.json();
        overview["traffic"]["requests"].as_array()?.iter().find(|count| count.as_u64() > Some(5)).map(drop)
    };
    eventually("the demo's own traffic shows", has_traffic).await;
    demo.signal(Signal::SIGINT);
    assert!(demo.exited().await.success());
    assert!(urls.iter().all(|(address, _)| std::net::TcpStream::connect(address).is_err()));
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 0);
}

#[tokio::test]
async fn bash_completes_commands_and_flags() {
    let script = COVEY.run(&["completions", "bash"]).await.stdout;
    for (words, expected) in [("covey snapsh", "snapshot"), ("covey run --boots", "--bootstrap-expect")] {
        let (position, last) = (words.matches(' ').count(), words.rsplit(' ').next().unwrap());
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("complete");
        fs::write(
            &path,
            format!("{script}\nCOMP_WORDS=({words}); COMP_CWORD={position}; _covey covey {last}; echo $COMPREPLY"),
        )
        .unwrap();
        assert_eq!(crate::setup::tool("bash", &[path.to_str().unwrap()]).await.trim(), expected);
    }
}
