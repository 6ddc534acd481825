//! arcgate's own errors.

use askama::Template;
use http::{HeaderValue, StatusCode, header};
use serde_json::json;

use super::{
    Response, headers,
    reply::{JsonFormat, page_reply},
};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    BadRequest,
    SignInFailed,
    SignedOut,
    NotAdmitted,
    OperationRefused,
    OriginRefused,
    TargetRefused,
    NotFound,
    WrongMethod,
    SlowRequest,
    BodyTooLarge,
    UrlTooLong,
    RateLimited {
        retry_after: u64,
    },
    UpstreamUnreachable,
    UpstreamBroken,
    OutcomeUnknown,
    TokenRejected,
    CredentialRefused,
    PortalUnavailable,
    StoreUnavailable,
    NoRoom,
    UpstreamSlow,
    /// A reload gave the request another way before it was sent.
    SettingsChanged,
    /// A fault of arcgate's own, or of the machine that it runs on.
    Internal,
}

impl Kind {
    /// The status, the `messageCode`, and a page's heading.
    fn describe(self) -> (StatusCode, &'static str, &'static str) {
        use StatusCode as S;
        match self {
            Self::BadRequest => (S::BAD_REQUEST, "ARCGATE_BAD_REQUEST", "This request cannot be read"),
            Self::SignInFailed => (S::BAD_REQUEST, "ARCGATE_SIGN_IN_FAILED", "Sign-in did not finish"),
            Self::SignedOut => (S::UNAUTHORIZED, "ARCGATE_SIGNED_OUT", "You are not signed in"),
            Self::NotAdmitted => (S::FORBIDDEN, "ARCGATE_NOT_ADMITTED", "No access"),
            Self::OperationRefused => (S::FORBIDDEN, "ARCGATE_OPERATION_REFUSED", "This operation is not allowed"),
            Self::OriginRefused => (S::FORBIDDEN, "ARCGATE_ORIGIN_REFUSED", "This request came from the wrong place"),
            Self::TargetRefused => (S::FORBIDDEN, "ARCGATE_TARGET_REFUSED", "This address is not served"),
            Self::NotFound => (S::NOT_FOUND, "ARCGATE_NOT_FOUND", "Nothing is here"),
            Self::WrongMethod => (S::METHOD_NOT_ALLOWED, "ARCGATE_WRONG_METHOD", "This method is not allowed"),
            Self::SlowRequest => (S::REQUEST_TIMEOUT, "ARCGATE_SLOW_REQUEST", "The request was too slow"),
            Self::BodyTooLarge => (S::PAYLOAD_TOO_LARGE, "ARCGATE_BODY_TOO_LARGE", "The upload is too large"),
            Self::UrlTooLong => (S::URI_TOO_LONG, "ARCGATE_URL_TOO_LONG", "The address is too long"),
            Self::RateLimited { .. } => (S::TOO_MANY_REQUESTS, "ARCGATE_RATE_LIMITED", "Too many requests"),
            Self::UpstreamUnreachable => {
                (S::BAD_GATEWAY, "ARCGATE_UPSTREAM_UNREACHABLE", "The server cannot be reached")
            }
            Self::UpstreamBroken => (S::BAD_GATEWAY, "ARCGATE_UPSTREAM_BROKEN", "The server's reply broke off"),
            Self::OutcomeUnknown => (S::BAD_GATEWAY, "ARCGATE_OUTCOME_UNKNOWN", "The outcome is unknown"),
            Self::TokenRejected => (S::BAD_GATEWAY, "ARCGATE_TOKEN_REJECTED", "ArcGIS does not accept the token"),
            Self::CredentialRefused => {
                (S::BAD_GATEWAY, "ARCGATE_CREDENTIAL_REFUSED", "ArcGIS refuses arcgate's credential")
            }
            Self::PortalUnavailable => {
                (S::SERVICE_UNAVAILABLE, "ARCGATE_PORTAL_UNAVAILABLE", "The portal is unavailable")
            }
            Self::StoreUnavailable => (S::SERVICE_UNAVAILABLE, "ARCGATE_STORE_UNAVAILABLE", "Sessions are unavailable"),
            Self::NoRoom => (S::SERVICE_UNAVAILABLE, "ARCGATE_NO_ROOM", "There is no room for this now"),
            Self::SettingsChanged => {
                (S::SERVICE_UNAVAILABLE, "ARCGATE_SETTINGS_CHANGED", "The settings have just changed")
            }
            // Its code is the one that programs have always got for such faults.
            Self::Internal => (S::SERVICE_UNAVAILABLE, "ARCGATE_NO_ROOM", "arcgate cannot do this just now"),
            Self::UpstreamSlow => (S::GATEWAY_TIMEOUT, "ARCGATE_UPSTREAM_SLOW", "The server is too slow"),
        }
    }

