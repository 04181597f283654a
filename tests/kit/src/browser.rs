//! Headless Chromium, driven through chromedriver.

use std::net::SocketAddr;
use std::process::Command;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{Client, Process, eventually, free_address, full, request};

/// It looks up no name, so it reaches nothing but loopback.
const FLAGS: [&str; 5] = [
    "--headless",
    "--no-sandbox",
    "--disable-dev-shm-usage",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
];

pub struct Browser {
    driver: SocketAddr,
    /// The start of each path.
    session: String,
    _process: Process,
    _folder: TempDir,
}

impl Browser {
    pub async fn start() -> Self {
        let driver = free_address();
        let folder = tempfile::tempdir().unwrap();
        let mut command = Command::new("chromedriver");
        command.arg(format!("--port={}", driver.port())).env("TMPDIR", folder.path()).env("HOME", folder.path());
        let process = Process::spawn(command, &folder.path().join("log"));
        eventually("chromedriver listens", async || Client::try_h1(driver).await).await;
        let mut browser = Self { driver, session: "/session".into(), _process: process, _folder: folder };
        let wishes = json!({ "goog:chromeOptions": { "args": FLAGS }, "goog:loggingPrefs": { "browser": "SEVERE" } });
        let session = browser.order("", json!({ "capabilities": { "alwaysMatch": wishes } })).await;
        browser.session += &format!("/{}", session["sessionId"].as_str().unwrap());
        browser
    }

    pub async fn open(&self, address: SocketAddr) {
        self.order("/url", json!({ "url": format!("http://{address}/") })).await;
    }

    /// `script` is the body of a function.
    pub async fn run(&self, script: &str) -> Value {
        self.order("/execute/sync", json!({ "script": script, "args": [] })).await
    }

    /// What a reader sees of an element, with a space for each run of white space.
    pub async fn text(&self, selector: &str) -> String {
        let script =
            format!("const e = document.querySelector({selector:?}); return e?.checkVisibility() ? e.innerText : ''");
        self.run(&script).await.as_str().unwrap().split_whitespace().collect::<Vec<_>>().join(" ")
    }

    pub async fn shows(&self, selector: &str, parts: &[&str]) {
        let mut last = String::new();
        let has_all = async || {
            let text = self.text(selector).await;
            if std::mem::replace(&mut last, text) != last {
                eprintln!("{selector}: {last:.600}");
            }
            parts.iter().all(|part| last.contains(part)).then_some(())
        };
        eventually(&format!("{selector} shows {parts:?}"), has_all).await;
    }

    /// Into whatever has the focus. `\t` and `\n` are Tab and Enter.
    pub async fn press(&self, keys: &str) {
        let keys = keys.replace('\t', "\u{e004}").replace('\n', "\u{e007}");
        let strokes =
            keys.chars().flat_map(|key| ["keyDown", "keyUp"].map(|kind| json!({ "type": kind, "value": key })));
        self.order(
            "/actions",
            json!({ "actions": [{ "type": "key", "id": "keys", "actions": Vec::from_iter(strokes) }] }),
        )
        .await;
    }

    pub async fn emulate(&self, width: u32, height: u32, color_scheme: &str) {
        self.devtools(
            "Emulation.setDeviceMetricsOverride",
            json!({ "width": width, "height": height, "deviceScaleFactor": 1, "mobile": false }),
        )
        .await;
        self.devtools(
            "Emulation.setEmulatedMedia",
            json!({ "features": [{ "name": "prefers-color-scheme", "value": color_scheme }] }),
        )
        .await;
    }

    /// A PNG, in base64.
    pub async fn screenshot(&self) -> String {
        self.devtools("Page.captureScreenshot", json!({})).await["data"].as_str().unwrap().into()
    }

    /// Exceptions, failed loads and breaches of the page's policy, since the last call.
    pub async fn errors(&self) -> Value {
        self.order("/se/log", json!({ "type": "browser" })).await
    }

    async fn devtools(&self, command: &str, parameters: Value) -> Value {
        self.order("/goog/cdp/execute", json!({ "cmd": command, "params": parameters })).await
    }

    async fn order(&self, path: &str, body: Value) -> Value {
        let order = request(&format!("POST {}{path}", self.session), &[], full(body.to_string()));
        let reply = Client::h1(self.driver).await.fetch(order).await;
        assert_eq!(reply.status, 200, "{}", reply.text());
        reply.json()["value"].take()
    }
}
