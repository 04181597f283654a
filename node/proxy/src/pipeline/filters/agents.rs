//! Puts a request to its agents, and combines what they say.
//!
//! Agents that stand together see the request's headers at once, and the first of them that refuses wins, even over an
//! earlier one's failure. Every later event goes to one after the other, and stops at the first refusal.

use std::cell::Cell;
use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;

use bytes::Bytes;
use covey_agent::{Completion, Decision, Dialogue, Event, Headers, Request, Verdict};
use covey_config::AgentEvent;
use futures_util::future::join_all;
use http::StatusCode;
use tokio::time::Instant;

use super::gather::{Gathered, Resumed};
use super::{Draft, State, apply};
use crate::chain::{Chain, Consultation};
use crate::fault::{Failure, Fault};
use crate::lock;
use crate::message::{Body, Fields, Inbound, Name, Outbound, ResponseHead, Source};
use crate::pipeline::exchange::while_client_waits;
use crate::pipeline::pace::Wait;
use crate::pipeline::{Call, respond, upload};
use crate::route::Route;

/// A dialogue for each agent that the request has reached, in the chain's order.
#[derive(Default)]
pub(super) struct Panel(Cell<Vec<Dialogue>>);

/// The panel's dialogues while they are in use. They go back even if the request is cancelled, to be completed.
struct Sitting<'a> {
    panel: &'a Panel,
    dialogues: Vec<Dialogue>,
}

pub(super) struct Refusal {
    decision: Decision,
    /// For the log.
    why: String,
}

impl Panel {
    pub async fn on_request_headers(
        &self,
        call: &Call<'_>,
        state: &State,
        group: &[Consultation],
        draft: &mut Draft<'_>,
        inbound: &mut impl Inbound,
    ) -> Result<Option<Refusal>, Failure> {
        let (mut sitting, request) = (self.sit(), Arc::new(describe(call, &draft.seen)));
        let first = sitting.dialogues.len();
        sitting
            .dialogues
            .extend(group.iter().map(|one| Dialogue::new(one.agent.client.clone(), rand::random(), request.clone())));
        let asking = group
            .iter()
            .zip(&mut sitting.dialogues[first..])
            .map(|(one, dialogue)| ask(one, dialogue, Event::RequestHeaders));
        let mut results = while_client_waits(call, inbound, join_all(asking)).await?;
        for (one, result) in group.iter().zip(&mut results) {
            if let Some(refusal) = result.as_mut().ok().and_then(|verdict| Refusal::of(one, verdict)) {
                return Ok(Some(refusal));
            }
        }
        for result in results {
            take_edits(result?, state, draft);
        }
        // Agents are to read the response, not its compressed form.
        if group.iter().any(|one| one.events.contains(&AgentEvent::ResponseBody)) {
            draft.forwarded.head.fields.remove_named("Accept-Encoding");
        }
        Ok(None)
    }

    pub async fn on_request_body(
        &self,
        call: &Call<'_>,
        state: &State,
        route: &Route,
        draft: &mut Draft<'_>,
        inbound: &mut impl Inbound,
        outbound: &mut impl Outbound,
    ) -> Result<Option<Refusal>, Failure> {
        let mut sitting = self.sit();
        let limit_of = |one: &Consultation| one.max_request_body.min(route.max_body_size);
        let Some(limit) =
            worth_reading(call, call.request.body, AgentEvent::RequestBody, limit_of, Fault::BodyTooLarge)?
        else {
            return Ok(None);
        };
        let reading = async {
            if call.request.fields.find("Expect").is_some() {
                draft.forwarded.head.fields.remove_named("Expect");
                call.pace.wait(Wait::ClientRoom);
                outbound.interim(ResponseHead { status: StatusCode::CONTINUE, ..ResponseHead::default() }).await?;
                call.pace.download_over();
            }
            Gathered::read(inbound, limit, || call.pace.wait(Wait::ClientData)).await
        };
        let mut body = call.pace.watchdog.guard(pin!(reading)).await?.map_err(upload::failure)?;
        call.pace.upload_over();
        call.progress.bytes_received.set(body.data.len() as u64);
        for (one, dialogue) in sitting.listening_to(call, AgentEvent::RequestBody) {
            let Some(data) = admitted(one, body.within(limit_of(one)), Fault::BodyTooLarge)? else { continue };
            let mut verdict = while_client_waits(call, inbound, ask(one, dialogue, Event::RequestBody(data))).await??;
            if let Some(refusal) = Refusal::of(one, &mut verdict) {
                return Ok(Some(refusal));
            }
            if let Some(data) = verdict.body.take() {
                body.replace(data, &mut draft.forwarded.head.body);
            }
            take_edits(verdict, state, draft);
        }
        // They are counted again as they go upstream.
        call.progress.bytes_received.take();
        draft.forwarded.ahead = body.into_frames();
        Ok(None)
    }

