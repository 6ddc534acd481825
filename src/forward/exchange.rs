//! Sends a request upstream until its reply is one for the client: inject, look, refresh, replay.

use std::{borrow::Cow, sync::Arc, time::Instant};

use async_trait::async_trait;
use bytes::Bytes;
use http::{HeaderMap, Method, Request, StatusCode, Uri, header};

use super::{challenge::refuse_windows_authentication, credential::TargetCredential, failure, fields::Edits};
use crate::{
    arcgis::{
        Token,
        error_message::error_start,
        operation::Class,
        rejection::{Detector, Verdict, verdict_from_head},
    },
    gateway::client_tokens::{ESRI_AUTHORIZATION, TOKEN_HEADERS},
    http::{
        Body, BoxError, CallerId, Kind, Problem, Response,
        client::{Reuse, SendError, pool::Pool},
        form, headers, is_timeout,
        spool::{BufferedBody, NewBytes},
    },
    rewrite::document,
    session::Entry,
    telemetry::RequestLog,
};

const MAX_SENDS: u8 = 3;
/// How many sends do not count, because HTTP/2 proves that they were not processed.
const MAX_UNPROCESSED: u8 = 4;
/// No rejection on record is longer.
const MAX_REJECTION_LEN: u64 = 750;

/// A request that is ready to be sent as often as need be.
pub struct Exchange<'a> {
    pool: &'a Arc<Pool>,
    method: Method,
    /// The upstream's own path, and the rest.
    path: (&'a str, &'a str),
    pub(super) query: Cow<'a, str>,
    headers: HeaderMap,
    pub body: Option<BufferedBody>,
    pub(super) edits: Edits,
    pub(super) edit_source: Option<Box<dyn EditSource + 'a>>,
    pub(super) is_read: bool,
    pub(super) is_to_arcgis: bool,
    /// Nothing is sent once it has ended.
    pub(super) session: Option<&'a Arc<Entry>>,
    /// None where arcgate adds no token.
    injection: Option<Injection<'a>>,
}

/// Makes a request's edits anew before each send, for edits that hold tokens.
#[async_trait]
pub(super) trait EditSource: Send + Sync {
    async fn edits(&self, log: &RequestLog) -> Result<Edits, Problem>;
}

struct Injection<'a> {
    credential: TargetCredential<'a>,
    carrier: Carrier<'a>,
}

#[derive(Clone, Copy)]
enum Carrier<'a> {
    Header,
    Query(&'a str),
    /// The portal's admin API takes a POST's token nowhere else.
    Form,
}

pub struct UpstreamReply {
    pub reply: Response,
    pub verdict: Verdict,
}

impl<'a> Exchange<'a> {
    pub fn new(
        pool: &'a Arc<Pool>,
        method: Method,
        path: (&'a str, &'a str),
        query: Cow<'a, str>,
        headers: HeaderMap,
    ) -> Self {
        Self {
            pool,
            is_read: method.is_safe(),
            is_to_arcgis: false,
            session: None,
            method,
            path,
            query,
            headers,
            body: None,
            edits: Edits::default(),
            edit_source: None,
            injection: None,
        }
    }

    /// Has each send carry the credential's token.
    pub(super) fn authorize(&mut self, credential: TargetCredential<'a>, class: Class, is_websocket: bool) {
        if let Some(referer) = credential.plan.as_ref().and_then(|plan| plan.referer.clone()) {
            self.headers.insert(header::REFERER, referer);
        }
        let carrier = match credential.target.route.token_parameter.as_deref() {
            Some("token") if class == Class::Admin && self.body.as_ref().is_some_and(|body| body.is_form) => {
                Carrier::Form
            }
            Some(name) => Carrier::Query(name),
            // The one carrier that Esri documents for a WebSocket.
            None if is_websocket => Carrier::Query("token"),
            None => Carrier::Header,
        };
        (self.injection, self.is_to_arcgis) = (Some(Injection { credential, carrier }), true);
    }

    /// The token of the last send.
    pub(super) fn token(&self) -> Option<&Token> {
        self.injection.as_ref().map(|injection| injection.credential.token.token())
    }

    /// Runs once more without the request's Range, if it is a read and `needs_whole` its reply.
    pub async fn run_for_usable(
        &mut self,
        log: &mut RequestLog,
        needs_whole: impl Fn(&UpstreamReply) -> bool,
    ) -> Result<UpstreamReply, Problem> {
        let answer = self.run(log).await?;
        if needs_whole(&answer) && self.is_read && self.headers.remove(header::RANGE).is_some() {
            drop(answer);
            return Box::pin(self.run(log)).await;
        }
        Ok(answer)
    }

