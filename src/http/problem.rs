//! arcgate's own errors.

use askama::Template;
use http::{HeaderValue, StatusCode, header};
use serde_json::json;

use super::{
    Response, headers,
    reply::{JsonFormat, page_reply},
};
use crate::errors::Kind;

#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Problem {
    pub kind: Kind,
    /// Fixed text: Esri's SDK repeats a request whose error message holds the letters "ssl", even
    /// inside a service's name. Whatever varies goes into `details`.
    pub message: &'static str,
    pub details: Vec<String>,
    /// In seconds.
    retry_after: Option<u32>,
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
const RETRY_AFTER_OUTAGE: u32 = 2;

impl Problem {
    /// Cold, so that the compiler moves every error path out of the way of the common one.
    #[cold]
    pub fn new(kind: Kind, message: &'static str) -> Self {
        Self { kind, message, details: Vec::new(), retry_after: None }
    }

    pub fn retry_after(self, seconds: u64) -> Self {
        Self { retry_after: Some(seconds.try_into().unwrap_or(u32::MAX)), ..self }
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
        let (status, title) = (self.kind.status(), self.kind.title());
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
            _ => None,
        };
        let after_outage = (status == StatusCode::SERVICE_UNAVAILABLE).then_some(RETRY_AFTER_OUTAGE);
        if let Some(seconds) = self.retry_after.or(after_outage) {
            headers.insert(header::RETRY_AFTER, seconds.into());
        }
        reply
    }

    fn body(&self) -> serde_json::Value {
        let (status, code) = (self.kind.status(), self.kind.code());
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
