//! Changing config: plans, single entries, retries, the history and the way back.

use covey_testkit::get;
use futures_util::future::join_all;
use serde_json::{Value, json};

use crate::setup::{PLAIN, Setup, assert_contains, call, done, under_traffic};

fn route(id: impl std::fmt::Display) -> String {
    format!("route r{id} {{ matches {{ path \"/{id}\" }}; builtin-handler health }}")
}

#[tokio::test]
async fn a_plan_shows_each_entry_that_would_change_and_changes_nothing() {
    let (cluster, backend, traffic) = under_traffic(3).await;
    let config = |routes: &[u8], key: &str, upstream| {
        let routes = routes.iter().map(route).collect::<Vec<_>>().join("\n");
        let top = format!(
            "routes {{\n{routes}\n}}; filters {{ filter f {{ type key-auth; consumer c {{ api-key {key} }} }} }}"
        );
        Setup { top: &top, upstream, ..PLAIN }.config(&[backend.address])
    };
    let node = &cluster.nodes[1];
    node.apply(&config(&[1, 2, 3, 4], "old-secret", "")).await;
    let file = node.write("new.kdl", config(&[2, 3, 1, 5], "new-secret", "\ntimeouts { read-secs 9 }\n"));
    let file = file.to_str().unwrap();
    let plan = done(node, &["plan", file]).await;
    assert_contains(
        &plan,
        &[
            "route \"r1\" moved",
            "route \"r4\" removed",
            "route \"r5\" added",
            "filter \"f\" changed",
            "+timeouts { read-secs 9 }",
        ],
    );
    assert!(plan.contains("5 changes from revision 2") && !plan.contains("-secret") && !plan.contains("r2"), "{plan}");

    done(node, &["apply", file, "--if-revision", "2"]).await;
    assert_contains(&done(node, &["plan", file]).await, &["no change from revision 3"]);
    assert!(!done(node, &["history", "--diff"]).await.contains("-secret"));
    traffic.assert_flawless().await;
}

#[tokio::test]
async fn writes_to_different_entries_all_land_and_each_is_validated_with_the_rest() {
    let (cluster, _backend, traffic) = under_traffic(3).await;
    let put = async |id: usize| {
        call(cluster.nodes[id % 3].admin, &format!("PUT /admin/config/route/r{id}"), &[], &route(id)).await.status
    };
    assert_eq!(join_all((0..18).map(put)).await, [200; 18]);
    let (node, admin) = (&cluster.nodes[2], cluster.nodes[0].admin);
    for id in 0..18 {
        assert_eq!(get(node.http, &format!("/{id}")).await.json()["status"], "healthy");
    }
    assert_contains(&node.try_apply(&done(node, &["config"]).await).await.stdout, &["no change from revision 19"]);
    let entry = get(admin, "/admin/config/route/r7").await;
    assert_eq!((entry.text().trim(), entry.header("etag").unwrap()), (&*route(7), "\"19\"".into()));

    for (line, body, outcome, words) in [
        (
            "PUT route/r1",
            "route r1 {\n upstream nowhere }",
            "400 invalid_config",
            "route \"r1\":2:11: there is no upstream",
        ),
        ("PUT route/r1", &route(99), "400 invalid_config", "not just route"),
        (
            "PUT route/r1",
            &format!("{} }}; system {{ worker-threads 1", route(1)),
            "400 invalid_config",
            "not just route",
        ),
        ("DELETE upstream/app", "", "400 invalid_config", "there is no upstream"),
        ("DELETE route/none", "", "404 not_found", "no route named"),
        ("GET system/x", "", "404 not_found", "the kind must be"),
    ] {
        let reply = call(admin, &line.replace(' ', " /admin/config/"), &[], body).await;
        assert_eq!(reply.outcome(), outcome, "{line}");
        assert_contains(reply.json()["message"].as_str().unwrap(), &[words]);
    }
    let delete =
        async |revision| call(admin, "DELETE /admin/config/route/r7", &[("if-match", revision)], "").await.status;
    assert_eq!([delete("\"18\"").await, delete("\"19\"").await], [412, 200]);
    assert_eq!(get(node.http, "/7").await.outcome(), "200 app");
    traffic.assert_flawless().await;
}

#[tokio::test]
async fn a_retried_write_applies_once_through_any_node_whatever_came_between() {
    let (cluster, backend, traffic) = under_traffic(3).await;
    let config = |id| Setup { top: &format!("routes {{ {} }}", route(id)), ..PLAIN }.config(&[backend.address]);
    let file = cluster.nodes[0].write("mine.kdl", config(1));
    let mine = ["apply", file.to_str().unwrap(), "--idempotency-key", "k1", "--if-revision", "1"];
    assert_contains(&done(&cluster.nodes[0], &mine).await, &["applied as revision 2"]);
    cluster.nodes[1].apply(&config(2)).await;
    assert_contains(&done(&cluster.nodes[2], &mine).await, &["applied as revision 2"]);
    assert_contains(&done(&cluster.nodes[2], &["config"]).await, &["route r2"]);
    for node in &cluster.nodes {
        assert_contains(&done(node, &["rollback", "--idempotency-key", "k1"]).await, &["applied as revision 4"]);
    }
    traffic.assert_flawless().await;
}

#[tokio::test]
async fn the_history_says_who_when_and_what_and_a_rollback_is_a_new_revision() {
    let (mut cluster, backend, traffic) = under_traffic(2).await;
    let admin = cluster.nodes[0].admin;
    call(admin, "PUT /admin/config/route/r1", &[("x-covey-user", "deploy-bot")], &route(1)).await;
    done(&cluster.nodes[0], &["key", "rotate", "cookie"]).await;
    cluster.nodes[0]
        .logs(r#"PUT /admin/config/route/r1 author="deploy-bot from 127.0.0.1" status=200 revision=2"#)
        .await;
    cluster.nodes[2].kill();
    cluster.nodes[2].start();
    cluster.nodes[2].ready().await;
    let node = &cluster.nodes[2];

    let history: Value =
        serde_json::from_str(&done(node, &["history", "--json", "--limit", "3", "--diff"]).await).unwrap();
    let past = &history["revisions"][2];
    assert_eq!(
        json!([past["revision"], past["author"], past["action"], past["changes"], history["revisions"][3]]),
        json!([2, "deploy-bot from 127.0.0.1", "put", [{ "kind": "route", "id": "r1", "change": "added", "diff": format!("+    {}\n", route(1)) }], null])
    );
    assert!(
        (jiff::Timestamp::now().as_second()
            - past["time"].as_str().unwrap().parse::<jiff::Timestamp>().unwrap().as_second())
            < 600
    );
    assert!(history["revisions"][0]["changes"].as_array().unwrap().iter().all(|change| change["diff"] == ""));

    // Revisions that changed no config are passed over.
    assert_contains(&done(node, &["rollback"]).await, &["applied as revision 5"]);
    assert_eq!((get(node.http, "/1").await.outcome(), backend.requests() > 0), ("200 app".into(), true));
    done(node, &["rollback", "2"]).await;
    assert_eq!(get(node.http, "/1").await.json()["status"], "healthy");
    assert_contains(&done(node, &["history"]).await, &["rollback to 1", "route \"r1\" removed", "rollback to 2"]);
    assert_contains(&node.cli(&["rollback", "99"]).await.stderr, &["no revision 99; it holds revisions 1 to 6"]);
    traffic.assert_flawless().await;
}