    pub(super) async fn run(&mut self, log: &mut RequestLog) -> Result<UpstreamReply, Problem> {
        let mut reuse = if self.is_read { Reuse::Any } else { Reuse::Safe };
        let (mut sends_left, mut unprocessed) = (MAX_SENDS, 0);
        loop {
            if let Some(source) = &self.edit_source {
                // The old ones go first, as they may be large.
                self.edits = Edits::default();
                self.edits = source.edits(log).await?;
            }
            let began = Instant::now();
            let turn = self.pool.turn(CallerId::of(log)).await?;
            if self.session.is_some_and(|session| session.is_ended()) {
                return Err(Problem::signed_out());
            }
            (sends_left, log.sends) = (sends_left - 1, log.sends + 1);
            let sent = self.pool.send(self.request()?, reuse, turn).await;
            let sent = self.inspect(sent, log).await;
            log.upstream += began.elapsed();

            let UpstreamReply { mut reply, verdict } = match sent {
                Ok(answer) => answer,
                Err(SendError::Unprocessed(_)) if unprocessed < MAX_UNPROCESSED => {
                    (unprocessed, sends_left) = (unprocessed + 1, sends_left + 1);
                    // The first stream of a connection is the last that a server refuses.
                    if unprocessed > MAX_UNPROCESSED / 2 {
                        reuse = Reuse::None;
                    }
                    continue;
                }
                Err(SendError::Broken(cause)) if self.is_read && reuse != Reuse::None && !is_timeout(&*cause) => {
                    // Only once, and not counted: the token has not been judged.
                    (reuse, sends_left) = (Reuse::None, sends_left + 1);
                    continue;
                }
                Err(error) => return Err(failure::explain(error, self.is_read, log)),
            };
            if reply.status() == StatusCode::UNAUTHORIZED {
                Box::pin(refuse_windows_authentication(&mut reply, log)).await?;
            }
            let Some(Injection { credential, .. }) = &mut self.injection else {
                return Ok(UpstreamReply { reply, verdict });
            };
            match verdict {
                Verdict::Data
                    if self.method == Method::HEAD
                        && self.is_read
                        && may_describe_rejection(&reply)
                        && sends_left > 0 =>
                {
                    self.method = Method::GET;
                    continue;
                }
                Verdict::Data => credential.token.accepted(),
                Verdict::Rejected => {
                    if self.body.is_some() {
                        // The server may not have read the body, and may be about to hang up.
                        reply.body_mut().retire_connection();
                    }
                    reply.into_body().discard();
                    if !Box::pin(credential.rejected(sends_left > 0)).await? {
                        return Err(credential.token_rejected_problem());
                    }
                    log.replays += 1;
                    continue;
                }
                Verdict::Suspected if self.is_read && Box::pin(credential.rejected(sends_left > 0)).await? => {
                    log.replays += 1;
                    continue;
                }
                Verdict::Suspected | Verdict::Error(_) => {}
            }
            return Ok(UpstreamReply { reply, verdict });
        }
    }

    fn request(&mut self) -> Result<Request<Body>, Problem> {
        let headers = &mut self.headers;
        let query = self.edits.query(&self.query);
        let mut target = String::with_capacity(self.path.0.len() + self.path.1.len() + query.len() + 2);
        target.extend([self.path.0, self.path.1]);
        if target.is_empty() {
            target.push('/');
        }
        if !query.is_empty() {
            target.extend(["?", &query]);
        }
        let mut appended = None;
        if let Some(Injection { credential, carrier }) = &self.injection {
            let token = credential.token.token();
            match *carrier {
                Carrier::Header => drop(headers.insert(&ESRI_AUTHORIZATION, token.bearer())),
                Carrier::Query(name) => target.extend([
                    if query.is_empty() { "?" } else { "&" },
                    name,
                    "=",
                    &form::encode(token.expose_bytes()),
                ]),
                Carrier::Form => appended = Some(format!("&token={}", form::encode(token.expose_bytes()))),
            }
        }
        let body = self.body.as_ref().map_or_else(Body::default, |buffered| {
            let appended =
                appended.map(|field| (buffered.length()..buffered.length(), vec![NewBytes::AsGiven(field.into())]));
            let (body, length) = buffered.to_send(self.edits.splices().chain(appended));
            headers.insert(header::CONTENT_LENGTH, length.into());
            body
        });
        let mut request = Request::new(body);
        *request.uri_mut() = Uri::from_maybe_shared(Bytes::from(target)).map_err(|_| {
            Problem::new(
                Kind::UrlTooLong,
                "With its token the URL is too long, or it holds a character that a URL cannot. \
                 Send the parameters by POST.",
            )
        })?;
        *request.method_mut() = self.method.clone();
        *request.headers_mut() = headers.clone();
        Ok(request)
    }

