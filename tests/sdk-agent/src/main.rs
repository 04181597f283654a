//! Decoding, state and encoding are the SDK's. What it decides, the request says.
//!
//! Arguments: its name, and a socket's path or an address for gRPC. It prints the end of each request.

use std::time::Duration;

use zentinel_agent_protocol::BodyMutation;
use zentinel_agent_protocol::v2::{GrpcAgentServerV2, UdsAgentServerV2};
use zentinel_agent_sdk::prelude::*;
use zentinel_agent_sdk::{AgentHandler, serde_json::Value};

struct Obliging(String);

impl Obliging {
    /// The value of the header that has its name.
    fn order<'a>(&self, request: &'a Request) -> &'a str {
        request.header(&self.0).unwrap_or_default()
    }
}

#[async_trait]
impl Agent for Obliging {
    async fn on_configure(&self, config: Value) -> Result<(), String> {
        println!("configured {config}");
        if config["bad"] == true { Err("bad".into()) } else { Ok(()) }
    }

    async fn on_request(&self, request: &Request) -> Decision {
        if let Some(millis) = request.header(&format!("{}-delay", self.0)).and_then(|text| text.parse().ok()) {
            tokio::time::sleep(Duration::from_millis(millis)).await;
        }
        let challenge = |pairs: &[(&str, &str)]| {
            Decision::challenge("test", pairs.iter().map(|&(name, value)| (name.into(), value.into())).collect())
        };
        let seen = format!("{} {} {}", request.method(), request.path(), request.client_ip());
        match self.order(request) {
            "block" => {
                Decision::block(418).with_body(format!("{}: {seen}", self.0)).with_block_header("X-Why", "told to")
            }
            "deny" => Decision::deny().with_rule_id("rule-7"),
            "redirect" => Decision::redirect_permanent("https://login.test/"),
            "challenge" => challenge(&[("www-authenticate", "Basic"), ("body", "who?")]),
            "puzzle" => challenge(&[("body", "<p>"), ("content-type", "text/html")]),
            "split" => Decision::allow().add_request_header("X-A", "1\r\nX-B: 2"),
            _ => Decision::allow()
                .add_request_header("X-Checked-By", &self.0)
                .add_request_header(format!("X-Saw-{}", self.0), request.header("x-user").unwrap_or("nobody"))
                .add_request_header("Content-Length", "999")
                .remove_request_header("X-Secret")
                .add_response_header("X-Early", &self.0),
        }
    }

    async fn on_request_body(&self, request: &Request) -> Decision {
        let body = request.body().unwrap_or_default();
        match self.order(request) {
            _ if body.ends_with(b"evil") => Decision::block(422).with_body(format!("{} bytes", body.len())),
            "rewrite" => Decision::allow().with_request_body_mutation(BodyMutation::replace(0, "rewritten".into())),
            _ => Decision::allow().add_request_header("X-Body-Size", body.len().to_string()),
        }
    }

    async fn on_response(&self, request: &Request, response: &Response) -> Decision {
        match self.order(request) {
            "block-response" => Decision::block(451).with_body(format!("it was {}", response.status_code())),
            _ => Decision::allow().add_response_header("X-Late", &self.0).remove_response_header("X-Internal"),
        }
    }

    async fn on_response_body(&self, request: &Request, response: &Response) -> Decision {
        match self.order(request) {
            _ if response.body().unwrap_or_default().ends_with(b"leak") => Decision::block(502).with_body("withheld"),
            "rewrite" => Decision::allow().with_response_body_mutation(BodyMutation::replace(0, "cmVkYWN0ZWQ=".into())),
            _ => Decision::allow(),
        }
    }

    async fn on_request_complete(&self, request: &Request, status: u16, _: u64) {
        println!("complete {} {status}", request.path());
    }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let [_, name, place] =
        <[String; 3]>::try_from(Vec::from_iter(std::env::args())).map_err(|_| "give a name and a place")?;
    let handler = Box::new(AgentHandler::new(Obliging(name.clone())));
    match place.parse() {
        Ok(address) => Ok(GrpcAgentServerV2::new(name, handler).run(address).await?),
        Err(_) => Ok(UdsAgentServerV2::new(name, place, handler).run().await?),
    }
}
