//! Dispatch: sends each request to a route, to an app or to the `/_auth` endpoints.

mod cors;
mod errors;
mod legacy_route;
mod options;
mod own_answers;
mod route;

use std::net::IpAddr;

use http::{Method, Request};
use hyper::body::{Body as _, Incoming};

pub use self::errors::log_unreadable;
use self::{options::METHODS, route::through_route};
use crate::{
    forward::Addressing,
    frontend::{self, well_known},
    gateway::{Call, Worker},
    http::{CallerId, Kind, Problem, Response, spool::too_large},
    policy::{
        origin::Effect,
        path::CleanPath,
        routing::{AppTarget, Destination},
    },
    signin::AuthRequest,
    status,
};

/// Leaves room for a token within the 64 KiB that a URL can have.
const MAX_URL_LEN: usize = 60 << 10;

/// Not an `async fn`, which would hold the request twice. hyper copies this future for each request.
pub fn handle(worker: &Worker, request: Request<Incoming>, peer: IpAddr) -> impl Future<Output = Response> {
    let uri = request.uri().clone();
    let mut call = Call::new(&worker.gateway, request, peer, || worker.next_request_id());
    async move {
        let mut reply = match dispatch(&mut call, worker, uri.path(), uri.query().unwrap_or_default()).await {
            Ok(reply) => reply,
            Err(problem) => errors::reply(problem, &mut call),
        };
        cors::allow(&mut call, &mut reply);
        call.finish(reply)
    }
}

async fn dispatch(call: &mut Call<'_>, worker: &Worker, path: &str, query: &str) -> Result<Response, Problem> {
    let (gateway, pools) = (call.gateway, &worker.pools);
    if matches!(call.method, Method::CONNECT | Method::TRACE) {
        return Err(Problem::wrong_method(METHODS));
    }
    if path.len() + query.len() > MAX_URL_LEN {
        return Err(Problem::new(Kind::UrlTooLong, "The URL is longer than 60 KiB. Send the parameters by POST."));
    }
    call.check_framing()?;
    if call.body.as_ref().is_some_and(|body| body.size_hint().lower() > gateway.config.limits.max_body) {
        return Err(too_large(gateway.config.limits.max_body));
    }
    if call.method == Method::OPTIONS
        && let Some(answer) = options::answer(call, path)
    {
        return answer;
    }
    if well_known::covers(&gateway.config, path) {
        call.log_path(path);
        return Box::pin(well_known::serve(&gateway.config, CallerId::of_address(call.address), &call.method, path))
            .await;
    }
    let (path, parameters) = CleanPath::resolve_with_session_id(path)?;
    // The rarer ways are boxed, so that the common one's future stays small.
    if let Some(legacy_path) = gateway.router.legacy_path(&path, query) {
        return Box::pin(legacy_route::through_legacy_path(call, pools, legacy_path, &path, query)).await;
    }
    gateway.router.check_dots(&path)?;
    match gateway.router.destination(&path) {
        Destination::App(target) => {
            let rest = if parameters.is_empty() { target.rest } else { [&target.rest, parameters].concat().into() };
            Box::pin(frontend::serve(call, worker, AppTarget { rest, ..target }, query)).await
        }
        Destination::Nothing(path) => Box::pin(frontend::front_page::serve(call, &path)).await,
        _ if !parameters.is_empty() => {
            Err(Problem::new(Kind::BadRequest, "Only an app and a legacy path take ;jsessionid."))
        }
        Destination::Route(target) => through_route(call, pools, target, query, Addressing::Public).await,
        Destination::Auth(endpoint) => {
            let memory = gateway.reply_memory(CallerId::of_address(call.address));
            Box::pin(async { memory.charge(at_auth(call, endpoint, query).await?).await }).await
        }
    }
}

async fn at_auth(call: &mut Call<'_>, endpoint: &str, query: &str) -> Result<Response, Problem> {
    let gateway = call.gateway;
    call.log.route = Some("_auth".into());
    match endpoint {
        "/client.js" => return frontend::client_script::serve(call),
        "/client.json" => return frontend::client_settings::serve(call, query).await,
        _ => {}
    }
    let no_portal = || Problem::new(Kind::NotFound, "Nobody signs in here: the settings have no [portal].");
    let authenticator = gateway.process.authenticator.as_ref().ok_or_else(no_portal)?;
    call.is_auth_step = matches!(endpoint, "/login" | "/callback");
    call.fetch.check(Effect::Site, false)?;
    let form = &call.small_form().await?;
    if endpoint == "/status" {
        return status::serve(call, authenticator, form).await;
    }
    let personal_key =
        call.personal_key(&call.site_query(query)).flatten().filter(|_| gateway.config.personal_keys.enabled);
    let Call { method, headers, fetch, log, .. } = call;
    authenticator.serve(AuthRequest { endpoint, method, query, form, headers, fetch: *fetch, personal_key }, log).await
}
