//! The ways in which both stand-in servers can go wrong.

use std::time::Duration;

use covey_testkit::{Body, Node, channel, eventually, full};
use http::{Response, Uri};
use tokio::time::Instant;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mishap {
    Status(u16),
    /// 429, with a request to stay away for two seconds.
    Overloaded,
    Body(&'static str),
    CutShort,
    Hang,
}

/// A request that a stand-in got.
#[derive(Clone)]
pub struct Question {
    pub at: Instant,
    pub query: Vec<(String, String)>,
}

impl Mishap {
    pub async fn response(self) -> Response<Body> {
        let failure = |code: u16, details: &str| {
            let status =
                format!(r#"{{"kind":"Status","status":"Failure","message":"as ordered","code":{code}{details}}}"#);
            Response::builder().status(code).body(full(status)).unwrap()
        };
        match self {
            Self::Status(code) => failure(code, ""),
            Self::Overloaded => {
                let mut response = failure(429, r#","details":{"retryAfterSeconds":2}"#);
                response.headers_mut().insert("retry-after", 2.into());
                response
            }
            Self::Body(text) => Response::new(full(text)),
            Self::CutShort => {
                let (feeder, body) = channel();
                feeder.data("[").await;
                feeder.fail().await;
                Response::new(body)
            }
            Self::Hang => std::future::pending().await,
        }
    }
}

impl Question {
    pub fn of(uri: &Uri) -> Self {
        Self {
            at: Instant::now(),
            query: form_urlencoded::parse(uri.query().unwrap_or("").as_bytes()).into_owned().collect(),
        }
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.query.iter().find(|(key, _)| key == name).map(|(_, value)| &**value)
    }
}

/// In chunks that end anywhere.
pub fn chunked(text: String) -> Body {
    let (feeder, body) = channel();
    tokio::spawn(async move {
        for chunk in text.as_bytes().chunks(37) {
            feeder.data(chunk.to_vec()).await;
        }
    });
    body
}

/// `node` has one target, which it must keep through each mishap. `befall` sets the mishap and forgets earlier questions.
pub async fn all_are_survived(node: &Node, befall: impl Fn(Option<Mishap>), questions: impl Fn() -> Vec<Question>) {
    let target = [super::upstream(node).await["targets"][0]["address"].as_str().unwrap().to_owned()];
    let times = async |count: usize| {
        let times =
            async || Some(Vec::from_iter(questions().iter().map(|one| one.at))).filter(|all| all.len() >= count);
        eventually("it asks again", times).await
    };
    for (mishap, words) in [
        (Mishap::Status(500), "answers 500"),
        (Mishap::Status(403), "answers 403"),
        (Mishap::Status(410), "answers 410"),
        (Mishap::Overloaded, "answers 429"),
        (Mishap::Body(""), "EOF"),
        (Mishap::Hang, "no answer in"),
        (Mishap::Body("<html>"), "expected value"),
        (Mishap::CutShort, "cannot ask"),
    ] {
        befall(Some(mishap));
        assert_eq!(super::fails(node, words).await, 1, "{mishap:?}");
        match mishap {
            Mishap::Status(500) => {
                assert!(times(4).await.windows(2).any(|pair| pair[1] - pair[0] > Duration::from_millis(700)))
            }
            Mishap::Overloaded => {
                assert!(times(2).await.windows(2).any(|pair| pair[1] - pair[0] >= Duration::from_secs(2)))
            }
            _ => {}
        }
        befall(None);
        super::finds(node, &target).await;
        // With that, it has recovered, and its pauses begin anew.
        times(3).await;
    }
}
