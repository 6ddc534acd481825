//! A request on a route, from the client's call to the reply for that client. It passes through four values:
//!
//! | value | made by | changed by |
//! |---|---|---|
//! | the caller | `gateway::admit` | nothing |
//! | the upstream request | [`UpstreamRequest::on_route`] | the list in `request_edits.rs` |
//! | the scrubbed reply | [`exchange::run`] | nothing |
//! | the presentation | [`presentation::present`] | the list in `presentation.rs` |

mod credential;
mod detection;
mod exchange;
mod failure;
mod json_edits;
mod lent_tokens;
mod presentation;
mod print;
mod redirect;
mod reply_headers;
mod request;
mod request_edits;
mod request_headers;
mod route_call;
mod scrubbed_reply;
mod sender;
mod trial_request;
pub mod web_map;

use std::borrow::Cow;

pub use self::{
    presentation::Addressing,
    redirect::Redirect,
    reply_headers::make_private,
    request::{Authorization, Carrier, UpstreamRequest},
    request_headers::take_headers,
    route_call::RouteCall,
    sender::Sender,
    trial_request::TrialRequest,
};
use self::{presentation::Client, request_edits::RequestEdits};
use crate::{
    gateway::Call,
    http::{Problem, Response, reply_memory::ReplyMemory},
};

/// Sends the call with the current token, and again if that is rejected. Returns the reply for the client.
pub async fn send(
    call: &mut Call<'_>,
    route_call: RouteCall<'_>,
    query: Cow<'_, str>,
    addressing: Addressing<'_>,
    memory: &mut ReplyMemory<'_>,
) -> Result<Response, Problem> {
    let client = Client::of(call, addressing);
    let mut request = UpstreamRequest::on_route(call, route_call, query);
    if !request.is_read {
        memory.expect_reply_to_write().await?;
    }
    let edits = RequestEdits::for_call(route_call);
    let edits = edits.as_ref().map(|edits| edits as _);
    let reply = exchange::run(route_call, &mut request, edits, call.now, &mut call.log).await?;
    presentation::present(reply, route_call, &request, &client, memory).await
}