    async fn inspect(
        &self,
        sent: Result<Response, SendError>,
        log: &mut RequestLog,
    ) -> Result<UpstreamReply, SendError> {
        let mut reply = sent?;
        if !self.is_to_arcgis {
            return Ok(UpstreamReply { reply, verdict: Verdict::Data });
        }
        let verdict = detect_rejection(&mut reply).await.map_err(SendError::Broken)?;
        log.arcgis_error = match verdict {
            Verdict::Error(code) => Some(code.unwrap_or(0)),
            Verdict::Rejected if self.injection.is_none() => Some(rejection_code(&reply)),
            Verdict::Data if is_ogc_exception(&reply) => Some(0),
            _ => None,
        };
        // Where arcgate adds no token, the reply is the client's own affair.
        Ok(UpstreamReply { reply, verdict: if self.injection.is_some() { verdict } else { Verdict::Data } })
    }

    /// The tokens and the parameters' values of the last send. None if the body is too large to search.
    pub(super) async fn private_text(&self) -> Option<Vec<u8>> {
        const MAX_BODY_LEN: u64 = 64 << 10;
        let values =
            |form: &str| form::pairs(form).flat_map(|pair| [&pair.value(), &b" "[..]].concat()).collect::<Vec<_>>();
        let body = match &self.body {
            Some(body) if body.length() > MAX_BODY_LEN => return None,
            Some(body) => {
                let bytes = body.read(0..body.length()).await.ok()?;
                if body.is_form { values(&String::from_utf8_lossy(&bytes)) } else { bytes.into() }
            }
            None => Vec::new(),
        };
        let query = values(&self.query);
        let carried = self.headers.iter().filter(|(name, value)| TOKEN_HEADERS.contains(name) || value.is_sensitive());
        let tokens = carried.map(|(_, value)| value.as_bytes()).chain(self.token().map(Token::expose_bytes));
        Some(tokens.chain([&*query, &*body]).collect::<Vec<_>>().join(&b' '))
    }
}

/// WMS, WFS and their kin report an error in XML, often with status 200.
fn is_ogc_exception(reply: &Response) -> bool {
    const ROOT_WITHIN: usize = 512;
    let names_report =
        |start: Vec<u8>| memchr::memmem::find(&start[..start.len().min(ROOT_WITHIN)], b"ExceptionReport").is_some();
    headers::media_type(reply.headers()).ends_with("xml")
        && error_start(reply.headers(), reply.body().in_hand()).is_some_and(names_report)
}

/// Which of its two codes a rejection has.
fn rejection_code(reply: &Response) -> u16 {
    let says_498 = || {
        error_start(reply.headers(), reply.body().in_hand())
            .is_some_and(|start| memchr::memmem::find(&start, b"498").is_some())
    };
    if reply.status() == 498 || reply.status() != 499 && says_498() { 498 } else { 499 }
}

/// Reads no more of the reply than it takes to judge it, and puts that back.
async fn detect_rejection(reply: &mut Response) -> Result<Verdict, BoxError> {
    if let Some(verdict) = verdict_from_head(reply.status(), reply.headers()) {
        return Ok(verdict);
    }
    let mut detector = Detector::new(reply.status(), reply.headers());
    let body = reply.body_mut();
    let Some(first) = body.chunk().await? else { return Ok(detector.finish()) };
    if let Some(verdict) = detector.push(&first) {
        body.put_back(first);
        return Ok(verdict);
    }
    let mut taken = Vec::from(first);
    let verdict = loop {
        let Some(chunk) = body.chunk().await? else { break detector.finish() };
        taken.extend_from_slice(&chunk);
        if let Some(verdict) = detector.push(&chunk) {
            break verdict;
        }
    };
    body.put_back(taken.into());
    Ok(verdict)
}

/// Whether the reply to a HEAD may describe an error body, which only a GET would show.
fn may_describe_rejection(reply: &Response) -> bool {
    let length = headers::text(reply.headers(), header::CONTENT_LENGTH).and_then(|length| length.parse::<u64>().ok());
    let is_unjudged = reply.status() == StatusCode::OK && verdict_from_head(reply.status(), reply.headers()).is_none();
    is_unjudged && document::is_text(reply.headers()) && length.is_none_or(|length| length <= MAX_REJECTION_LEN)
}
