//! The replies that arcgate writes itself.

use askama::Template;
use http::{HeaderValue, StatusCode, header};

use super::{Body, Response, headers};

pub fn own_reply(status: StatusCode, content_type: &'static str, body: impl Into<Body>) -> Response {
    let mut reply = Response::new(body.into());
    *reply.status_mut() = status;
    let fixed = [
        (header::CONTENT_TYPE, content_type),
        (header::CACHE_CONTROL, "no-store"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ];
    reply.headers_mut().extend(fixed.map(|(name, value)| (name, HeaderValue::from_static(value))));
    reply
}

pub fn json_reply(status: StatusCode, body: &serde_json::Value) -> Response {
    own_reply(status, "application/json; charset=utf-8", body.to_string())
}

pub const JAVASCRIPT: &str = "application/javascript; charset=utf-8";

/// Lets the page around a frame read it, and runs nothing in it.
pub const READABLE_SANDBOX: HeaderValue = HeaderValue::from_static("sandbox allow-same-origin");

/// How a caller can take JSON.
#[derive(Clone, Copy)]
pub enum JsonFormat<'a> {
    Plain,
    /// With a callback name that was checked.
    Jsonp(&'a str),
    /// Inside a page, for an upload through a frame.
    Textarea,
}

impl JsonFormat<'_> {
    pub fn reply(self, status: StatusCode, body: &serde_json::Value) -> Response {
        match self {
            Self::Plain => json_reply(status, body),
            // A script tag sees no status, and runs nothing but a 200.
            Self::Jsonp(callback) => own_reply(StatusCode::OK, JAVASCRIPT, format!("{callback}({body});")),
            Self::Textarea => {
                let json = body.to_string().replace('&', "\\u0026").replace('<', "\\u003c");
                let page = format!("<html><head></head><body><textarea>{json}</textarea></body></html>");
                let mut reply = own_reply(status, "text/html; charset=utf-8", page);
                reply.headers_mut().insert(header::CONTENT_SECURITY_POLICY, READABLE_SANDBOX);
                reply
            }
        }
    }
}

pub const PAGE_POLICY: &str =
    "default-src 'none'; style-src 'unsafe-inline'; img-src data:; base-uri 'none'; frame-ancestors 'none'";

pub fn page_reply(status: StatusCode, page: &impl Template) -> Response {
    // The templates only print text, which cannot fail.
    let mut reply = own_reply(status, "text/html; charset=utf-8", page.render().unwrap_or_default());
    reply.headers_mut().insert(header::CONTENT_SECURITY_POLICY, HeaderValue::from_static(PAGE_POLICY));
    reply
}

pub fn redirect(status: StatusCode, location: String) -> Response {
    let mut reply = own_reply(status, "text/plain", Body::default());
    reply.headers_mut().insert(header::LOCATION, headers::value(location));
    reply
}
