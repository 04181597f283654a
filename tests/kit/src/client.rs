//! An HTTP client on one connection, built on hyper.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderMap, Request, Response, header};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::client::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use rustls::{ClientConfig, ClientConnection};
use serde_json::Value;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::task::JoinSet;
use tokio_rustls::TlsConnector;

use crate::{Body, full, in_time};

/// Dropping it closes the connection.
pub struct Client {
    address: SocketAddr,
    sender: Sender,
    driver: JoinSet<()>,
}

enum Sender {
    H1(http1::SendRequest<Body>),
    H2(http2::SendRequest<Body>),
}

/// A response that was read to its end.
#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Bytes,
    pub trailers: HeaderMap,
}

/// One request on a new connection.
pub async fn get(address: SocketAddr, path: &str) -> Reply {
    Client::h1(address).await.get(path).await
}

/// `line` is a method and a path.
pub fn request(line: &str, headers: &[(&str, &str)], body: Body) -> Request<Body> {
    let (method, path) = line.split_once(' ').unwrap();
    let builder = Request::builder().method(method).uri(path);
    headers.iter().fold(builder, |builder, (name, value)| builder.header(*name, value.as_bytes())).body(body).unwrap()
}

impl Client {
    pub async fn h1(address: SocketAddr) -> Self {
        Self::plain(address, false).await
    }

    /// With `h2`, by prior knowledge.
    pub async fn plain(address: SocketAddr, h2: bool) -> Self {
        Self::over(connect(address).await.unwrap(), address, h2).await.unwrap()
    }

    pub async fn try_h1(address: SocketAddr) -> Option<Self> {
        Self::over(connect(address).await.ok()?, address, false).await.ok()
    }

    /// Speaks the version that ALPN settles on. `inspect` is shown the session after the handshake.
    pub async fn tls<T>(
        address: SocketAddr,
        name: &str,
        config: ClientConfig,
        inspect: impl FnOnce(&ClientConnection) -> T,
    ) -> io::Result<(Self, T)> {
        let connector = TlsConnector::from(Arc::new(config));
        let stream = connector.connect(name.to_owned().try_into().unwrap(), connect(address).await?).await?;
        let h2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
        let inspected = inspect(stream.get_ref().1);
        Ok((Self::over(stream, address, h2).await.map_err(io::Error::other)?, inspected))
    }

    pub async fn get(&mut self, path: &str) -> Reply {
        self.try_get(path).await.unwrap()
    }

    pub async fn try_get(&mut self, path: &str) -> hyper::Result<Reply> {
        self.try_fetch(request(&format!("GET {path}"), &[], full(""))).await
    }

    pub async fn get_with(&mut self, path: &str, headers: &[(&str, &str)]) -> Reply {
        self.fetch(request(&format!("GET {path}"), headers, full(""))).await
    }

    pub async fn fetch(&mut self, request: Request<Body>) -> Reply {
        self.try_fetch(request).await.unwrap()
    }

    pub async fn try_fetch(&mut self, request: Request<Body>) -> hyper::Result<Reply> {
        in_time("the response is complete", async { Reply::read(self.send(request).await.await?).await }).await
    }

    /// Sends the request, and gives the future of its response's head. Over HTTP/2, a `Host` goes as `:authority`.
    pub async fn send(
        &mut self,
        mut request: Request<Body>,
    ) -> impl Future<Output = hyper::Result<Response<Incoming>>> + use<> {
        let host =
            request.headers_mut().remove(header::HOST).unwrap_or_else(|| self.address.to_string().parse().unwrap());
        match &mut self.sender {
            Sender::H1(sender) => {
                request.headers_mut().insert(header::HOST, host);
                let _ = sender.ready().await;
                futures_util::future::Either::Left(sender.send_request(request))
            }
            Sender::H2(sender) => {
                *request.uri_mut() = format!("http://{}{}", host.to_str().unwrap(), request.uri()).parse().unwrap();
                futures_util::future::Either::Right(sender.send_request(request))
            }
        }
    }

    /// Resolves when the other side has closed the connection.
    pub async fn closed(&mut self) {
        in_time("the connection closes", self.driver.join_next()).await;
    }

    async fn over(
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        address: SocketAddr,
        h2: bool,
    ) -> hyper::Result<Self> {
        let mut driver = JoinSet::new();
        let sender = if h2 {
            let (sender, connection) = http2::handshake(TokioExecutor::new(), TokioIo::new(stream)).await?;
            driver.spawn(async { drop(connection.await) });
            Sender::H2(sender)
        } else {
            let (sender, connection) = http1::handshake(TokioIo::new(stream)).await?;
            driver.spawn(async { drop(connection.await) });
            Sender::H1(sender)
        };
        Ok(Self { address, sender, driver })
    }
}

async fn connect(address: SocketAddr) -> io::Result<TcpStream> {
    let tcp = TcpStream::connect(address).await?;
    tcp.set_nodelay(true).map(|()| tcp)
}

impl Reply {
    pub async fn read(response: Response<Incoming>) -> hyper::Result<Self> {
        let (head, body) = response.into_parts();
        let body = body.collect().await?;
        let trailers = body.trailers().cloned().unwrap_or_default();
        Ok(Self { status: head.status.as_u16(), headers: head.headers, body: body.to_bytes(), trailers })
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into()
    }

    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_else(|error| panic!("{error} in {self:?}"))
    }

    pub fn header(&self, name: &str) -> Option<String> {
        joined(&self.headers, name)
    }

    /// The cookie that it sets, as a client would send it back.
    pub fn cookie(&self) -> Option<String> {
        Some(self.header("set-cookie")?.split(';').next()?.to_owned())
    }

    /// The status and the error's code, such as `404 no_route`; or the status and the body.
    pub fn outcome(&self) -> String {
        let error =
            serde_json::from_slice::<Value>(&self.body).ok().and_then(|json| Some(json["error"].as_str()?.to_owned()));
        format!("{} {}", self.status, error.unwrap_or_else(|| self.text()))
    }
}

/// All values under a name, with ` | ` between them so that two fields do not pass for one.
pub(crate) fn joined(headers: &HeaderMap, name: &str) -> Option<String> {
    let values: Vec<_> = headers.get_all(name).iter().map(|value| String::from_utf8_lossy(value.as_bytes())).collect();
    (!values.is_empty()).then(|| values.join(" | "))
}
