//! `oauth2/authorize`: the sign-in page, and the redirect that ends it.

use std::time::{Duration, Instant};

use http::Method;

use crate::sim::accounts::{Code, new_secret};
use crate::sim::call::Call;
use crate::sim::constants::{CLIENT_ID, PASSWORD};
use crate::sim::reply::{HTML, HandlerResult, Reply};
use crate::sim::state::State;

const DEFAULT_REFRESH_LIFETIME: Duration = Duration::from_hours(14 * 24);

pub fn handle(state: &State, call: &Call) -> HandlerResult {
    let redirect_uri = call.param("redirect_uri").unwrap_or_default();
    let challenge = call.param("code_challenge");
    let require = |holds: bool, parameter: &str| match holds {
        true => Ok(()),
        false => Err(Reply::page(400, &format!("400: Invalid {parameter}"), "")),
    };
    require(call.param("client_id") == Some(CLIENT_ID), "client_id")?;
    let is_registered = state.accounts().redirects.contains(redirect_uri);
    require(is_registered, "redirect_uri")?;
    require(call.param("response_type") == Some("code"), "response_type")?;
    if challenge.is_some() || call.switches.require_pkce {
        let is_s256 = call.param("code_challenge_method") == Some("S256");
        let is_digest = challenge.is_some_and(|challenge| challenge.len() == 43);
        require(is_s256 && is_digest, "code_challenge")?;
    }

    if call.method != Method::POST {
        return Ok(sign_in_page(""));
    }
    if call.param("cancel").is_some() {
        let denial = "error=access_denied\
                      &error_description=The%20user%20has%20denied%20your%20request";
        return Ok(redirect_to_client(call, redirect_uri, denial));
    }
    let user = call.param("username").unwrap_or_default();
    let password = call.param("password").unwrap_or_default();
    if !state.accounts().log_in(user, password) {
        state.recorder.count(|counts| counts.failed_logins += 1);
        return Ok(sign_in_page("Invalid username or password."));
    }
    let asked = call.expiration().unwrap_or(DEFAULT_REFRESH_LIFETIME);
    let code = Code {
        user: user.to_owned(),
        redirect_uri: redirect_uri.to_owned(),
        challenge: challenge.map(str::to_owned),
        refresh_lifetime: asked,
        issued: Instant::now(),
    };
    let secret = new_secret("code", 96);
    state.accounts().codes.insert(secret.clone(), code);
    Ok(redirect_to_client(call, redirect_uri, &format!("code={secret}")))
}

fn redirect_to_client(call: &Call, redirect_uri: &str, outcome: &str) -> Reply {
    let separator = if redirect_uri.contains('?') { '&' } else { '?' };
    let mut location = format!("{redirect_uri}{separator}{outcome}");
    if let Some(state) = call.param("state") {
        location.push_str("&state=");
        location.extend(form_urlencoded::byte_serialize(state.as_bytes()));
    }
    Reply::redirect(&location)
}

fn sign_in_page(problem: &str) -> Reply {
    let page = include_str!("../page/signin.html").replace("{{password}}", PASSWORD).replace("{{problem}}", problem);
    Reply::new(HTML, page).header("cache-control", "no-store")
}
