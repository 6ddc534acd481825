//! Answers conditions and ranges for a reply that arcgate holds itself (RFC 9110, sections 13 and 14).

use std::{ops::Range, time::SystemTime};

use http::{HeaderMap, HeaderName, Method, StatusCode, header};

use super::{Response, headers};

/// The reply to a GET or a HEAD, still without a body, and which of the `length` bytes belong in it.
/// `whole` are the headers of a plain 200. A range is served only if they have `Accept-Ranges`.
pub fn answer(method: &Method, request: &HeaderMap, mut whole: HeaderMap, length: u64) -> (Response, Range<u64>) {
    let (status, part) = select(method, request, &whole, length);
    match status {
        StatusCode::OK => {}
        StatusCode::PARTIAL_CONTENT => {
            let range = format!("bytes {}-{}/{length}", part.start, part.end - 1);
            whole.insert(header::CONTENT_RANGE, headers::value(range));
        }
        _ => whole.retain(|name, _| !name.as_str().starts_with("content-")),
    }
    if status == StatusCode::RANGE_NOT_SATISFIABLE {
        whole.insert(header::CONTENT_RANGE, headers::value(format!("bytes */{length}")));
    }
    let mut reply = Response::default();
    *reply.status_mut() = status;
    *reply.headers_mut() = whole;
    (reply, part)
}

fn select(method: &Method, request: &HeaderMap, whole: &HeaderMap, length: u64) -> (StatusCode, Range<u64>) {
    if is_current(request, whole, header::IF_MATCH, header::IF_UNMODIFIED_SINCE) == Some(false) {
        return (StatusCode::PRECONDITION_FAILED, 0..0);
    }
    if is_current(request, whole, header::IF_NONE_MATCH, header::IF_MODIFIED_SINCE) == Some(true) {
        return (StatusCode::NOT_MODIFIED, 0..0);
    }
    let is_same_version = || {
        let is_known = |known| [header::ETAG, header::LAST_MODIFIED].iter().any(|name| whole.get(name) == Some(known));
        request.get(header::IF_RANGE).is_none_or(is_known)
    };
    let range = headers::text(request, header::RANGE)
        .filter(|_| method == Method::GET && whole.contains_key(header::ACCEPT_RANGES) && is_same_version());
    match range.and_then(|range| one_range(range, length)) {
        Some(part) if part.is_empty() => (StatusCode::RANGE_NOT_SATISFIABLE, 0..0),
        Some(part) => (StatusCode::PARTIAL_CONTENT, part),
        None => (StatusCode::OK, 0..length),
    }
}

/// Whether the version that the client names, by its tag or else by its date, is this one. None if it names none.
/// Weak tags count too, because each of arcgate's own stands for exact bytes.
fn is_current(request: &HeaderMap, whole: &HeaderMap, by_tag: HeaderName, by_date: HeaderName) -> Option<bool> {
    if request.contains_key(&by_tag) {
        let current = headers::text(whole, header::ETAG).map(|tag| tag.trim_start_matches("W/"));
        return Some(
            headers::list(request, by_tag).any(|tag| tag == "*" || Some(tag.trim_start_matches("W/")) == current),
        );
    }
    let (known, modified) = (date(request, by_date.clone())?, date(whole, header::LAST_MODIFIED)?);
    // A release that is rolled back brings older dates.
    Some(if by_date == header::IF_MODIFIED_SINCE { modified == known } else { modified <= known })
}

fn date(headers: &HeaderMap, name: HeaderName) -> Option<SystemTime> {
    httpdate::parse_http_date(headers::text(headers, name)?).ok()
}

/// None for anything but one range of bytes. Empty if it begins beyond the end.
fn one_range(text: &str, length: u64) -> Option<Range<u64>> {
    let (first, last) = text.strip_prefix("bytes=")?.trim().split_once('-')?;
    if first.is_empty() {
        let count = last.parse().ok().filter(|count| *count > 0)?;
        return Some(length.checked_sub(count)?..length);
    }
    let first = first.parse().ok()?;
    let last = if last.is_empty() { u64::MAX } else { last.parse().ok().filter(|last| *last >= first)? };
    Some(first..last.saturating_add(1).min(length))
}
