//! Runs a route's filters and agents: in their order on the request, and in the same order on the response.

mod agents;
mod auth;
mod compress;
mod cors;
mod gather;
mod urls;

use std::cell::{Cell, RefCell};
use std::io;
use std::ops::ControlFlow;

use agents::{Panel, Refusal};
use bytes::Bytes;
use compress::Compressed;
use covey_agent::Edit;
use covey_config::FilterAction;
use gather::Resumed;

use super::forwarding::Forwarded;
use super::{Call, rate_limit, respond};
use crate::chain::{Chain, Step};
use crate::fault::{Failure, Fault};
use crate::message::{Fields, Inbound, Names, Outbound, ResponseHead, Source, Whole};
use crate::route::Route;

/// What the request leaves for the response.
#[derive(Default)]
pub(super) struct State {
    panel: Panel,
    /// Whether the response that comes next is the service's, and so one for agents to see.
    is_served: Cell<bool>,
    response_edits: RefCell<Vec<Edit>>,
}

/// A request in the hands of its filters.
struct Draft<'a> {
    /// As the client sent them, which is what filters and agents go by.
    seen: Fields,
    forwarded: &'a mut Forwarded,
}

/// Breaks when it has answered the request itself. A refusal has been sent when its error is returned.
pub(super) async fn on_request(
    call: &Call<'_>,
    route: &Route,
    chain: &Chain,
    forwarded: &mut Forwarded,
    inbound: &mut impl Inbound,
    outbound: &mut impl Outbound,
) -> Result<ControlFlow<()>, Failure> {
    let state = call.filtering.get_or_init(Box::default);
    let mut draft = Draft::new(call, forwarded);
    // A preflight has no credentials, so it is answered wherever its filter stands.
    let mut answer = chain.actions().find_map(|action| cors::preflight(call, action));
    for step in &chain.steps {
        match step {
            _ if answer.is_some() => break,
            Step::Limit(limiter) => {
                if let Some(denied) = rate_limit::exceeded(call, &draft.seen, limiter) {
                    return Err(rate_limit::refuse(call, denied, inbound, outbound).await);
                }
            }
            Step::Agents(group) => {
                if let Some(refusal) = state.panel.on_request_headers(call, state, group, &mut draft, inbound).await? {
                    return Err(refusal.send(call, inbound, outbound).await);
                }
            }
            Step::Other(filter) => match &filter.action {
                FilterAction::Auth(auth) => {
                    if let Err(why) = auth::admit(call, auth, &mut draft) {
                        return Err(auth::refuse(call, auth, why, inbound, outbound).await);
                    }
                }
                FilterAction::Redirect(redirect) => answer = Some(urls::redirect(call, &route.config, redirect)?),
                FilterAction::UrlRewrite { hostname, path } => {
                    urls::rewrite(call, &route.config, hostname.as_deref(), path.as_ref(), &mut draft.forwarded.head)?;
                }
                FilterAction::Headers { request, .. } => draft.edit(|fields| fields.edit(request)),
                FilterAction::RequestId { header, echo } => {
                    let id = draft
                        .seen
                        .find(header)
                        .filter(|id| super::trace::is_sane(id))
                        .unwrap_or(call.trace_id.as_bytes());
                    let set = Edit::Set { name: header.clone(), value: String::from_utf8_lossy(id).into() };
                    draft.edit(|fields| apply(&set, fields));
                    state.response_edits.borrow_mut().extend(echo.then_some(set));
                }
                _ => {}
            },
        }
    }
    if let Some(head) = answer {
        respond::instead(call, (head, Bytes::new()), "The request was redirected", inbound, outbound).await;
        return Ok(ControlFlow::Break(()));
    }
    if let Some(refusal) = state.panel.on_request_body(call, state, route, &mut draft, inbound, outbound).await? {
        return Err(refusal.send(call, inbound, outbound).await);
    }
    state.is_served.set(true);
    Ok(ControlFlow::Continue(()))
}

