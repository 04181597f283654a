//! The config that most tests share: a listener `http`, a route `main` for everything, and an upstream `app`.

use std::fmt::Display;

use covey_testkit::{Covey, Node};

pub const COVEY: Covey = Covey(env!("CARGO_BIN_EXE_covey"));

/// Each field is KDL to put into the block of that name.
#[derive(Clone, Copy)]
pub struct Setup<'a> {
    pub listener: &'a str,
    pub route: &'a str,
    pub upstream: &'a str,
    pub top: &'a str,
}

pub const PLAIN: Setup<'_> = Setup { listener: "", route: "", upstream: "", top: "" };

impl Setup<'_> {
    pub fn config(self, targets: &[impl Display]) -> String {
        let Self { listener, route, upstream, top } = self;
        let targets: String = targets.iter().map(|target| format!("target \"{target}\"; ")).collect();
        format!(
            "{top}
listeners {{ listener \"http\" {{ address \"127.0.0.1:1\"; {listener} }} }}
routes {{ route \"main\" {{ upstream \"app\"; {route} }} }}
upstreams {{ upstream \"app\" {{ {targets}{upstream} }} }}
"
        )
    }

    pub async fn start(self, targets: &[impl Display]) -> Node {
        serve(&self.config(targets)).await
    }
}

pub async fn serve(config: &str) -> Node {
    Node::new(COVEY, "solo").serve_alone(config).await
}

#[track_caller]
pub fn assert_contains(text: &str, parts: &[&str]) {
    parts.iter().for_each(|part| assert!(text.contains(part), "{part:?} is not in:\n{text}"));
}
