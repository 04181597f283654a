//! The one loop between a client and a target, for every pairing of protocols.
//!
//! The upload and the download run side by side, each with its own back-pressure. The exchange is over when the
//! download is, so an early response ends the upload; and it is cancelled when the client leaves.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io;
use std::pin::pin;
use std::task::Poll;

use http::StatusCode;

use super::pace::Wait;
use super::retry::Next;
use super::upload::{self, Upload};
use super::{Call, respond};
use crate::fault::{Failure, Fault};
use crate::h1::Writer;
use crate::message::{Broken, Inbound, Outbound, Phase, Responder, ResponseHead, Sink, Source, relay};
use crate::wire::Wire;

/// More interim responses than any server has a reason to send.
const MAX_INTERIM: usize = 32;

pub(super) enum Ending {
    Delivered,
    /// The response was dropped in favour of another attempt.
    Declined(Next),
    /// The target answered 101. The client has not been told yet.
    Switched(Box<ResponseHead>),
}

/// `review` is shown the final head before the client is, and may ask for another attempt.
pub(super) async fn exchange(
    call: &Call<'_>,
    upload: &mut Upload<'_, impl Inbound>,
    outbound: &mut impl Outbound,
    sink: &mut impl Sink,
    response: &mut impl Responder,
    review: impl FnOnce(&mut ResponseHead) -> Option<Next>,
) -> Result<Ending, Failure> {
    let send = async {
        // If the target stops reading it has probably answered, or else the download will find it gone.
        if let Err(Broken::Source(error)) = relay(upload, sink, |phase| call.pace.wait(upload_wait(phase))).await {
            return upload::failure(error);
        }
        call.pace.upload_over();
        upload.inbound.left().await;
        Fault::ClientLeft.into()
    };
    let receive = async {
        let mut head = final_head(call, response, outbound).await?;
        call.pace.limit_attempt(None);
        if let Some(next) = review(&mut head) {
            return Ok(Ending::Declined(next));
        }
        if head.is_stream() {
            call.pace.become_stream();
        }
        if head.status == StatusCode::SWITCHING_PROTOCOLS {
            return Ok(Ending::Switched(head.into()));
        }
        respond::send(call, head, response, outbound, response_failure).await.map(|()| Ending::Delivered)
    };
    let (mut send, mut receive) = (pin!(send), pin!(receive));
    let both = poll_fn(|cx| match send.as_mut().poll(cx) {
        Poll::Ready(failure) => Err(failure).into(),
        Poll::Pending => receive.as_mut().poll(cx),
    });
    call.pace.watchdog.guard(pin!(both)).await.map_err(|fault| call.pace.blame(fault))?
}

async fn final_head(
    call: &Call<'_>,
    response: &mut impl Responder,
    outbound: &mut impl Outbound,
) -> Result<ResponseHead, Failure> {
    for _ in 0..MAX_INTERIM {
        call.pace.wait(Wait::UpstreamData);
        let mut head = response.head().await.map_err(response_failure)?;
        if !head.status.is_informational() || head.status == StatusCode::SWITCHING_PROTOCOLS {
            return Ok(head);
        }
        head.fields.keep_end_to_end(respond::REVEALING);
        call.pace.wait(Wait::ClientRoom);
        Box::pin(outbound.interim(head)).await.map_err(|_| Fault::ClientLeft)?;
    }
    Err(Fault::UpstreamInvalid.because("it sent too many interim responses"))
}

/// Passes on the target's 101, and then bytes in both directions until both sides have closed.
pub(super) async fn tunnel(
    call: &Call<'_>,
    head: ResponseHead,
    inbound: &mut impl Inbound,
    outbound: &mut impl Outbound,
    wire: &RefCell<Wire>,
    response: &mut impl Source,
) -> Result<Ending, Failure> {
    inbound.switch_protocols();
    let mut sink = Writer::for_tunnel(wire);
    let send = async {
        let sent = relay(inbound, &mut sink, |phase| {
            if let Phase::Writing(bytes) = phase {
                call.progress.bytes_received.update(|received| received + bytes as u64);
            }
            call.pace.wait(upload_wait(phase));
        });
        if let Err(Broken::Source(_)) = sent.await {
            return Err(Fault::ClientLeft.into());
        }
        call.pace.upload_over();
        call.pace.half_closed();
        Ok(())
    };
    let receive = async {
        respond::send(call, head, response, outbound, response_failure).await?;
        call.pace.download_over();
        call.pace.half_closed();
        Ok::<_, Failure>(())
    };
    let both = async { tokio::try_join!(receive, send) };
    call.pace.watchdog.guard(pin!(both)).await?.map(|_| Ending::Delivered)
}

fn upload_wait(phase: Phase) -> Wait {
    match phase {
        Phase::Reading => Wait::ClientData,
        Phase::Writing(_) => Wait::UpstreamRoom,
    }
}

fn response_failure(error: io::Error) -> Failure {
    // Under TLS 1.3, a target's refusal of our certificate arrives only with the first read.
    let is_tls = error.get_ref().is_some_and(|inner| inner.is::<rustls::Error>());
    match error.kind() {
        _ if is_tls => Fault::UpstreamTls,
        io::ErrorKind::InvalidData => Fault::UpstreamInvalid,
        _ => Fault::UpstreamClosed,
    }
    .because(error)
}

/// Runs `work` under the watchdog, and gives it up if the client leaves.
pub(super) async fn while_client_waits<T>(
    call: &Call<'_>,
    inbound: &mut impl Inbound,
    work: impl Future<Output = T>,
) -> Result<T, Fault> {
    let either = async {
        tokio::select! {
            biased;
            output = work => Ok(output),
            () = inbound.left() => Err(Fault::ClientLeft),
        }
    };
    call.pace.watchdog.guard(pin!(either)).await?
}
