//! Carries a WebSocket's bytes, once upstream has agreed to it and for as long as the session lasts.

use std::sync::Arc;

use http::StatusCode;
use hyper_util::rt::TokioIo;

use crate::{
    clock,
    gateway::{Admission, Call, ProcessState},
    http::{CallerId, Kind, Problem, Response, headers},
    session::WATCH_EVERY,
};

/// Any reply but a 101 passes as it is.
pub fn open_tunnel(call: &mut Call, mut reply: Response, admission: Admission) -> Result<Response, Problem> {
    if reply.status() != StatusCode::SWITCHING_PROTOCOLS {
        return Ok(reply);
    }
    let worker = call.worker;
    let client =
        call.upgrade.take().ok_or(Problem::new(Kind::UpstreamBroken, "The server switched protocols unasked."))?;
    let mut share = worker.socket_budget.reserve(CallerId::of(&call.log));
    if !share.grow_to(1) {
        return Err(Problem::new(
            Kind::NoRoom,
            "Too many WebSockets are open for one person's share of limits.max_connections.",
        ));
    }
    let upstream = hyper::upgrade::on(&mut reply);
    headers::name_websocket(reply.headers_mut());
    let watched = until_ended(worker.process.clone(), admission);
    let (route, id) = (call.log.route.clone(), call.log.id().to_owned());
    tokio::spawn(async move {
        let _share = share;
        let Ok((client, upstream)) = tokio::try_join!(client, upstream) else { return };
        let (mut client, mut upstream) = (TokioIo::new(client), TokioIo::new(upstream));
        tokio::select! {
            carried = tokio::io::copy_bidirectional(&mut client, &mut upstream) => if let Err(cause) = carried {
                tracing::info!(route = route.as_deref(), id, %cause, "a WebSocket broke off");
            },
            () = watched => {}
        }
    });
    Ok(reply)
}

/// An open socket counts as use, so its holder is confirmed like anyone else. An outage ends nothing.
async fn until_ended(process: Arc<ProcessState>, admission: Admission) {
    let has_ended = |problem: Problem| matches!(problem.kind, Kind::SignedOut | Kind::NotAdmitted);
    while !admission.renew(&process, clock::now()).await.is_err_and(has_ended) {
        tokio::time::sleep(WATCH_EVERY).await;
    }
}
