//! A whole agent: it refuses the paths that its `config` lists, and marks the requests that it lets through.
//!
//! ```sh
//! cargo run --example agent -- /tmp/agent.sock
//! covey run --config examples/agent.kdl
//! ```

use std::io::{self, BufReader, Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};

use serde_json::{Value, json};

const HANDSHAKE: u8 = 0x01;
const HANDSHAKE_REPLY: u8 = 0x02;
const REQUEST_HEADERS: u8 = 0x10;
const REPLY: u8 = 0x20;

#[allow(dead_code, reason = "the tests and the benchmark include this file for `serve`")]
fn main() -> io::Result<()> {
    let path = std::env::args().nth(1).ok_or_else(|| io::Error::other("give the socket's path"))?;
    let _ = std::fs::remove_file(&path);
    serve(&UnixListener::bind(path)?)
}

/// Each connection carries one call at a time, so each gets a thread.
pub fn serve(listener: &UnixListener) -> io::Result<()> {
    loop {
        let (stream, _) = listener.accept()?;
        std::thread::spawn(move || converse(&stream));
    }
}

fn converse(mut stream: &UnixStream) -> io::Result<()> {
    let (mut reader, mut config) = (BufReader::new(stream), Value::Null);
    loop {
        let (kind, mut event) = read_frame(&mut reader)?;
        let (kind, reply) = if kind == HANDSHAKE {
            config = event["config"].take();
            (HANDSHAKE_REPLY, json!({ "protocol_version": 2, "success": true }))
        } else {
            let mut reply =
                if kind == REQUEST_HEADERS { decide(&event, &config) } else { json!({ "decision": "allow" }) };
            reply["version"] = 2.into();
            reply["audit"]["custom"]["correlation_id"] = event["correlation_id"].take();
            (REPLY, reply)
        };
        let payload = reply.to_string();
        stream.write_all(&[&(payload.len() as u32 + 1).to_be_bytes()[..], &[kind], payload.as_bytes()].concat())?;
    }
}

/// `uri` is as the client wrote it. A real guard decodes it before it compares.
fn decide(request: &Value, config: &Value) -> Value {
    let denied = config["deny"].as_array().map_or(std::slice::from_ref(&config["deny"]), |several| several);
    let uri = request["uri"].as_str().unwrap_or_default();
    match denied.iter().filter_map(Value::as_str).any(|prefix| uri.starts_with(prefix)) {
        true => json!({ "decision": { "block": { "status": 403, "body": "Not this way.\n" } } }),
        false => {
            json!({ "decision": "allow", "request_headers": [{ "set": { "name": "X-Checked-By", "value": "example" } }] })
        }
    }
}

fn read_frame(reader: &mut impl Read) -> io::Result<(u8, Value)> {
    let mut head = [0; 5];
    reader.read_exact(&mut head)?;
    let [length @ .., kind] = head;
    let mut payload = vec![0; u32::from_be_bytes(length).saturating_sub(1) as usize];
    reader.read_exact(&mut payload)?;
    Ok((kind, serde_json::from_slice(&payload)?))
}
