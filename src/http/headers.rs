//! Small readers and editors for header maps.

use http::{HeaderMap, HeaderName, HeaderValue, header, header::AsHeaderName};

/// The items of a comma-separated header, over all its lines.
pub fn list(headers: &HeaderMap, name: impl AsHeaderName) -> impl DoubleEndedIterator<Item = &str> {
    let lines = headers.get_all(name).into_iter().map(|line| str::from_utf8(line.as_bytes()).unwrap_or("?"));
    lines.flat_map(|line| line.split(',')).map(str::trim_ascii).filter(|item| !item.is_empty())
}

pub fn text(headers: &HeaderMap, name: impl AsHeaderName) -> Option<&str> {
    str::from_utf8(headers.get(name)?.as_bytes()).ok()
}

/// The Content-Type without its parameters, in the sender's letter case.
pub fn media_type(headers: &HeaderMap) -> &str {
    let full = text(headers, header::CONTENT_TYPE).unwrap_or_default();
    full.split_once(';').map_or(full, |(essence, _)| essence).trim_ascii()
}

pub fn has_media_type(headers: &HeaderMap, wanted: &str) -> bool {
    let full = headers.get(header::CONTENT_TYPE).and_then(|full| full.as_bytes().split_at_checked(wanted.len()));
    full.is_some_and(|(start, rest)| {
        start.eq_ignore_ascii_case(wanted.as_bytes()) && matches!(rest.trim_ascii_start(), [] | [b';', ..])
    })
}

/// For text that arcgate built from parts known to be valid; anything else becomes empty.
pub fn value(text: impl Into<bytes::Bytes>) -> HeaderValue {
    HeaderValue::from_maybe_shared(text.into()).unwrap_or(HeaderValue::from_static(""))
}

/// Gives each value memory of its own, for a head that is to be sent over HTTP/2.
///
/// A parsed value is a slice of its connection's read buffer. HTTP/2 keeps recent values in its header table, and each
/// would keep a whole buffer alive. A sensitive value never enters that table.
pub fn detach_from_read_buffer(headers: &mut HeaderMap) {
    for shared in headers.values_mut().filter(|value| !value.is_sensitive()) {
        *shared = value(bytes::Bytes::copy_from_slice(shared.as_bytes()));
    }
}

/// The one protocol that arcgate switches to.
pub fn name_websocket(headers: &mut HeaderMap) {
    headers.insert(header::CONNECTION, HeaderValue::from_static("upgrade"));
    headers.insert(header::UPGRADE, HeaderValue::from_static("websocket"));
}

/// Removes the headers that concern one connection only, and those that `is_unwanted` names.
pub fn strip(headers: &mut HeaderMap, mut is_unwanted: impl FnMut(&str, &mut HeaderValue) -> bool) {
    let mut named = Vec::new();
    headers.retain(|name, value| {
        let name = name.as_str();
        if name == "connection" && value != "keep-alive" {
            let names = value.as_bytes().split(|&byte| byte == b',');
            named.extend(names.filter_map(|name| HeaderName::from_bytes(name.trim_ascii()).ok()));
        }
        !is_hop_by_hop(name) && !is_unwanted(name, value)
    });
    for name in named {
        headers.remove(name);
    }
}

fn is_hop_by_hop(name: &str) -> bool {
    matches!(
        name,
        "connection"
            | "keep-alive"
            | "te"
            | "trailer"
            | "transfer-encoding"
            | "upgrade"
            | "http2-settings"
            | "proxy-authenticate"
            | "proxy-authorization"
            | "proxy-connection"
    )
}
