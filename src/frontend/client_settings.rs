//! `POST /_auth/client.json`: what client.js is told about the site and the person. No cache keeps the reply to a POST.

use std::sync::Arc;

use http::{Method, StatusCode};
use serde_json::{Value, json};

use crate::{
    arcgis::hosts::PUBLIC_BASEMAP_HOSTS,
    config::{Access, Credential, Route},
    gateway::{Call, Query, client_tokens::PLACEHOLDER_TOKEN, identify},
    http::{Kind, Problem, Response, form, reply::json_reply},
    policy::{origin::Effect, path::CleanPath, routing::Destination},
    session::cookie::SessionCookie,
};

/// `tests/clients/client-settings.d.ts` describes the fields.
pub async fn serve(call: &mut Call<'_>, query: &str) -> Result<Response, Problem> {
    if call.method != Method::POST {
        return Err(Problem::wrong_method("POST"));
    }
    let (gateway, config) = (call.gateway, &call.gateway.config);
    call.log.operation = "client.json".into();
    let identified = identify(call, &Query::default(), Effect::Site).await;
    let is_signed_out = identified.as_ref().is_err_and(|problem| problem.kind == Kind::SignedOut);
    let has_cookie = !matches!(gateway.process.cookies.session(&call.headers), SessionCookie::Nothing);
    let entry = identified.ok().and_then(|caller| caller.session);
    let session = entry.and_then(|entry| gateway.process.authenticator.as_ref()?.describe(&entry));

    let page = form::get(query, "page").unwrap_or_default();
    let access_to_page = CleanPath::parse(&page).ok().filter(|_| !page.is_empty()).and_then(|path| {
        match gateway.router.destination(&path) {
            Destination::App(target) => Some(config.apps[target.index].access),
            _ => None,
        }
    });
    let may_see_upstreams = session.is_some() || config.apps.iter().any(|app| app.access == Access::Public);
    let describe = |route: &Route| {
        json!({
            "path": route.path,
            "upstreams": route.spellings().filter(|_| may_see_upstreams).map(|url| url.to_string()).collect::<Value>(),
            "exact": route.exact,
            "addsToken": !matches!(route.credential, Credential::None),
            "needsNoSignIn": route.access == Access::Public || route.visitors.is_some() && !has_cookie,
            "isPortal": route.is_portal,
        })
    };
    // Even the name of a department's service can tell too much.
    let is_listed = |route: &&Arc<Route>| session.is_some() || route.allow.is_none() || route.visitors.is_some();
    let has_portal_route = config.routes.iter().any(|route| route.is_portal);
    let unrouted_portal = config.portal.as_ref().filter(|_| may_see_upstreams && !has_portal_route);
    let has_visitors = config.routes.iter().any(|route| route.visitors.is_some());
    let settings = json!({
        "base": config.public_url.as_str(),
        "token": PLACEHOLDER_TOKEN,
        "hasSignIn": config.portal.is_some(),
        "session": session,
        "hasEnded": is_signed_out && (access_to_page == Some(Access::SignedIn) || has_cookie && has_visitors),
        "servesVisitors": access_to_page != Some(Access::SignedIn) && has_visitors,
        "routes": config.routes.iter().filter(is_listed).map(|route| describe(route)).collect::<Value>(),
        "knowsUpstreams": may_see_upstreams,
        "unroutedPortal": unrouted_portal.map(|portal| portal.url.as_str()),
        "legacyPaths": config.legacy.paths,
        "publicHosts": PUBLIC_BASEMAP_HOSTS,
    });
    Ok(json_reply(StatusCode::OK, &settings))
}
