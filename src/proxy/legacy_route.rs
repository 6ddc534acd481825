//! resource-proxy's URL form: `/proxy/proxy.ashx?https://host/path?query`.

use http::{StatusCode, header};
use serde_json::json;

use super::route::through_route;
use crate::{
    forward::Addressing,
    gateway::{Call, Pools},
    http::{Kind, Problem, Response, form, reply::json_reply},
    policy::{legacy::LegacyPath, legacy_call::LegacyCall, path::CleanPath, referer},
};

pub async fn through_legacy_path(
    call: &mut Call<'_>,
    pools: &Pools,
    legacy_path: LegacyPath<'_>,
    own_path: &CleanPath<'_>,
    query: &str,
) -> Result<Response, Problem> {
    let gateway = call.gateway;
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
    referer::check(&gateway.config.legacy, call.headers.get(header::REFERER))?;
    let legacy = LegacyCall::new(&gateway.router, &legacy_path, own_path, query)?;
    let path = legacy.path()?;
    let target = legacy.target(&gateway.router, &path).inspect_err(|_| call.log.service = legacy.loggable(&path))?;
    through_route(call, pools, target, legacy.query(), Addressing::Legacy(legacy_path.url)).await
}