    pub async fn on_response(
        &self,
        call: &Call<'_>,
        head: &mut ResponseHead,
        source: &mut Resumed<'_, impl Source>,
        blame: fn(io::Error) -> Failure,
    ) -> Result<Option<Refusal>, Failure> {
        let mut sitting = self.sit();
        // The wait for an agent is not the upstream's.
        call.pace.download_over();
        for (one, dialogue) in sitting.listening_to(call, AgentEvent::ResponseHeaders) {
            let mut headers = list(&head.fields);
            headers.extend(head.body.length.map(|length| ("content-length".into(), length.to_string())));
            let mut verdict =
                ask(one, dialogue, Event::ResponseHeaders { status: head.status.as_u16(), headers }).await?;
            if let Some(refusal) = Refusal::of(one, &mut verdict) {
                return Ok(Some(refusal));
            }
            verdict.response_edits.iter().for_each(|edit| apply(edit, &mut head.fields));
        }

        // A stream has no end to wait for.
        let declared =
            if head.is_stream() { Body::NONE } else { head.body.in_response(&call.request.method, head.status) };
        let Some(limit) = worth_reading(
            call,
            declared,
            AgentEvent::ResponseBody,
            |one| one.max_response_body,
            Fault::ResponseTooLarge,
        )?
        else {
            return Ok(None);
        };
        let mut body =
            Gathered::read(source.rest, limit, || call.pace.wait(Wait::UpstreamData)).await.map_err(blame)?;
        call.pace.download_over();
        for (one, dialogue) in sitting.listening_to(call, AgentEvent::ResponseBody) {
            let Some(data) = admitted(one, body.within(one.max_response_body), Fault::ResponseTooLarge)? else {
                continue;
            };
            let mut verdict = ask(one, dialogue, Event::ResponseBody(data)).await?;
            if let Some(refusal) = Refusal::of(one, &mut verdict) {
                return Ok(Some(refusal));
            }
            if let Some(data) = verdict.body {
                body.replace(data, &mut head.body);
                head.fields.remove_named("ETag");
            }
            verdict.response_edits.iter().for_each(|edit| apply(edit, &mut head.fields));
        }
        source.ahead = body.into_frames();
        Ok(None)
    }

    pub fn complete(&self, call: &Call<'_>) {
        let progress = &call.progress;
        for dialogue in self.0.take() {
            dialogue.complete(Completion {
                status: progress.final_status().as_u16(),
                duration: call.started.elapsed(),
                bytes_received: progress.bytes_received.get(),
                bytes_sent: progress.bytes_sent.get(),
                attempts: progress.attempts.get(),
                error: progress.failure.borrow().as_ref().map(|failure| failure.fault.code()),
            });
        }
    }

    fn sit(&self) -> Sitting<'_> {
        Sitting { panel: self, dialogues: self.0.take() }
    }
}

impl Sitting<'_> {
    fn listening_to<'s>(
        &'s mut self,
        call: &'s Call<'_>,
        event: AgentEvent,
    ) -> impl Iterator<Item = (&'s Consultation, &'s mut Dialogue)> {
        consultations(call).zip(&mut self.dialogues).filter(move |(one, _)| one.events.contains(&event))
    }
}

impl Drop for Sitting<'_> {
    fn drop(&mut self) {
        self.panel.0.set(std::mem::take(&mut self.dialogues));
    }
}

impl Refusal {
    fn of(one: &Consultation, verdict: &mut Verdict) -> Option<Self> {
        let decision = verdict.refusal.take()?;
        let why =
            format!("{} by agent {:?} {:.200}", decision.name, one.agent.client.config.id, verdict.reasons.join(" "));
        Some(Self { decision, why })
    }

