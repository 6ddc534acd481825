//! Carries a WebSocket's bytes, once upstream has agreed to it and for as long as the session lasts.

use std::sync::Arc;

use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;

use super::{admission::Admission, call::Call, process::ProcessState};
use crate::{
    clock,
    http::{Kind, Problem, Response, headers},
    session::WATCH_EVERY,
};

/// `reply` is upstream's 101.
pub fn open_tunnel(
    call: &mut Call,
    mut reply: Response,
    upstream: OnUpgrade,
    admission: Admission,
) -> Result<Response, Problem> {
    let process = &call.gateway.process;
    let client =
        call.upgrade.take().ok_or(Problem::new(Kind::UpstreamBroken, "The server switched protocols unasked."))?;
    let share = process.websockets.try_reserve(admission.caller.id, 1).ok_or_else(|| {
        Problem::new(Kind::NoRoom, "Too many WebSockets are open for one person's share of limits.max_connections.")
    })?;
    headers::name_websocket(reply.headers_mut());
    let watched = until_ended(process.clone(), admission);
    let (route, id) = (call.log.route.clone(), call.log.id().to_owned());
    tokio::spawn(async move {
        let _share = share;
        let Ok((client, upstream)) = tokio::try_join!(client, upstream) else { return };
        let (mut client, mut upstream) = (TokioIo::new(client), TokioIo::new(upstream));
        tokio::select! {
            carried = tokio::io::copy_bidirectional(&mut client, &mut upstream) => if let Err(cause) = carried {
                tracing::info!(route = route.as_deref(), id, %cause, "a WebSocket broke off");
            },
            refusal = watched => tracing::info!(route = route.as_deref(), id, cause = refusal.message, "a WebSocket was closed"),
        }
    });
    Ok(reply)
}

/// An open socket counts as use, so its holder is confirmed like anyone else. An outage ends nothing.
async fn until_ended(process: Arc<ProcessState>, admission: Admission) -> Problem {
    let by_session = async {
        loop {
            match admission.renew(&process, clock::now()).await {
                Err(refusal) if !refusal.kind.is_fault() => {
                    return refusal;
                }
                _ => tokio::time::sleep(WATCH_EVERY).await,
            }
        }
    };
    // The settings are watched separately, because the session's store or portal may take long to answer.
    let by_settings = async {
        loop {
            let reloaded = process.reloaded.notified();
            match admission.may_begin(&process) {
                Ok(()) => reloaded.await,
                Err(refusal) => return refusal,
            }
        }
    };
    tokio::select! {
        refusal = by_session => refusal,
        refusal = by_settings => refusal,
    }
}
