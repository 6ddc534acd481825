//! The requests on a route that arcgate answers itself, so that apps find a token service and a portal here.

use http::StatusCode;
use serde_json::json;

use crate::{
    arcgis::operation::{Class, Operation},
    clock::{self, MINUTE, Millis},
    config::Credential,
    gateway::{Call, Query, caller_on, check_caller, client_tokens::PLACEHOLDER_TOKEN},
    http::{
        Problem, Response, form,
        reply::{own_reply, redirect},
    },
    policy::{origin::Effect, routing::Target},
};

/// Long, because a legacy app cannot ask again; short of the 24 days at which browsers' timers overflow.
const PLACEHOLDER_LIFETIME: Millis = 14 * 24 * 60 * MINUTE;

pub enum OwnAnswer {
    /// A token that opens nothing, in place of a login.
    Placeholder,
    /// Clients ask this before they show a key or a cookie.
    PortalInfo,
    /// Clients also probe whether a portal's address is a server's. A redirect would lead them past arcgate.
    NoServer,
    /// One of the portal's pages, which stay at the portal.
    PortalPage,
}

impl OwnAnswer {
    /// None for a request that goes upstream.
    pub fn of(target: &Target, operation: &Operation) -> Option<Self> {
        if !target.route.is_portal {
            let is_login = operation.class == Class::Credential
                && operation.service.clone().all(|at| target.segments[at] == "sharing")
                && matches!(target.segments[..], [.., "tokens"] | [.., "tokens", "generatetoken" | "gettoken"]);
            return (is_login && !matches!(target.route.credential, Credential::None)).then_some(Self::Placeholder);
        }
        match target.segments[target.base..] {
            ["sharing", "generatetoken"] | ["sharing", "rest", "generatetoken"] | [.., "tokens", "generatetoken"] => {
                Some(Self::Placeholder)
            }
            ["sharing", "info"] | ["sharing", "rest", "info"] => Some(Self::PortalInfo),
            ["sharing" | "usrsvcs", ..] => None,
            ["info"] | ["rest", ..] => Some(Self::NoServer),
            _ => Some(Self::PortalPage),
        }
    }

    pub async fn reply(self, call: &mut Call<'_>, target: &Target<'_>, query: &Query<'_>) -> Result<Response, Problem> {
        match self {
            Self::Placeholder => placeholder(call, target, query).await,
            Self::PortalInfo => {
                let own = call.gateway.config.public_url.join(target.route.path.as_deref().unwrap_or_default());
                let token_url = format!("{own}/sharing/rest/generateToken");
                let tokens = json!({"tokenServicesUrl": token_url, "isTokenBasedSecurity": true});
                let info = json!({"owningSystemUrl": own.as_str(), "authInfo": tokens});
                Ok(call.json_format().reply(StatusCode::OK, &info))
            }
            Self::NoServer => Err(Problem::not_found()),
            Self::PortalPage => {
                let page =
                    format!("{}{}", target.route.server_url.as_ref().unwrap_or(&target.route.upstream), target.rest);
                Ok(redirect(StatusCode::FOUND, form::with_query(&page, &query.text)))
            }
        }
    }
}

async fn placeholder(call: &mut Call<'_>, target: &Target<'_>, query: &Query<'_>) -> Result<Response, Problem> {
    let (route, caller) = (target.route, caller_on(call, target.route, query, Effect::Read).await?);
    check_caller(&call.gateway.config, &caller, route.access, route.allow.as_ref())?;
    let posted = call.small_form().await?;
    let field = |name| form::get(&posted, name).or_else(|| form::get(&query.text, name));
    // A server's older way to ask, which is answered with the bare token.
    if field("f").is_none() && field("request").is_some_and(|request| request.eq_ignore_ascii_case("gettoken")) {
        return Ok(own_reply(StatusCode::OK, "text/plain; charset=utf-8", PLACEHOLDER_TOKEN.to_owned()));
    }
    let token = json!({"token": PLACEHOLDER_TOKEN, "expires": clock::now() + PLACEHOLDER_LIFETIME, "ssl": false});
    Ok(call.json_format().reply(StatusCode::OK, &token))
}