/// The caller runs the watchdog.
pub(super) async fn on_response(
    call: &Call<'_>,
    state: &State,
    mut head: ResponseHead,
    body: &mut impl Source,
    outbound: &mut impl Outbound,
    blame: fn(io::Error) -> Failure,
) -> Result<(), Failure> {
    let mut body = Resumed::new(body);
    state.edit_response(call, &mut head);
    if state.is_served.get()
        && let Some(refusal) = state.panel.on_response(call, &mut head, &mut body, blame).await?
    {
        let (mut head, content, failure) = refusal.in_place_of_a_response(call);
        respond::finish_fields(call, &mut head);
        state.edit_response(call, &mut head);
        respond::deliver(call, head, &mut Whole(content), outbound, blame).await?;
        return Err(failure);
    }
    let encoder = actions(call).find_map(|action| compress::negotiate(call, action, &mut head));
    respond::deliver(call, head, &mut Compressed::new(body, encoder), outbound, blame).await
}

impl State {
    pub fn leave_agents_out(&self) {
        self.is_served.set(false);
    }

    pub fn finish(&self, call: &Call<'_>) {
        self.panel.complete(call);
    }

    /// Also for a refusal, so that a page on another origin can read it.
    fn edit_response(&self, call: &Call<'_>, head: &mut ResponseHead) {
        for action in actions(call) {
            match action {
                FilterAction::Headers { response, .. } => head.fields.edit(response),
                FilterAction::Cors(cors) => cors::describe(call, cors, &mut head.fields),
                _ => {}
            }
        }
        self.response_edits.borrow().iter().for_each(|edit| apply(edit, &mut head.fields));
    }
}

impl<'a> Draft<'a> {
    fn new(call: &Call<'_>, forwarded: &'a mut Forwarded) -> Self {
        let mut seen = call.request.fields.copy();
        if !call.peer.is_trusted {
            seen.remove(Names::FORWARDING);
        }
        Self { seen, forwarded }
    }

    fn edit(&mut self, change: impl Fn(&mut Fields)) {
        change(&mut self.seen);
        change(&mut self.forwarded.head.fields);
    }
}

impl Refusal {
    async fn send(self, call: &Call<'_>, inbound: &mut impl Inbound, outbound: &mut impl Outbound) -> Failure {
        let (head, body, failure) = self.into_response(call);
        respond::instead(call, (head, body), Fault::AgentRefused.message(), inbound, outbound).await;
        failure
    }

    fn in_place_of_a_response(self, call: &Call<'_>) -> (ResponseHead, Bytes, Failure) {
        let (head, body, failure) = self.into_response(call);
        let (head, body) = if call.request.is_grpc() {
            respond::grpc_error(head.status, Fault::AgentRefused.message())
        } else {
            (head, body)
        };
        (head, body, failure)
    }
}

fn actions<'a>(call: &'a Call<'_>) -> impl Iterator<Item = &'a FilterAction> {
    call.route.iter().flat_map(|route| &route.chain).flat_map(Chain::actions)
}

fn apply(edit: &Edit, fields: &mut Fields) {
    match edit {
        Edit::Set { name, value } => fields.set(name, value.trim()),
        Edit::Add { name, value } => fields.append(name, value.trim()),
        Edit::Remove { name } => fields.remove_named(name),
    }
}

/// Adds `name` to `Vary`, unless it is there.
fn vary(fields: &mut Fields, name: &str) {
    if !items(fields, "Vary").any(|item| item == "*" || item.eq_ignore_ascii_case(name)) {
        fields.append("Vary", name);
    }
}

/// Those of a comma-separated list, in every field of that name.
fn items<'a>(fields: &'a Fields, name: &'a str) -> impl Iterator<Item = &'a str> {
    fields
        .find_all(name)
        .filter_map(|value| str::from_utf8(value).ok())
        .flat_map(|value| value.split(','))
        .map(str::trim)
}
