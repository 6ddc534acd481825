//! The tokens that clients send, and which of them arcgate takes out.

use http::{HeaderName, HeaderValue, header};

use crate::{config::Route, http::form::IsUnwanted, session::id::PERSONAL_KEY_PREFIX};

/// Given to apps that insist on holding a token. It opens nothing.
pub const PLACEHOLDER_TOKEN: &str = "arcgate-placeholder";

pub static ESRI_AUTHORIZATION: HeaderName = HeaderName::from_static("x-esri-authorization");
pub static TOKEN_HEADERS: [HeaderName; 2] = [HeaderName::from_static("x-esri-authorization"), header::AUTHORIZATION];

/// A personal key or the placeholder: neither ever goes upstream.
pub fn is_arcgates(token: &[u8]) -> bool {
    [PERSONAL_KEY_PREFIX, PLACEHOLDER_TOKEN].iter().any(|start| token.trim_ascii().starts_with(start.as_bytes()))
}

/// Which of a client's tokens a route takes out.
pub fn unwanted_tokens(route: &Route) -> IsUnwanted {
    if route.passes_client_tokens() && route.visitors.is_none() { is_arcgates } else { |_| true }
}

/// An authorization header without its scheme.
pub fn bearer(value: &HeaderValue) -> &[u8] {
    value.as_bytes().trim_ascii().rsplit(|&byte| byte == b' ').next().unwrap_or_default()
}
