//! Requests through the nodes to the backends.

use std::time::Duration;

use covey_testkit::Reply;
use tokio::task::JoinSet;

use super::Desk;
use crate::history::{Answer, Request, Route};
use crate::lab::{Lab, Silence};

/// Longer than all the attempts that the config allows.
const PATIENCE: Duration = Duration::from_secs(10);
/// For how long a flood favours one node.
const SURGE_SECONDS: f64 = 5.0;

pub(super) async fn plain(desk: Desk, node: usize) {
    while desk.pause(40.0).await {
        if desk.lab.is_running(node) {
            send(&desk.lab, node, Route::Plain, "").await;
        }
    }
}

/// Does with a cookie what a browser would, and now and then starts a new session.
pub(super) async fn sticky(desk: Desk) {
    let (mut cookie, mut backend) = (String::new(), None);
    while desk.pause(150.0).await {
        if rand::random_ratio(1, 50) {
            (cookie, backend) = (String::new(), None);
        }
        let reply = send(&desk.lab, desk.any_member(), Route::Sticky(backend), &cookie).await;
        if let Some((new, reply)) = reply.and_then(|reply| Some((reply.cookie()?, reply))) {
            (cookie, backend) = (new, answer(&reply).backend);
        }
    }
}

/// Never waits for an answer. Half of it goes to one node, which changes, so that the shares of a limit keep moving.
pub(super) async fn flood(desk: Desk, path: Route, per_second: f64) {
    let mut requests = JoinSet::new();
    while desk.pause(1000.0 / per_second).await {
        let (lab, members) = (desk.lab.clone(), desk.lab.members());
        let favourite = members[(lab.recorder.now() / SURGE_SECONDS) as usize % members.len()];
        let node = if rand::random() { favourite } else { desk.any_member() };
        requests.spawn(async move { drop(send(&lab, node, path, "").await) });
        while requests.try_join_next().is_some() {}
    }
    requests.join_all().await;
}

async fn send(lab: &Lab, node: usize, path: Route, cookie: &str) -> Option<Reply> {
    let target = match path {
        Route::Plain => "/plain",
        Route::Sticky(_) => "/sticky",
        Route::Capped => "/capped",
        Route::Limited => "/limited",
    };
    let from = lab.recorder.now();
    let reply = lab.get(node, target, &[("cookie", cookie)], PATIENCE).await;
    let answer = reply.as_ref().map(answer).map_err(|silence| match silence {
        Silence::NotSent => "no connection".into(),
        Silence::Lost(why) => why.clone(),
    });
    lab.recorder.history().requests.push(Request { node, span: lab.recorder.since(from), path, answer });
    reply.ok()
}

fn answer(reply: &Reply) -> Answer {
    let values = ["x-value", "x-told"].map(|name| reply.header(name)?.parse().ok());
    Answer { status: reply.status, backend: reply.text().parse().ok(), values }
}
