//! `/_auth/client.js`: the script, and what it is told about the site and the person.

use http::{HeaderValue, Method, StatusCode};
use serde_json::{Value, json};

use crate::{
    arcgis::hosts::PUBLIC_BASEMAP_HOSTS,
    config::{Access, Config, Credential, Route},
    gateway::{Call, Query, client_tokens::PLACEHOLDER_TOKEN, identify},
    http::{
        Problem, Response,
        reply::{JAVASCRIPT, own_reply},
    },
    policy::origin::{Effect, Initiator},
};

const PARTS: [&str; 5] = [
    include_str!("../pages/client/addresses.js"),
    include_str!("../pages/client/session.js"),
    include_str!("../pages/client/identity.js"),
    include_str!("../pages/client/elements.js"),
    include_str!("../pages/client/requests.js"),
];

pub async fn serve(call: &mut Call<'_>) -> Result<Response, Problem> {
    if !matches!(call.method, Method::GET | Method::HEAD) {
        return Err(Problem::wrong_method("GET, HEAD"));
    }
    let (config, authenticator) = (&call.gateway.config, &call.gateway.process.authenticator);
    call.log.operation = "client.js".into();
    // Any page may load the script. One that may not use the cookie gets what a stranger gets.
    let entry = identify(call, &Query::default(), Effect::Site).await.ok().and_then(|caller| caller.session);
    let session = entry.zip(authenticator.as_ref()).and_then(|(entry, authenticator)| authenticator.describe(&entry));
    let is_public = config.frontend.as_ref().is_some_and(|frontend| frontend.access == Access::Public);
    let settings = settings(config, session.as_ref(), session.is_some() || is_public);

    // A page may hold the script twice, such as once by arcgate's hand and once by a loader's.
    let code = PARTS.concat();
    let script =
        format!("window.arcgate?.register || (() => {{\n\"use strict\";\nconst ARCGATE = {settings};\n{code}}})();\n");
    let mut reply = own_reply(StatusCode::OK, JAVASCRIPT, script);
    if session.is_some() && call.fetch.initiator != Initiator::Allowed {
        // The request does not show whose page made it, so the browser must decide.
        reply.headers_mut().insert("cross-origin-resource-policy", HeaderValue::from_static("same-origin"));
    }
    Ok(reply)
}

/// `tests/clients/client-settings.d.ts` describes these fields.
fn settings(config: &Config, session: Option<&Value>, may_see_upstreams: bool) -> Value {
    let describe = |route: &Route| {
        json!({
            "path": route.path,
            "upstreams": route.spellings().filter(|_| may_see_upstreams).map(|url| url.to_string()).collect::<Value>(),
            "exact": route.exact,
            "addsToken": !matches!(route.credential, Credential::None),
            "needsNoSignIn": route.access == Access::Public,
            "isPortal": route.is_portal,
        })
    };
    let has_portal_route = config.routes.iter().any(|route| route.is_portal);
    let unrouted_portal = config.portal.as_ref().filter(|_| may_see_upstreams && !has_portal_route);
    json!({
        "base": config.public_url.as_str(),
        "token": PLACEHOLDER_TOKEN,
        "hasSignIn": config.portal.is_some(),
        "session": session,
        "routes": config.routes.iter().map(|route| describe(route)).collect::<Value>(),
        "knowsUpstreams": may_see_upstreams,
        "unroutedPortal": unrouted_portal.map(|portal| portal.url.as_str()),
        "legacyPaths": config.legacy.paths,
        "publicHosts": PUBLIC_BASEMAP_HOSTS,
    })
}
