//! The way of a request on a route.

use super::own_answers::OwnAnswer;
use crate::{
    forward::{self, Addressing, RouteCall},
    gateway::{Call, Pools, admit, deliver, receive_body},
    http::{Problem, Response},
    policy::{access, routing::Target},
};

pub async fn through_route(
    call: &mut Call<'_>,
    pools: &Pools,
    target: Target<'_>,
    query: &str,
    addressing: Addressing<'_>,
) -> Result<Response, Problem> {
    let (operation, query) = call.enter_route(&target, query)?;
    if let Some(answer) = OwnAnswer::of(&target, &operation) {
        return Box::pin(answer.reply(call, &target, &query)).await;
    }

    // Who is it, and may they?
    let (admission, target, operation) = admit(call, (target, operation), &query).await?;
    access::permit(&target, &operation)?;
    let (gateway, caller) = (call.gateway, admission.caller.id);
    if let Some(limit) = &gateway.routes[target.index].rate_limit {
        limit.check(caller)?;
    }
    receive_body(call, &admission).await?;

    // Send it with the current token, and again if that is rejected. Then stream the reply back.
    let mut memory = gateway.reply_memory(caller);
    let route_call = RouteCall { gateway, pools, admission: &admission, target: &target, operation: &operation };
    let reply = forward::send(call, route_call, query.text, addressing, &mut memory).await?;
    deliver(call, reply, admission, memory).await
}
