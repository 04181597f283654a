//! Routes that the gateway answers itself.

use covey_config::Builtin;
use http::Method;

use super::{Call, respond};
use crate::fault::{Failure, Fault};
use crate::message::{Outbound, ResponseHead};

pub(super) async fn serve(call: &Call<'_>, handler: Builtin, outbound: &mut impl Outbound) -> Result<(), Failure> {
    match handler {
        Builtin::NotFound => return Err(Fault::NotFound.into()),
        Builtin::Unavailable => return Err(Fault::NoTarget.into()),
        _ if !matches!(call.request.method, Method::GET | Method::HEAD) => return Err(Fault::MethodNotAllowed.into()),
        _ => {}
    }
    let page = call.peer.worker.node.page(handler).await.ok_or(Fault::NotFound)?;
    let mut head = ResponseHead::local(page.status, page.content_type, page.body.len() as u64);
    head.fields.append("Cache-Control", "no-store");
    respond::with_bytes(call, head, page.body.into(), outbound).await
}
