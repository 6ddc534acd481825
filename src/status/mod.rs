//! `/_auth/status`, the page that tells an administrator why a map is empty.

mod chart;
mod facts;
mod people;
mod route_views;

use std::sync::Arc;

use askama::Template;
use futures_util::future::try_join_all;
use http::{Method, StatusCode};

use self::{facts::Fact, people::People, route_views::RouteView};
use crate::{
    clock,
    gateway::Call,
    http::{
        Kind, Problem, Response, form,
        reply::{page_reply, redirect},
    },
    signin::Authenticator,
};

#[derive(Template)]
#[template(path = "status.html")]
struct StatusPage<'a> {
    base: &'a str,
    now: String,
    facts: Vec<Fact>,
    routes: Vec<RouteView>,
    /// None if the store cannot say.
    people: Option<People>,
}

/// Takes the cookie only, so that a personal key cannot end anyone's sessions.
pub async fn serve(call: &mut Call<'_>, authenticator: &Arc<Authenticator>, form: &str) -> Result<Response, Problem> {
    let gateway = call.gateway;
    call.log.operation = "status".into();
    let identified =
        async { authenticator.identify(authenticator.cookie_key(&call.headers)?, call.now, &mut call.log).await };
    let entry = identified.await.map_err(|problem| match problem.kind {
        // With a detail this stays a 401, in a browser too.
        Kind::SignedOut => problem.detail("This page is for arcgate's administrators."),
        _ => problem,
    })?;
    let person = entry.record().sign_in.as_ref().map(|sign_in| sign_in.person.clone());
    let Some(admin) = person.filter(|person| authenticator.is_admin(person)) else {
        return Err(Problem::new(Kind::NotAdmitted, "This page is only for the people in admin.allow."));
    };
    let base = gateway.config.public_url.as_str();
    match call.method {
        Method::GET | Method::HEAD => {
            let people = People::of(&gateway.process.sessions).await;
            let (facts, routes) = (facts::all(gateway), route_views::all(gateway));
            Ok(page_reply(
                StatusCode::OK,
                &StatusPage { base, now: clock::minute(clock::now()), facts, routes, people },
            ))
        }
        Method::POST => {
            let user = form::get(form, "user").ok_or(Problem::new(Kind::BadRequest, "The field user is missing."))?;
            let sessions = gateway.process.sessions.list(Some(user.trim())).await?.live;
            let user = sessions.first().map(|(_, sign_in, _)| sign_in.person.username.clone());
            let ends = sessions.into_iter().map(|(key, sign_in, _)| authenticator.end(key, sign_in.refresh_token));
            let ended = try_join_all(ends).await?.len();
            tracing::info!(
                by = &*admin.username,
                user = user.as_deref(),
                ended,
                "an administrator ended a person's sessions and keys"
            );
            Ok(redirect(StatusCode::SEE_OTHER, format!("{base}/_auth/status#people")))
        }
        _ => Err(Problem::wrong_method("GET, HEAD, POST")),
    }
}
