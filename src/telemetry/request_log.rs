//! What is known of one request, for the log, the metrics and the status page.

use std::{
    net::IpAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use http::{HeaderValue, Method, StatusCode};

use crate::{
    clock::{self, Millis},
    errors::Kind,
};

/// Never holds the request's query or a secret.
#[derive(Clone)]
pub struct RequestLog {
    pub id: HeaderValue,
    pub client: IpAddr,
    pub method: Method,
    pub began: Instant,
    pub began_at: Millis,
    pub user: Option<Arc<str>>,
    /// The personal key's name, if one was used.
    pub key: Option<Arc<str>>,
    pub route: Option<Arc<str>>,
    /// Only of a request to the frontend, or to nowhere.
    pub path: String,
    pub service: String,
    pub operation: String,
    pub class: &'static str,
    pub sends: u8,
    pub replays: u8,
    /// Time spent waiting for upstream's replies.
    pub upstream: Duration,
    /// Time until the reply's head, if its body went on after that.
    pub until_head: Option<Duration>,
    /// None if the request ended before its reply began.
    pub status: Option<StatusCode>,
    /// arcgate's own error.
    pub error: Option<Kind>,
    /// The code of an error inside ArcGIS's reply, or 0 for one without a code.
    pub arcgis_error: Option<u16>,
    pub cut_off: Option<CutOff>,
    pub explanation: Option<Box<Explanation>>,
}

/// Who ended a reply before its last byte.
#[derive(Clone, Copy, PartialEq)]
pub enum CutOff {
    Client,
    Upstream,
    Shutdown,
}

/// Why a request failed.
#[derive(Clone, Default)]
pub struct Explanation {
    pub message: String,
    /// The cause first, then any remedies.
    pub details: Vec<String>,
}

impl RequestLog {
    pub fn new(id: HeaderValue, client: IpAddr, method: Method) -> Self {
        Self {
            id,
            client,
            method,
            began: Instant::now(),
            began_at: clock::now(),
            user: None,
            key: None,
            route: None,
            path: String::new(),
            service: String::new(),
            operation: String::new(),
            class: "",
            sends: 0,
            replays: 0,
            upstream: Duration::ZERO,
            until_head: None,
            status: None,
            error: None,
            arcgis_error: None,
            cut_off: None,
            explanation: None,
        }
    }

    pub fn id(&self) -> &str {
        self.id.to_str().unwrap_or_default()
    }

    pub fn explain(&mut self, message: impl Into<String>, details: Vec<String>) {
        self.explanation = Some(Box::new(Explanation { message: message.into(), details }));
    }

    /// Sending someone to the sign-in page is no failure.
    pub fn has_failed(&self) -> bool {
        let status = self.status.map_or(0, |status| status.as_u16());
        status >= 400 || self.arcgis_error.is_some() || self.error.is_some() && status != 302
    }
}

impl Explanation {
    pub fn cause(&self) -> String {
        self.details.first().map_or_else(|| self.message.clone(), |cause| format!("{} {cause}", self.message))
    }
}

impl CutOff {
    pub fn name(self) -> &'static str {
        match self {
            Self::Client => "client",
            Self::Upstream => "upstream",
            Self::Shutdown => "shutdown",
        }
    }
}