    /// Without a body of the agent's, the client gets the gateway's usual error.
    pub fn into_response(self, call: &Call<'_>) -> (ResponseHead, Bytes, Failure) {
        let Decision { status, mut headers, body, .. } = self.decision;
        let fault = Fault::AgentRefused;
        let (mut head, body) = match body {
            Some(text) => (ResponseHead::local(status, "text/plain; charset=utf-8", text.len() as u64), text.into()),
            None => {
                headers.retain(|(name, _)| !name.eq_ignore_ascii_case("content-type"));
                respond::json_error(call, fault, fault.message())
            }
        };
        head.status = status;
        headers.iter().for_each(|(name, _)| head.fields.remove_named(name));
        headers.iter().for_each(|(name, value)| head.fields.append(name, value.trim()));
        (head, body, fault.because(self.why.trim_end()))
    }
}

/// An agent that does not listen for the event allows it, and so does one that fails open.
async fn ask(one: &Consultation, dialogue: &mut Dialogue, event: Event) -> Result<Verdict, Failure> {
    if !one.events.contains(&event.kind()) {
        return Ok(Verdict::default());
    }
    let is_body = matches!(event, Event::RequestBody(_) | Event::ResponseBody(_));
    let asked = Instant::now();
    let result = dialogue.ask(&event, if is_body { one.body_timeout } else { one.timeout }).await;
    lock(&one.agent.tally).count(&result, asked.elapsed());
    match result {
        Err(_) if one.fails_open => Ok(Verdict::default()),
        result => result.map_err(|error| {
            Fault::AgentUnavailable.because(format_args!("agent {:?}: {error}", one.agent.client.config.id))
        }),
    }
}

/// How much of a body to read for the agents that listen for it. A length that is declared spares reading in vain.
fn worth_reading(
    call: &Call<'_>,
    body: Body,
    event: AgentEvent,
    limit_of: impl Fn(&Consultation) -> u64,
    too_large: Fault,
) -> Result<Option<u64>, Failure> {
    let mut most = None;
    for one in consultations(call).filter(|one| body.follows && one.events.contains(&event)) {
        let limit = Some(limit_of(one)).filter(|limit| body.length.is_none_or(|length| length <= *limit));
        most = most.max(admitted(one, limit, too_large)?);
    }
    Ok(most)
}

/// `fitting` is absent for a body over the agent's limit, which passes unseen only if the agent fails open.
fn admitted<T>(one: &Consultation, fitting: Option<T>, too_large: Fault) -> Result<Option<T>, Failure> {
    if fitting.is_some() || one.fails_open {
        Ok(fitting)
    } else {
        Err(too_large.because("it is over an agent's limit"))
    }
}

fn take_edits(verdict: Verdict, state: &State, draft: &mut Draft<'_>) {
    draft.edit(|fields| verdict.request_edits.iter().for_each(|edit| apply(edit, fields)));
    state.response_edits.borrow_mut().extend(verdict.response_edits);
}

fn consultations<'a>(call: &'a Call<'_>) -> impl Iterator<Item = &'a Consultation> {
    call.route.iter().flat_map(|route| &route.chain).flat_map(Chain::consultations)
}

fn describe(call: &Call<'_>, fields: &Fields) -> Request {
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    let tls = call.peer.tls.get();
    let route = call.route.as_ref().map(|route| &route.config);
    let host = fields.get(Name::Host).map(|host| text(covey_router::split_port(host).0));
    Request {
        trace_id: text(call.trace_id.as_bytes()),
        client: SocketAddr::new(call.client_ip, call.peer.port),
        method: call.request.method.to_string(),
        uri: text(call.request.target.as_bytes()),
        protocol: format!("{:?}", call.request.version),
        headers: list(fields),
        server_name: host.or(call.peer.sni.get().map(|name| name.to_string())),
        tls_version: tls
            .map(|(version, _)| if version == rustls::ProtocolVersion::TLSv1_3 { "TLSv1.3" } else { "TLSv1.2" }),
        tls_cipher: tls.and_then(|(_, suite)| suite.as_str()),
        route: route.map(|route| route.id.to_string()).unwrap_or_default(),
        upstream: route.and_then(|route| route.upstream()).map(Into::into),
        time: jiff::Timestamp::now(),
    }
}

fn list(fields: &Fields) -> Headers {
    let text = String::from_utf8_lossy;
    fields.iter().map(|field| (text(field.name).to_ascii_lowercase(), text(field.value).into())).collect()
}