    /// Whether arcgate or a server behind it failed, and not the client.
    pub fn is_fault(self) -> bool {
        self.describe().0.is_server_error()
    }

    pub fn code(self) -> &'static str {
        self.describe().1
    }
}

#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Problem {
    pub kind: Kind,
    /// Fixed text: Esri's SDK repeats a request whose error message holds the letters "ssl", even
    /// inside a service's name. Whatever varies goes into `details`.
    pub message: &'static str,
    pub details: Vec<String>,
}

/// How the caller can read an error.
pub enum ErrorFormat<'a> {
    Json(JsonFormat<'a>),
    Page { sign_in: Option<&'a str>, request_id: &'a str },
}

#[derive(Template)]
#[template(path = "problem.html")]
struct ProblemPage<'a> {
    title: &'a str,
    problem: &'a Problem,
    sign_in: Option<&'a str>,
    request_id: &'a str,
}

/// Every 401 needs one. No browser opens a dialog for this kind.
pub const CHALLENGE: HeaderValue = HeaderValue::from_static("Bearer realm=\"arcgate\"");
const RETRY_AFTER_OUTAGE: u64 = 2;

impl Problem {
    /// Cold, so that the compiler moves every error path out of the way of the common one.
    #[cold]
    pub fn new(kind: Kind, message: &'static str) -> Self {
        Self { kind, message, details: Vec::new() }
    }

    pub fn detail(mut self, detail: impl Into<String>) -> Self {
        self.details.push(detail.into());
        self
    }

    pub fn signed_out() -> Self {
        Self::new(Kind::SignedOut, "Sign in required.")
    }

    pub fn not_found() -> Self {
        Self::new(Kind::NotFound, "There is no page or service at this address.")
    }

    /// `allowed` as the Allow header spells it.
    pub fn wrong_method(allowed: &'static str) -> Self {
        Self::new(Kind::WrongMethod, "This address takes only these methods:").detail(allowed)
    }

    pub fn reply(&self, format: ErrorFormat) -> Response {
        let (status, _, title) = self.kind.describe();
        let mut reply = match format {
            ErrorFormat::Json(format) => format.reply(status, &self.body()),
            ErrorFormat::Page { sign_in, request_id } => {
                page_reply(status, &ProblemPage { title, problem: self, sign_in, request_id })
            }
        };
        let headers = reply.headers_mut();
        match self.kind {
            Kind::SignedOut => headers.insert(header::WWW_AUTHENTICATE, CHALLENGE),
            Kind::WrongMethod => headers.insert(header::ALLOW, headers::value(self.details.join(", "))),
            Kind::RateLimited { retry_after } => headers.insert(header::RETRY_AFTER, retry_after.into()),
            _ if status == StatusCode::SERVICE_UNAVAILABLE => {
                headers.insert(header::RETRY_AFTER, RETRY_AFTER_OUTAGE.into())
            }
            _ => None,
        };
        reply
    }

    fn body(&self) -> serde_json::Value {
        let (status, code, _) = self.kind.describe();
        let (message, details) = (self.message, &self.details);
        match status.as_u16() {
            // The one form on which no Esri client opens a password dialog or hangs.
            401 | 403 => json!({
                "error": {"code": 403, "subcode": 1, "messageCode": code, "message": message, "details": details}
            }),
            status => json!({"error": {"code": status, "messageCode": code, "message": message, "details": details}}),
        }
    }
}
