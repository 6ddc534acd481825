//! Looks at the start of a reply, to see whether it is data, an error or the rejection of a token.

use http::{StatusCode, header};

use crate::{
    arcgis::{
        error_message::error_start,
        rejection::{Detector, Verdict, verdict_from_head},
    },
    http::{BoxError, Kind, Problem, Response, headers, windows_auth::windows_authentication},
    rewrite::document,
    telemetry::RequestLog,
};

/// The longest rejection that ArcGIS is known to send fits in this.
const MAX_REJECTION_LEN: u64 = 750;

/// Reads no more of the reply than it takes to judge it, and puts that back.
pub async fn judge(reply: &mut Response) -> Result<Verdict, BoxError> {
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
pub fn may_describe_rejection(reply: &Response) -> bool {
    let length = headers::text(reply.headers(), header::CONTENT_LENGTH).and_then(|length| length.parse::<u64>().ok());
    let is_unjudged = reply.status() == StatusCode::OK && verdict_from_head(reply.status(), reply.headers()).is_none();
    is_unjudged && document::is_text(reply.headers()) && length.is_none_or(|length| length <= MAX_REJECTION_LEN)
}

/// The code for the log. A rejection counts as an error only where arcgate adds no token.
pub fn error_code(reply: &Response, verdict: Verdict, adds_token: bool) -> Option<u16> {
    match verdict {
        Verdict::Error(code) => Some(code.unwrap_or(0)),
        Verdict::Rejected if !adds_token => Some(rejection_code(reply)),
        Verdict::Data if is_ogc_exception(reply) => Some(0),
        _ => None,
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
pub fn rejection_code(reply: &Response) -> u16 {
    let says_498 = || {
        error_start(reply.headers(), reply.body().in_hand())
            .is_some_and(|start| memchr::memmem::find(&start, b"498").is_some())
    };
    if reply.status() == 498 || reply.status() != 499 && says_498() { 498 } else { 499 }
}

/// No token would satisfy an upstream that asks for Windows authentication.
pub async fn refuse_windows_authentication(reply: &mut Response, log: &RequestLog) -> Result<(), Problem> {
    let Some(cause) = windows_authentication(reply.status(), reply.headers()) else { return Ok(()) };
    // IIS adds its challenge to any 401, also to one in which ArcGIS rejects a token.
    if let Ok(Some(start)) = reply.body_mut().chunk().await {
        let verdict = Detector::new(StatusCode::OK, reply.headers()).push(&start);
        reply.body_mut().put_back(start);
        if verdict == Some(Verdict::Rejected) {
            return Ok(());
        }
    }
    tracing::warn!(route = log.route.as_deref(), id = log.id(), cause, "upstream failed");
    Err(Problem::new(Kind::UpstreamUnreachable, "The server asks for Windows authentication.").detail(cause))
}
