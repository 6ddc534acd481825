//! Lets pages on the origins in `cors.origins` read arcgate's replies.

use http::{HeaderValue, StatusCode, header};

use crate::{
    gateway::Call,
    http::{Body, Problem, Response, reply::own_reply},
    policy::origin,
};

/// A preflight carries no cookie, so it is answered before anyone asks for one.
pub fn preflight(call: &Call) -> Option<Result<Response, Problem>> {
    let method = call.headers.get(header::ACCESS_CONTROL_REQUEST_METHOD)?;
    if call.cors_origin.is_none() {
        return Some(Err(origin::foreign()));
    }
    let mut reply = own_reply(StatusCode::NO_CONTENT, "text/plain", Body::default());
    let headers = reply.headers_mut();
    headers.insert(header::ACCESS_CONTROL_ALLOW_METHODS, method.clone());
    headers.insert(header::ACCESS_CONTROL_MAX_AGE, HeaderValue::from_static("600"));
    for names in call.headers.get_all(header::ACCESS_CONTROL_REQUEST_HEADERS) {
        headers.append(header::ACCESS_CONTROL_ALLOW_HEADERS, names.clone());
    }
    Some(Ok(reply))
}

pub fn allow(call: &mut Call, reply: &mut Response) {
    let headers = reply.headers_mut();
    if !call.gateway.config.cors_origins.is_empty() {
        headers.append(header::VARY, HeaderValue::from_static("Origin"));
    }
    if let Some(origin) = call.cors_origin.take() {
        let exposed = "Content-Disposition, Content-Range, ETag, Retry-After, X-Request-Id";
        headers.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin);
        headers.insert(header::ACCESS_CONTROL_ALLOW_CREDENTIALS, HeaderValue::from_static("true"));
        headers.insert(header::ACCESS_CONTROL_EXPOSE_HEADERS, HeaderValue::from_static(exposed));
    }
}
