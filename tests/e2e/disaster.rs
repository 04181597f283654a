//! Snapshots, recovery, and disks that are damaged or full.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs;
use std::io::{Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use covey_testkit::{Backend, Client, Cluster, Node, Traffic, eventually, get};

use crate::members::has;
use crate::setup::{COVEY, PLAIN, Setup, assert_contains, done};

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/fixtures/format-1");

fn contents(folder: &Path) -> BTreeMap<OsString, Vec<u8>> {
    fs::read_dir(folder)
        .unwrap()
        .map(|entry| entry.unwrap())
        .map(|entry| (entry.file_name(), fs::read(entry.path()).unwrap()))
        .collect()
}

async fn stored(name: &str, config: Option<&str>) -> Node {
    let mut node = Node::new(COVEY, name);
    node.arguments.push("--data-dir=data".into());
    let Some(config) = config else { return node };
    node.serve_alone(config).await
}

#[tokio::test]
async fn a_snapshot_is_saved_without_a_leader_and_fills_a_new_cluster_with_secrets_and_cookies() {
    let backends = [Backend::named("a").await, Backend::named("b").await];
    let top = "filters { filter f { type key-auth; consumer c { api-key hush } } }";
    let config = Setup { top, route: "filters f", upstream: "load-balancing sticky", ..PLAIN }
        .config(&[backends[0].address, backends[1].address]);
    let mut old = Cluster::serving(COVEY, &config).await;
    let first = get(old.nodes[0].http, "/?apikey=hush").await;
    old.nodes[1..].iter_mut().for_each(Node::kill);
    let path = old.nodes[0].path("backup");
    let file = path.to_str().unwrap();
    let saved = old.nodes[0].cli(&["snapshot", "save", path.to_str().unwrap()]).await;
    assert!(
        saved.code == 0 && saved.stdout.contains("verified revision 1") && saved.stderr.contains("has no leader"),
        "{saved:?}"
    );
    for secret in [&path, &old.nodes[0].path("data/raft.redb")] {
        assert_eq!(secret.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    }

    let mut new = Cluster::prepare(COVEY, 3).await;
    new.nodes.iter_mut().for_each(Node::start);
    new.leader().await;
    let (node, text) = (&new.nodes[1], fs::read_to_string(&path).unwrap());
    for (content, words) in [
        (text.replace("hush", "hash"), "damaged"),
        (text[..text.len() / 2].into(), "cut short"),
        (text.replace("format 1", "format 2"), "has format 2"),
        (config, "not a Covey snapshot"),
    ] {
        assert_contains(
            &node.cli(&["snapshot", "restore", node.write("bad", content).to_str().unwrap()]).await.stderr,
            &[words],
        );
    }
    assert_contains(&done(node, &["snapshot", "restore", file]).await, &["revision 1, served by n0, n1, n2"]);
    let cookie = first.cookie().unwrap();
    let again = Client::h1(new.nodes[2].http).await.get_with("/?apikey=hush", &[("cookie", &cookie)]).await;
    assert_eq!((again.outcome(), again.header("set-cookie")), (first.outcome(), None));

    node.apply(&PLAIN.config(&[backends[0].address])).await;
    assert_contains(&node.cli(&["snapshot", "restore", file]).await.stderr, &["give --force"]);
    done(node, &["snapshot", "restore", file, "--force"]).await;
    assert_eq!(get(node.http, "/").await.status, 401);
}

#[tokio::test]
async fn recovery_says_first_what_may_be_lost_happens_once_and_shuts_the_old_members_out() {
    let (first, second) = (Backend::named("first").await, Backend::named("second").await);
    let mut cluster = Cluster::serving(COVEY, &PLAIN.config(&[first.address])).await;
    let folder = cluster.nodes[0].path("data");
    let recover =
        async |more: &[&str]| COVEY.run(&[&["recover", "--data-dir", folder.to_str().unwrap()], more].concat()).await;
    assert_contains(&recover(&["--yes"]).await.stderr, &["another process is using"]);
    cluster.nodes.iter_mut().for_each(Node::kill);

    let (before, warned) = (contents(&folder), recover(&[]).await);
    assert_contains(&warned.stdout, &["n0 has revision 1", "only n1, n2 had will be lost"]);
    assert!(warned.code == 1 && contents(&folder) == before);
    assert_eq!(recover(&["--yes"]).await.code, 0);
    assert_contains(&recover(&["--yes"]).await.stderr, &["nothing to recover"]);

    cluster.nodes[0].start();
    cluster.nodes[0].ready().await;
    let traffic = Traffic::start([cluster.nodes[0].http], |_| true).await;
    cluster.nodes[0].apply(&PLAIN.config(&[second.address])).await;
    // Even with a quorum of their own, they have no say.
    cluster.nodes[1..].iter_mut().for_each(Node::start);
    cluster.nodes[1].logs("n0 belongs to another cluster").await;
    has(&cluster.nodes[1], 2, 0).await;
    eventually("they can write", async || {
        (cluster.nodes[1]
            .try_apply(&PLAIN.config(&[first.address, second.address]))
            .await
            .stdout
            .contains("revision 2"))
        .then_some(())
    })
    .await;
    assert_contains(
        &done(&cluster.nodes[0], &["status"]).await,
        &["2, served by 1 of 1", "belongs to another cluster"],
    );
    assert!(!done(&cluster.nodes[0], &["config"]).await.contains(&first.address.to_string()));

    cluster.nodes[1..].iter_mut().for_each(Node::kill);
    for node in &mut cluster.nodes[1..] {
        fs::remove_dir_all(node.path("data")).unwrap();
        node.start();
    }
    has(&cluster.nodes[0], 3, 0).await;
    cluster.nodes[2].ready().await;
    assert_eq!(get(cluster.nodes[2].http, "/").await.outcome(), "200 second");
    assert_eq!(done(&cluster.nodes[2], &["history"]).await.lines().count(), 3);
    traffic.assert_flawless().await;
}

#[tokio::test]
async fn a_damaged_or_newer_data_directory_is_refused_with_instructions_and_left_untouched() {
    let mut node =
        stored("solo", Some(&Setup { upstream: "host-header marker", ..PLAIN }.config(&["127.0.0.1:1"]))).await;
    node.kill();
    let (folder, sound) = (node.path("data"), fs::read(node.path("data/raft.redb")).unwrap());
    let mut flipped = sound.clone();
    for at in Vec::from_iter((0..sound.len()).filter(|&at| sound[at..].starts_with(b"marker"))) {
        flipped[at] ^= 1;
    }
    for (name, content, words) in [
        ("raft.redb", flipped, "move it aside"),
        ("raft.redb", sound[..sound.len() / 3].into(), "move it aside"),
        ("raft.redb", vec![7; 50_000], "move it aside"),
        ("format", "covey data directory, format 2".into(), "run the version that wrote it"),
    ] {
        fs::write(folder.join(name), content).unwrap();
        let before = contents(&folder);
        node.start();
        assert!(!node.process().exited().await.success() && contents(&folder) == before);
        assert_contains(node.log().lines().last().unwrap(), &[words]);
        node.kill();
    }
}

#[tokio::test]
async fn a_data_directory_and_a_snapshot_of_format_1_open() {
    let mut node = stored("fixture", None).await;
    let mut database = Vec::new();
    flate2::read::GzDecoder::new(fs::File::open(format!("{FIXTURES}/raft.redb.gz")).unwrap())
        .read_to_end(&mut database)
        .unwrap();
    node.write("data/raft.redb", database);
    node.write("data/format", fs::read(format!("{FIXTURES}/format")).unwrap());
    node.start();
    node.ready().await;

    let mut restored = stored("new", None).await;
    restored.start();
    eventually("it leads", async || restored.status().await["leader"].is_string().then_some(())).await;
    done(&restored, &["snapshot", "restore", &format!("{FIXTURES}/snapshot")]).await;
    for node in [&node, &restored] {
        assert_eq!(
            [get(node.http, "/seven").await.status, get(node.http, "/seven?apikey=fixture-key").await.status],
            [401, 200]
        );
        assert_contains(&done(node, &["upstreams"]).await, &["draining"]);
    }
    assert_contains(&done(&node, &["history"]).await, &["route \"one\" added", "use the new cookie key"]);
    done(&node, &["rollback", "1"]).await;
    assert_eq!(get(node.http, "/seven").await.status, 404);
}

/// Gives the node a small disk of its own, in a mount namespace.
fn on_small_disk(node: &mut Node) {
    fs::create_dir(node.path("data")).unwrap();
    let script = r#"mount -t tmpfs -o size=24m none data && exec "$@""#;
    node.wrapper = ["unshare", "--map-root-user", "--mount", "sh", "-c", script, "sh"].map(String::from).into();
}

/// Gives the file to remove again.
fn fill_disk(node: &mut Node) -> String {
    let path = format!("/proc/{}/cwd/data/filler", node.process().id());
    let mut file = fs::File::create(&path).unwrap();
    let is_full = (0..10_000).any(|_| file.write_all(&[1; 4096]).is_err());
    assert!(is_full, "{path} is not on a small disk");
    path
}

#[tokio::test]
async fn a_full_disk_refuses_writes_and_goes_on_serving_until_there_is_room() {
    let (backend, mut node) = (Backend::named("app").await, stored("solo", None).await);
    on_small_disk(&mut node);
    let mut node = node.serve_alone(&PLAIN.config(&[backend.address])).await;
    let (traffic, filler) = (Traffic::start([node.http], |_| true).await, fill_disk(&mut node));
    let next = Setup { top: "system { route-cache-size 1 }", ..PLAIN }.config(&[backend.address]);
    let refused = node.try_apply(&next).await;
    assert!(refused.code == 1 && refused.stderr.contains("is full"), "{refused:?}");
    assert_contains(&node.cli(&["status"]).await.stdout, &["its disk is full"]);
    fs::remove_file(filler).unwrap();
    node.apply(&next).await;
    traffic.assert_flawless().await;
}

#[tokio::test]
async fn a_leader_with_a_full_disk_leaves_writes_to_the_others_and_catches_up_later() {
    let (backend, mut cluster) = (Backend::named("app").await, Cluster::prepare(COVEY, 3).await);
    on_small_disk(&mut cluster.nodes[0]);
    cluster.nodes.iter_mut().for_each(Node::start);
    cluster.nodes[cluster.leader().await].apply(&PLAIN.config(&[backend.address])).await;
    done(&cluster.nodes[1], &["leader", "transfer", "n0"]).await;
    let traffic = Traffic::start(cluster.nodes.iter().map(|node| node.http), |_| true).await;
    let filler = fill_disk(&mut cluster.nodes[0]);
    let large = format!("system {{\n// {}\n}}", "x".repeat(2 << 20));
    let applied = cluster.nodes[1].try_apply(&Setup { top: &large, ..PLAIN }.config(&[backend.address])).await;
    assert_contains(&applied.stdout, &["applied as revision 2, served by n1, n2"]);
    cluster.nodes[0].logs("disk is full").await;
    fs::remove_file(filler).unwrap();
    cluster.nodes[0].metric_reaches("covey_config_revision", 2.0).await;
    traffic.assert_flawless().await;
}
