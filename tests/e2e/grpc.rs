//! gRPC between a tonic client and a tonic server.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::task::{Context, Poll};
use std::time::Duration;

use covey_testkit::{Node, free_address, in_time};
use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt, stream};
use tonic::body::Body;
use tonic::codegen::Service;
use tonic::server::{Grpc, NamedService, StreamingService};
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Channel, Endpoint, Server};
use tonic::{Code, Request, Response, Status, Streaming};
use tonic_health::ServingStatus;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_client::HealthClient;
use tonic_health::server::HealthReporter;
use tonic_prost::ProstCodec;

use crate::setup::{PLAIN, Setup};

/// Answers each message of a stream in capitals, and fails at the word "stop".
#[derive(Clone)]
struct Shout;

impl NamedService for Shout {
    const NAME: &'static str = "test.Shout";
}

impl StreamingService<String> for Shout {
    type Response = String;
    type ResponseStream = stream::BoxStream<'static, Result<String, Status>>;
    type Future = std::future::Ready<Result<Response<Self::ResponseStream>, Status>>;

    fn call(&mut self, request: Request<Streaming<String>>) -> Self::Future {
        let shout = |word: Result<String, Status>| match word? {
            word if word == "stop" => Err(Status::aborted("told to stop")),
            word => Ok(word.to_uppercase()),
        };
        std::future::ready(Ok(Response::new(request.into_inner().map(shout).boxed())))
    }
}

impl Service<http::Request<Body>> for Shout {
    type Response = http::Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Self::Response, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: http::Request<Body>) -> Self::Future {
        async { Ok(Grpc::new(ProstCodec::default()).streaming(Self, request).await) }.boxed()
    }
}

pub fn start_server() -> (SocketAddr, HealthReporter) {
    let (address, (reporter, health)) = (free_address(), tonic_health::server::health_reporter());
    let routes = Server::builder().add_service(health).add_service(Shout);
    tokio::spawn(routes.serve_with_incoming(TcpIncoming::bind(address).unwrap()));
    (address, reporter)
}

/// The upstream says nothing of HTTP/2: gRPC implies it.
async fn through_covey(server: SocketAddr) -> (Node, Channel) {
    let setup = Setup {
        listener: "protocol h2c; request-timeout-secs 1",
        upstream: "timeouts { request-secs 1; read-secs 1 }",
        ..PLAIN
    };
    let node = setup.start(&[server]).await;
    let channel = Endpoint::from_shared(format!("http://{}", node.http)).unwrap().connect_lazy();
    (node, channel)
}

#[tokio::test]
async fn unary_calls_bring_their_answer_or_their_status() {
    let (server, _reporter) = start_server();
    let (node, channel) = through_covey(server).await;
    let mut client = HealthClient::new(channel);
    let mut check = async |service: &str| client.check(HealthCheckRequest { service: service.into() }).await;

    assert_eq!(check("").await.unwrap().get_ref().status().as_str_name(), "SERVING");
    assert_eq!(check("absent").await.unwrap_err().code(), Code::NotFound);
    node.apply(&Setup { listener: "protocol h2c; request-timeout-secs 1", ..PLAIN }.config(&[free_address()])).await;
    assert_eq!(check("").await.unwrap_err().code(), Code::Unavailable);
}

#[tokio::test]
async fn streams_flow_both_ways_outlast_the_timeouts_and_end_with_their_trailers() {
    let (server, reporter) = start_server();
    let (_node, channel) = through_covey(server).await;
    let mut watch = HealthClient::new(channel.clone()).watch(HealthCheckRequest::default()).await.unwrap().into_inner();
    let (words, mut queue) = tokio::sync::mpsc::unbounded_channel::<String>();
    let mut client = tonic::client::Grpc::new(channel);
    client.ready().await.unwrap();
    let call = Request::new(stream::poll_fn(move |cx| queue.poll_recv(cx)));
    let call = client.streaming(call, "/test.Shout/Each".parse().unwrap(), ProstCodec::<String, String>::default());
    let mut shouts = call.await.unwrap().into_inner();
    let mut say = async |word: &str| {
        words.send(word.into()).unwrap();
        in_time("the answer comes", shouts.message()).await
    };

    assert_eq!(say("early").await.unwrap().unwrap(), "EARLY");
    assert_eq!(watch.message().await.unwrap().unwrap().status().as_str_name(), "SERVING");
    tokio::time::sleep(Duration::from_millis(1500)).await;
    reporter.set_service_status("", ServingStatus::NotServing).await;
    assert_eq!(watch.message().await.unwrap().unwrap().status().as_str_name(), "NOT_SERVING");
    assert_eq!(say(&"late".repeat(500_000)).await.unwrap().unwrap(), "LATE".repeat(500_000));
    let status = say("stop").await.unwrap_err();
    assert_eq!((status.code(), status.message()), (Code::Aborted, "told to stop"));
}
