//! The ports beside the main one: probes and metrics on one, and the way from plain http to https on the other.

use std::{
    convert::Infallible,
    net::IpAddr,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use http::{Method, StatusCode, Uri};
use hyper::{server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use tokio::{net::TcpListener, time::timeout};

use super::{listener::accept, shared::Shared};
use crate::{
    frontend::well_known,
    http::{
        CallerId, Response,
        budget::Budget,
        problem::ErrorFormat,
        reply::{JsonFormat, own_reply, redirect},
    },
};

const MAX_CONNECTIONS: u64 = 512;
/// For the one request that a connection may make.
const TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone, Copy)]
pub enum SidePort {
    Monitoring,
    Redirect,
}

pub async fn serve(port: SidePort, listener: TcpListener, shared: Arc<Shared>) {
    let connections = Budget::new(MAX_CONNECTIONS);
    loop {
        let ((socket, peer), shared) = (accept(&listener).await, shared.clone());
        let peer = peer.ip().to_canonical();
        let Some(permit) = connections.try_reserve(CallerId::of_address(peer), 1) else { continue };
        tokio::spawn(async move {
            let service = service_fn(|request| {
                let (shared, head) = (&shared, request.into_parts().0);
                async move {
                    Ok::<_, Infallible>(match port {
                        SidePort::Monitoring => monitor(shared, head.uri.path()),
                        SidePort::Redirect => lead_to_https(shared, peer, &head.method, &head.uri).await,
                    })
                }
            });
            let connection = http1::Builder::new()
                .keep_alive(false)
                .max_buf_size(64 << 10)
                .serve_connection(TokioIo::new(socket), service);
            drop((timeout(TIMEOUT, connection).await, permit));
        });
    }
}

/// Neither probe asks the store or ArcGIS: all replicas share those, and would all fail together.
fn monitor(shared: &Shared, path: &str) -> Response {
    let text = |status, text: &str| own_reply(status, "text/plain; charset=utf-8", format!("{text}\n"));
    match path {
        "/readyz" if shared.is_draining.load(Relaxed) => text(StatusCode::SERVICE_UNAVAILABLE, "shutting down"),
        "/healthz" | "/readyz" => text(StatusCode::OK, "ok"),
        "/metrics" => {
            let (metrics, sessions) = (&shared.process.metrics, &shared.process.sessions);
            metrics.cached_sessions.set(sessions.cached() as i64);
            metrics.store_up.set(sessions.availability.fault().is_none().into());
            own_reply(StatusCode::OK, "application/openmetrics-text; version=1.0.0; charset=utf-8", metrics.render())
        }
        _ => text(StatusCode::NOT_FOUND, "try /healthz, /readyz or /metrics"),
    }
}

/// The host comes from the settings alone, so that nobody can be sent elsewhere.
async fn lead_to_https(shared: &Shared, peer: IpAddr, method: &Method, uri: &Uri) -> Response {
    let config = shared.gateway.load().config.clone();
    if well_known::covers(&config, uri.path()) {
        let served = well_known::serve(&config, CallerId::of_address(peer), method, uri.path()).await;
        return served.unwrap_or_else(|problem| problem.reply(ErrorFormat::Json(JsonFormat::Plain)));
    }
    let target = uri.path_and_query().map(|target| target.as_str()).filter(|target| target.starts_with('/'));
    let status = if method.is_safe() { StatusCode::MOVED_PERMANENTLY } else { StatusCode::PERMANENT_REDIRECT };
    let location = match target {
        None | Some("/") => format!("{}/", config.public_url),
        Some(target) => [config.public_url.origin(), target].concat(),
    };
    redirect(status, location)
}
