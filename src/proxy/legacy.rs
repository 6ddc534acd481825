//! resource-proxy's URL form: `/proxy/proxy.ashx?https://host/path?query`.

use http::{StatusCode, header};
use serde_json::json;

use super::route::through_route;
use crate::{
    forward::response::Addressing,
    gateway::Call,
    http::{Kind, Problem, Response, form, headers, reply::json_reply},
    policy::{
        legacy::LegacyPath,
        path::{CleanPath, before_parameters},
        referer,
        url_map::{says_https, split_url},
    },
};

pub async fn through_legacy_path(
    call: &mut Call<'_>,
    legacy_path: LegacyPath<'_>,
    own_path: &CleanPath<'_>,
    query: &str,
) -> Result<Response, Problem> {
    let worker = call.worker;
    own_path.check_dots(|_| Some(legacy_path.covered))?;
    if query.is_empty() {
        return Err(Problem::new(Kind::BadRequest, "This proxy needs a target URL after the question mark."));
    }
    if form::pairs(query).next().is_some_and(|first| first.is_named("ping")) {
        let version = concat!("arcgate ", env!("CARGO_PKG_VERSION"));
        return Ok(json_reply(
            StatusCode::OK,
            &json!({"Proxy Version": version, "Configuration File": "OK", "Log File": "OK"}),
        ));
    }
    if !referer::is_allowed(&worker.config.legacy.allowed_referers, headers::text(&call.headers, header::REFERER)) {
        return Err(Problem::new(
            Kind::OriginRefused,
            "Access is denied: the Referer is missing, or not in legacy.allowed_referers.",
        ));
    }
    let no_route = || Problem::new(Kind::TargetRefused, "No route of this proxy covers the target URL.");
    let url = worker.router.legacy_paths.target_url(&own_path.raw_after(legacy_path.covered), query);
    let url = url.ok_or_else(no_route)?;
    let (authority, path, query) = split_url(&url).ok_or_else(no_route)?;
    let path = CleanPath::resolve(path)?;
    let found = worker.router.checked_target_of(says_https(&url), authority, &path).transpose();
    let target = found.unwrap_or_else(|| {
        Err(no_route().detail(format!(
            "No upstream or alias is a prefix of {}; a route with exact = true covers nothing below it.",
            loggable(authority, &path)
        )))
    });
    let target = target.inspect_err(|_| call.log.service = loggable(authority, &path))?;
    through_route(call, target, query.unwrap_or_default(), Addressing::Legacy(legacy_path.url)).await
}

/// Without parameters, however they were glued on, and without a login.
fn loggable(authority: &str, path: &CleanPath) -> String {
    let host = before_parameters(authority);
    match authority.rsplit_once('@') {
        Some(_) if host.len() < authority.len() => String::new(),
        None if host.len() < authority.len() => host.into(),
        login => [login.map_or(host, |(_, host)| host), before_parameters(path.normalized())].concat(),
    }
}
