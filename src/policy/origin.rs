//! Where a browser's request came from, and what may be done from there with the cookie.

use http::{HeaderMap, Method, header};

use crate::{
    arcgis::operation::Class,
    config::Config,
    http::{Kind, Problem},
};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Initiator {
    /// arcgate's own origin, or one in `cors.origins`.
    Allowed,
    Foreign,
    /// A tool, a typed address, or a page that hides itself.
    Unknown,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Purpose {
    /// Loads a page into a tab.
    Page,
    Frame,
    Script,
    /// An image, a style sheet, a prefetch: loads that mere markup can cause.
    Resource,
    /// `fetch`, XMLHttpRequest, a WebSocket or a tool.
    Call,
}

/// What the request would do.
#[derive(Clone, Copy, PartialEq)]
pub enum Effect {
    Read,
    Write,
    /// Anything at the frontend or `/_auth`, where a GET is a read.
    Site,
}

impl Effect {
    pub fn of(class: Class) -> Self {
        if class == Class::Read { Self::Read } else { Self::Write }
    }
}

/// What a request's headers say of its circumstances.
#[derive(Clone, Copy, Debug)]
pub struct FetchMetadata {
    pub initiator: Initiator,
    pub purpose: Purpose,
    is_get: bool,
}

impl FetchMetadata {
    pub fn of(method: &Method, headers: &HeaderMap, config: &Config) -> Self {
        let (mut site, mut mode, mut dest, mut origin, mut referer, mut accept) =
            (None, None, None, None, None, &b""[..]);
        let mut is_ping = false;
        for (name, value) in headers {
            let value = value.as_bytes();
            match name.as_str() {
                "sec-fetch-site" => site = Some(value),
                "sec-fetch-mode" => mode = Some(value),
                "sec-fetch-dest" => dest = Some(value),
                "origin" => origin = Some(value),
                // Esri's REST client puts its own name here, which says nothing of an origin.
                "referer" if value.starts_with(b"http") => referer = Some(value),
                "accept" => accept = value,
                "ping-to" => is_ping = true,
                _ => {}
            }
        }
        let initiator = match (site, origin.or(referer)) {
            // `<a ping>` lets mere markup send a POST.
            _ if is_ping => Initiator::Foreign,
            (Some(b"same-origin"), _) => Initiator::Allowed,
            (_, Some(url)) if config.cors_origins.iter().any(|listed| is_on(url, listed)) => Initiator::Allowed,
            (None, Some(url)) if is_on(url, config.public_url.origin()) => Initiator::Allowed,
            (None | Some(b"none"), None) => Initiator::Unknown,
            _ => Initiator::Foreign,
        };
        let is_get = matches!(*method, Method::GET | Method::HEAD);
        let purpose = match (dest, mode) {
            (Some(b"document"), _) | (None, Some(b"navigate")) => Purpose::Page,
            (Some(b"iframe" | b"frame"), _) => Purpose::Frame,
            (Some(b"script"), _) => Purpose::Script,
            (Some(b"empty") | None, Some(b"no-cors")) => Purpose::Resource,
            (Some(b"empty" | b"websocket"), _) | (None, Some(_)) => Purpose::Call,
            (Some(_), _) => Purpose::Resource,
            // Over plain http browsers send no Sec-Fetch headers, and only Accept is left to go by.
            (None, None) if accept.starts_with(b"text/html") && !(is_get && origin.is_some()) => Purpose::Page,
            (None, None)
                if [&b"image/"[..], b"text/css", b"video/", b"audio/"].iter().any(|kind| accept.starts_with(kind)) =>
            {
                Purpose::Resource
            }
            (None, None) => Purpose::Call,
        };
        Self { initiator, purpose, is_get }
    }

    /// Only this can be sent to the sign-in page and come back.
    pub fn is_page_load(self) -> bool {
        self.is_get && self.purpose == Purpose::Page
    }

    pub fn check(self, effect: Effect, is_jsonp: bool) -> Result<(), Problem> {
        let navigates = self.is_get && matches!(self.purpose, Purpose::Page | Purpose::Frame);
        let is_called = self.purpose == Purpose::Call || self.purpose == Purpose::Script && is_jsonp;
        let message = match self.initiator {
            Initiator::Foreign if !navigates || is_jsonp || effect == Effect::Write => return Err(foreign()),
            Initiator::Unknown if is_jsonp || effect == Effect::Write => {
                "With the session cookie, a write or JSONP must show an allowed origin in Origin or Referer. \
                 Tools use a personal key."
            }
            _ if effect == Effect::Write && self.is_get && !is_called => "A link or an image cannot make a change.",
            _ => return Ok(()),
        };
        Err(Problem::new(Kind::OriginRefused, message))
    }
}

pub fn foreign() -> Problem {
    Problem::new(Kind::OriginRefused, "Pages on this origin may not call arcgate; see cors.origins.")
}

/// Whether a page on that origin may call with the cookie.
pub fn may_call(origin: &http::HeaderValue, config: &Config) -> bool {
    origin == config.public_url.origin() || config.cors_origins.iter().any(|listed| origin == listed)
}

fn is_on(url: &[u8], origin: &str) -> bool {
    url.strip_prefix(origin.as_bytes()).is_some_and(|rest| matches!(rest, [] | [b'/', ..]))
}

/// The request's Origin, if `cors.origins` lists it.
pub fn listed_origin<'a>(headers: &'a HeaderMap, config: &Config) -> Option<&'a http::HeaderValue> {
    config.cors_origins.first()?;
    headers.get(header::ORIGIN).filter(|origin| config.cors_origins.iter().any(|listed| *origin == listed))
}
