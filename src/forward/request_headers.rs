//! Which headers are taken out of a request, and put into it, on its way up.

use std::{borrow::Cow, sync::LazyLock};

use http::{HeaderMap, HeaderValue, header};
use memchr::memmem::Finder;

use crate::{
    config::Route,
    gateway::{
        Call, REQUEST_ID,
        client_tokens::{bearer, is_arcgates},
    },
    http::{coding, headers},
    session::id::PERSONAL_KEY_PREFIX,
};

static KEY_FINDER: LazyLock<Finder> = LazyLock::new(|| Finder::new(PERSONAL_KEY_PREFIX));

/// Headers that a server behind a proxy believes, so that no client may set them.
fn is_set_by_proxies(name: &str) -> bool {
    matches!(
        name,
        "host"
            | "cookie"
            | "content-length"
            | "expect"
            | "forwarded"
            | "proxy"
            | "remote-user"
            | "x-remote-user"
            | "x-real-ip"
            | "x-client-ip"
            | "true-client-ip"
            | "x-request-id"
            | "x-http-method"
            | "x-http-method-override"
            | "x-method-override"
            | "x-rewrite-url"
            | "x-arr-clientcert"
    ) || name.starts_with("x-forwarded-")
        || name.starts_with("x-original-")
        || name.starts_with("x-auth-request-")
}

/// Takes the call's headers, less those that no upstream gets and those that `is_unwanted` names.
pub fn take_headers(call: &mut Call, host: HeaderValue, is_unwanted: impl Fn(&str) -> bool) -> HeaderMap {
    let mut headers = std::mem::take(&mut call.headers);
    let has_empty_body =
        call.buffered.is_none() && (headers.contains_key(header::CONTENT_LENGTH) || !call.method.is_safe());
    headers::strip(&mut headers, |name, value| {
        // CGI and its heirs read an underscore as a hyphen.
        let name: Cow<str> =
            if memchr::memchr(b'_', name.as_bytes()).is_some() { name.replace('_', "-").into() } else { name.into() };
        let holds_key = || match &*name {
            "authorization" | "x-esri-authorization" => is_arcgates(bearer(value)),
            "referer" => KEY_FINDER.find(value.as_bytes()).is_some(),
            _ => false,
        };
        is_unwanted(&name) || is_set_by_proxies(&name) || holds_key()
    });
    headers.insert(header::HOST, host);
    headers.insert(&REQUEST_ID, call.log.id.clone());
    if call.buffered.as_ref().is_some_and(|body| body.was_decoded) {
        headers.remove(header::CONTENT_ENCODING);
    }
    if has_empty_body {
        headers.insert(header::CONTENT_LENGTH, HeaderValue::from_static("0"));
    }
    if call.upgrade.is_some() {
        headers::name_websocket(&mut headers);
    }
    coding::offer_decodable(&mut headers);
    headers
}

pub fn route_headers(call: &mut Call, route: &Route, host: HeaderValue) -> HeaderMap {
    let passes_clients_token = route.passes_client_tokens();
    let mut headers = take_headers(call, host, |name| match name {
        // A client's token may be bound to its Referer.
        "authorization" | "x-esri-authorization" | "referer" if !passes_clients_token => true,
        "origin" => true,
        name => !route.headers.is_empty() && route.headers.contains_key(name),
    });
    for (name, value) in &route.headers {
        headers.insert(name, value.clone());
    }
    headers
}

/// For a request that arcgate makes of its own accord.
pub fn own_headers(route: &Route, host: HeaderValue) -> HeaderMap {
    let mut headers = route.headers.clone();
    headers.entry(header::HOST).or_insert(host);
    headers
}
