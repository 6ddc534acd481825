//! What stands at `/` when no app does: the apps that this person or visitor may open.

use askama::Template;
use http::StatusCode;

use crate::{
    config::App,
    gateway::{Call, Query, check_caller, identify_or_visitor},
    http::{
        Problem, Response,
        reply::{page_reply, redirect},
    },
};

#[derive(Template)]
#[template(path = "front.html")]
struct FrontPage<'a> {
    base: &'a str,
    apps: Vec<&'a App>,
    /// None for a visitor.
    name: Option<String>,
    has_sign_in: bool,
}

/// `path` lies below `public_url`, and nothing else stands there.
pub async fn serve(call: &mut Call<'_>, path: &str) -> Result<Response, Problem> {
    let config = &call.gateway.config;
    let base = config.public_url.as_str();
    if !matches!(path, "" | "/") || !call.method.is_safe() || config.apps.is_empty() && config.portal.is_none() {
        return Err(Problem::not_found());
    }
    if config.apps.is_empty() {
        return Ok(redirect(StatusCode::FOUND, format!("{base}/_auth/")));
    }
    call.log_path(&[config.public_url.path(), path].concat());
    call.log.route = Some("frontend".into());
    let caller = identify_or_visitor(call, &Query::default()).await;
    let may_open = |app: &&App| check_caller(config, &caller, app.access, app.allow.as_ref()).is_ok();
    let mut apps: Vec<_> =
        config.apps.iter().map(|app| &**app).filter(|app| !app.path.is_empty()).filter(may_open).collect();
    apps.sort_by_cached_key(|app| app.title.to_lowercase());
    let name = caller.with_person(|person| match person.full_name.is_empty() {
        true => person.username.to_string(),
        false => person.full_name.clone(),
    });
    Ok(page_reply(StatusCode::OK, &FrontPage { base, apps, name, has_sign_in: config.portal.is_some() }))
}
