//! The way of one request, whichever protocol it came by.

mod attempt;
mod builtin;
mod exchange;
mod files;
mod filters;
mod forwarding;
mod keys;
mod limits;
mod pace;
mod proxy;
mod rate_limit;
mod respond;
mod retry;
mod target;
mod trace;
mod upload;

use std::cell::{Cell, OnceCell, RefCell};
use std::net::IpAddr;
use std::pin::pin;
use std::rc::Rc;

use covey_config::Service;
use covey_router::Rewrite;
use forwarding::Forwarded;
use http::StatusCode;
use pace::Pace;
use tokio::time::Instant;
use trace::TraceId;

use crate::client::{Arrival, Peer};
use crate::fault::{Failure, Fault};
use crate::message::{Inbound, Outbound, RequestHead};
use crate::record;
use crate::route::Route;
use crate::view::Settings;
use crate::watchdog::Watchdog;

/// One request on its way. It holds its own route and settings and not the whole revision, which a long stream would
/// otherwise keep in memory.
pub(crate) struct Call<'a> {
    pub peer: &'a Peer,
    pub settings: Rc<Settings>,
    /// As it was received.
    pub request: RequestHead,
    pub client_ip: IpAddr,
    pub trace_id: TraceId,
    pub route: Option<Rc<Route>>,
    rewrite: Option<Box<Rewrite>>,
    pub started: Instant,
    pub progress: Progress,
    pace: Pace<'a>,
    /// Present once the route's filters have begun, if it has any.
    filtering: OnceCell<Box<filters::State>>,
}

/// How far a request got. The upload and the download both write to it.
#[derive(Default)]
pub(crate) struct Progress {
    /// Of the response that was started last.
    pub status: Cell<Option<StatusCode>>,
    pub bytes_received: Cell<u64>,
    pub bytes_sent: Cell<u64>,
    pub attempts: Cell<u32>,
    /// The position of the target that was tried last.
    pub target: Cell<Option<usize>>,
    pub failure: RefCell<Option<Failure>>,
}

impl Progress {
    pub fn final_status(&self) -> StatusCode {
        let fault = || self.failure.borrow().as_ref().map_or(Fault::ClientLeft, |failure| failure.fault);
        self.status.get().unwrap_or_else(|| fault().status())
    }
}

pub(crate) async fn serve(
    peer: &Peer,
    watchdog: &Watchdog,
    Arrival { mut head, flaw }: Arrival,
    inbound: &mut impl Inbound,
    outbound: &mut impl Outbound,
) {
    let view = peer.worker.view();
    let admitted = flaw.map_or_else(|| limits::admit(peer, &view.settings.limits, &head), Err);
    let client_ip = forwarding::client_ip(peer, &head.fields);
    let (route, rewrite) = admitted.is_ok().then(|| view.route(peer, client_ip, &head)).flatten().unzip();
    if let Some(chain) = route.as_ref().and_then(|route| route.chain.as_ref()) {
        head.fields.retain(|field| !chain.is_trusted_header(field.name));
    }
    let call = Call {
        peer,
        settings: view.settings.clone(),
        client_ip,
        trace_id: TraceId::of(&head.fields, view.settings.trace_id_format),
        route,
        rewrite: rewrite.flatten(),
        request: head,
        started: Instant::now(),
        progress: Progress::default(),
        pace: Pace::new(watchdog, peer.listener().request_timeout),
        filtering: OnceCell::new(),
    };
    drop(view);

    let outcome = match admitted {
        Ok(_in_flight) => answer(&call, inbound, outbound).await,
        Err(failure) => Err(failure),
    };
    watchdog.clear_all();
    if let Err(failure) = outcome {
        Box::pin(respond::with_error(&call, &failure, inbound, outbound)).await;
        call.progress.failure.replace(Some(failure));
        watchdog.clear_all();
    }
    record::finished(&call);
    if let Some(state) = call.filtering.get() {
        state.finish(&call);
    }
}

async fn answer(call: &Call<'_>, inbound: &mut impl Inbound, outbound: &mut impl Outbound) -> Result<(), Failure> {
    let route = call.route.as_deref().ok_or(Fault::NoRoute)?;
    if let Some(kong) = route.kong().filter(|kong| !kong.allows_http && !forwarding::came_by_tls(call)) {
        return Box::pin(respond::insist_on_https(call, kong.https_redirect_status, outbound)).await;
    }
    if route.chain.is_some() {
        call.filtering.get_or_init(Box::default);
    }
    if let Some(denied) =
        route.limiter.as_ref().and_then(|limiter| rate_limit::exceeded(call, &call.request.fields, limiter))
    {
        return Err(Box::pin(rate_limit::refuse(call, denied, inbound, outbound)).await);
    }
    if call.request.body.length.is_some_and(|length| length > route.max_body_size) {
        return Err(Fault::BodyTooLarge.into());
    }
    let mut request = Forwarded::of(call, route);
    if let Some(chain) = &route.chain
        && Box::pin(filters::on_request(call, route, chain, &mut request, inbound, outbound)).await?.is_break()
    {
        return Ok(());
    }
    if let Some(upstream) = &route.upstream {
        return proxy::serve(call, route, upstream, &mut request, inbound, outbound).await;
    }
    upload::discard_what_has_arrived(inbound)?;
    let local = async {
        match &route.config.service {
            Service::Static(files) => files::serve(call, &route.config, files, outbound).await,
            Service::Builtin(handler) => builtin::serve(call, *handler, outbound).await,
            Service::Upstream(_) => Err(Fault::NoTarget.into()),
        }
    };
    Box::pin(async { call.pace.watchdog.guard(pin!(local)).await? }).await
}
