//! HTTP servers for Covey to proxy to, built on hyper. Each speaks HTTP/1 and HTTP/2.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use http::{HeaderMap, Request, Response, request};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;
use rustls::ServerConfig;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tokio_rustls::TlsAcceptor;

use crate::{Body, free_address, full};

type Handler = Arc<dyn Fn(Request<Incoming>) -> BoxFuture<'static, Response<Body>> + Send + Sync>;

pub struct Backend {
    pub address: SocketAddr,
    shared: Arc<Shared>,
    _server: JoinSet<()>,
}

#[derive(Default)]
struct Shared {
    seen: Mutex<Vec<Arc<Seen>>>,
    tls: Mutex<Option<TlsAcceptor>>,
    requests: AtomicUsize,
    accepted: AtomicUsize,
    closed: AtomicUsize,
}

/// A request that a backend read to its end.
#[derive(Debug)]
pub struct Seen {
    pub head: request::Parts,
    pub body: Bytes,
    pub trailers: HeaderMap,
}

impl Backend {
    /// Answers every request with its name, and remembers the request.
    pub async fn named(name: &'static str) -> Self {
        Self::named_at(name, free_address()).await
    }

    pub async fn named_at(name: &'static str, address: SocketAddr) -> Self {
        Self::recording(address, move |_| Response::new(full(name))).await
    }

    /// Remembers each request, and answers as `respond` says.
    pub async fn answering(respond: impl Fn(&Seen) -> Response<Body> + Send + Sync + 'static) -> Self {
        Self::recording(free_address(), respond).await
    }

    /// Leaves the request, body and all, to `handle`.
    pub async fn streaming<F>(handle: impl Fn(Request<Incoming>) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Response<Body>> + Send + 'static,
    {
        Self::streaming_at(free_address(), handle).await
    }

    pub async fn streaming_at<F>(
        address: SocketAddr,
        handle: impl Fn(Request<Incoming>) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Response<Body>> + Send + 'static,
    {
        Self::start(address, Arc::default(), Arc::new(move |request| handle(request).boxed())).await
    }

    pub fn with_tls(self, config: ServerConfig) -> Self {
        *self.shared.tls.lock().unwrap() = Some(Arc::new(config).into());
        self
    }

    pub fn seen(&self) -> Vec<Arc<Seen>> {
        self.shared.seen.lock().unwrap().clone()
    }

    pub fn last(&self) -> Arc<Seen> {
        self.seen().pop().expect("the backend has seen no request")
    }

    /// How many have begun.
    pub fn requests(&self) -> usize {
        self.shared.requests.load(SeqCst)
    }

    pub fn connections_accepted(&self) -> usize {
        self.shared.accepted.load(SeqCst)
    }

    pub fn connections_open(&self) -> usize {
        let closed = self.shared.closed.load(SeqCst);
        self.connections_accepted() - closed
    }

    async fn recording(address: SocketAddr, respond: impl Fn(&Seen) -> Response<Body> + Send + Sync + 'static) -> Self {
        let (shared, respond) = (Arc::<Shared>::default(), Arc::new(respond));
        let record = shared.clone();
        let handle = move |request: Request<Incoming>| {
            let record = record.clone();
            let respond = respond.clone();
            let (head, body) = request.into_parts();
            let answer = async move {
                let Ok(body) = body.collect().await else {
                    return Response::builder().status(400).body(full("cut short")).unwrap();
                };
                let seen = Arc::new(Seen {
                    head,
                    trailers: body.trailers().cloned().unwrap_or_default(),
                    body: body.to_bytes(),
                });
                record.seen.lock().unwrap().push(seen.clone());
                respond(&seen)
            };
            answer.boxed()
        };
        Self::start(address, shared, Arc::new(handle)).await
    }

    async fn start(address: SocketAddr, shared: Arc<Shared>, handler: Handler) -> Self {
        let listener = TcpListener::bind(address).await.unwrap();
        let mut server = JoinSet::new();
        let state = shared.clone();
        server.spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((tcp, _)) = listener.accept().await {
                let (state, handler, tls) = (state.clone(), handler.clone(), state.tls.lock().unwrap().clone());
                while connections.try_join_next().is_some() {}
                state.accepted.fetch_add(1, SeqCst);
                let _ = tcp.set_nodelay(true);
                connections.spawn(async move {
                    match tls {
                        None => converse(tcp, &state, handler).await,
                        Some(tls) => {
                            if let Ok(stream) = tls.accept(tcp).await {
                                converse(stream, &state, handler).await;
                            }
                        }
                    }
                    state.closed.fetch_add(1, SeqCst);
                });
            }
        });
        Self { address, shared, _server: server }
    }
}

async fn converse(stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static, state: &Shared, handler: Handler) {
    let service = service_fn(|request| {
        state.requests.fetch_add(1, SeqCst);
        handler(request).map(Ok::<_, Infallible>)
    });
    let mut builder = auto::Builder::new(TokioExecutor::new());
    builder.http1().max_headers(512);
    let _ = builder.serve_connection(TokioIo::new(stream), service).await;
}

impl Seen {
    pub fn header(&self, name: &str) -> Option<String> {
        crate::client::joined(&self.head.headers, name)
    }

    /// The path and query.
    pub fn target(&self) -> &str {
        self.head.uri.path_and_query().map_or("", |target| target.as_str())
    }
}
