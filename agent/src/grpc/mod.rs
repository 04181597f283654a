//! The protocol over gRPC: one `ProcessStream` call, on an HTTP/2 connection of its own.

mod convert;
mod messages;

use std::io;
use std::sync::Arc;

use bytes::{Buf, Bytes, BytesMut};
use covey_config::{Address, UpstreamTls};
use h2::client::SendRequest;
use h2::{RecvStream, SendStream};
use messages::{Configure, FromAgent, Handshake, ToAgent};
use prost::Message;
use rustls::ClientConfig;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::task::JoinSet;
use tokio_rustls::TlsConnector;

use crate::pool::Greeting;
use crate::{Event, MAX_MESSAGE_BYTES, Request, Verdict, nonsense};

/// Agents offer the service under either package name.
const PACKAGES: [&str; 2] = ["zentinel", "sentinel"];
/// A message's flag and length.
const PREFIX_BYTES: usize = 5;

pub(crate) struct Connection {
    sender: SendStream<Bytes>,
    receiver: RecvStream,
    unread: BytesMut,
    _driver: JoinSet<()>,
}

impl Connection {
    pub async fn open(
        address: &Address,
        tls: Option<(&UpstreamTls, Arc<ClientConfig>)>,
        greeting: Greeting<'_>,
    ) -> io::Result<Self> {
        let (tcp, mut driver) = (TcpStream::connect(address.to_string()).await?, JoinSet::new());
        tcp.set_nodelay(true)?;
        let (client, scheme) = match tls {
            None => (start(tcp, &mut driver).await?, "http"),
            Some((settings, config)) => {
                let name = covey_tls::server_name(settings, address).map_err(io::Error::other)?;
                let stream = TlsConnector::from(config).with_alpn(vec!["h2".into()]).connect(name, tcp).await?;
                (start(stream, &mut driver).await?, "https")
            }
        };
        let mut refusal = io::Error::other("there is no service to ask");
        for package in PACKAGES {
            let uri = format!("{scheme}://{address}/{package}.agent.v2.AgentServiceV2/ProcessStream");
            match Self::greet(client.clone(), &uri, greeting).await {
                Ok(connection) => return Ok(Self { _driver: driver, ..connection }),
                Err(error) if error.kind() == io::ErrorKind::Unsupported => refusal = error,
                Err(error) => return Err(error),
            }
        }
        Err(refusal)
    }

    /// Gives the id that the reply bears.
    pub async fn call(&mut self, id: &str, request: &Request, event: &Event) -> io::Result<(String, Verdict)> {
        send(&mut self.sender, &convert::message(id, request, event))?;
        loop {
            match self.receive().await?.reply.map(convert::verdict).transpose()? {
                // Most agents take their settings from the handshake. One that answers `configure` has no id for that.
                Some((id, verdict)) if id.is_empty() && verdict.refusal.is_none() => {}
                Some((id, _)) if id.is_empty() => return Err(nonsense("it refuses its `config`")),
                Some(reply) => return Ok(reply),
                None => {}
            }
        }
    }

    async fn greet(client: SendRequest<Bytes>, uri: &str, greeting: Greeting<'_>) -> io::Result<Self> {
        let request = http::Request::post(uri).header("content-type", "application/grpc").header("te", "trailers");
        let mut client = client.ready().await.map_err(io::Error::other)?;
        let (response, mut sender) =
            client.send_request(request.body(()).map_err(io::Error::other)?, false).map_err(io::Error::other)?;
        let config_json = greeting.settings.map_or("null".into(), ToString::to_string);
        let handshake = Handshake {
            supported_versions: vec![2],
            proxy_id: greeting.node.into(),
            proxy_version: greeting.version.into(),
            config_json: config_json.clone(),
        };
        // If the call is over already, the response says why.
        let _ = send(&mut sender, &ToAgent { handshake: Some(handshake), ..ToAgent::default() });
        let response = response.await.map_err(io::Error::other)?;
        let receiver = match (response.status().as_u16(), response.headers().get("grpc-status")) {
            (200, None) => response.into_body(),
            (_, Some(status)) if status == "12" => {
                return Err(io::Error::new(io::ErrorKind::Unsupported, "it has no AgentServiceV2"));
            }
            (status, code) => return Err(nonsense(format_args!("it answers {status}, with the gRPC status {code:?}"))),
        };
        let mut connection = Self { sender, receiver, unread: BytesMut::new(), _driver: JoinSet::new() };
        let reply =
            connection.receive().await?.handshake.ok_or_else(|| nonsense("it does not answer the handshake"))?;
        Greeting::check_reply(reply.success, reply.protocol_version, reply.error)?;
        if greeting.settings.is_some() {
            send(
                &mut connection.sender,
                &ToAgent { configure: Some(Configure { config_json, is_initial: true }), ..ToAgent::default() },
            )?;
        }
        Ok(connection)
    }

    async fn receive(&mut self) -> io::Result<FromAgent> {
        loop {
            if let Some(&[is_compressed, a, b, c, d]) = self.unread.get(..PREFIX_BYTES) {
                let length = u32::from_be_bytes([a, b, c, d]) as usize;
                if is_compressed != 0 || length > MAX_MESSAGE_BYTES {
                    return Err(nonsense("it sends a message that is compressed or too long"));
                }
                if self.unread.len() >= PREFIX_BYTES + length {
                    self.unread.advance(PREFIX_BYTES);
                    let message = FromAgent::decode(&self.unread[..length]).map_err(nonsense);
                    // A new buffer, so that an idle connection holds no memory of a long message.
                    self.unread = self.unread[length..].into();
                    return message;
                }
            }
            let data = self.receiver.data().await.ok_or(io::ErrorKind::UnexpectedEof)?.map_err(io::Error::other)?;
            self.receiver.flow_control().release_capacity(data.len()).map_err(io::Error::other)?;
            self.unread.extend_from_slice(&data);
        }
    }
}

async fn start(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    driver: &mut JoinSet<()>,
) -> io::Result<SendRequest<Bytes>> {
    let (client, connection) = h2::client::handshake(stream).await.map_err(io::Error::other)?;
    driver.spawn(async { drop(connection.await) });
    Ok(client)
}

/// h2 holds the message until there is room. There is only ever one, so that is bounded.
fn send(sender: &mut SendStream<Bytes>, message: &ToAgent) -> io::Result<()> {
    let mut framed = [&[0][..], &(message.encoded_len() as u32).to_be_bytes()].concat();
    message.encode(&mut framed).map_err(io::Error::other)?;
    sender.send_data(framed.into(), false).map_err(io::Error::other)
}
