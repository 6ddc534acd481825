//! One request and its reply on an HTTP/2 connection.

use std::{io, time::Duration};

use bytes::Bytes;
use h2::{Reason, client::SendRequest};
use http::{
    HeaderName, Method, Request, Uri, Version, header,
    uri::{Authority, Scheme},
};
use tokio::time::timeout;

use super::{
    http2_reply::{Permits, Reply, cause},
    send::SendError,
};
use crate::http::{Body, BoxError, Response, headers};

/// A longer body would take the server's window and the socket's buffer from other streams.
const MAX_BODY_LEN: usize = 64 << 10;
/// Servers commonly allow 8 KiB. Beyond their limit they end an HTTP/2 connection, with everyone's streams.
const MAX_HEAD_LEN: usize = 7 << 10;
/// RFC 9113, 6.5.2.
const FIELD_OVERHEAD: usize = 32;
const MAX_CODE_LEN: usize = 4;

/// False for a request that needs HTTP/1.1.
pub fn suits(request: &Request<Body>) -> bool {
    let (target, fields) = (request.uri().path_and_query().map_or("", |target| target.as_str()), request.headers());
    let head_len = |len_of: fn(&[u8]) -> usize| {
        let lengths = fields.iter().map(|(name, value)| len_of(name.as_ref()) + len_of(value.as_bytes()));
        len_of(target.as_bytes()) + lengths.sum::<usize>() + fields.len() * FIELD_OVERHEAD
    };
    let is_for_http1 =
        |name: &HeaderName| matches!(name.as_str(), "upgrade" | "te" | "keep-alive" | "proxy-connection");
    request.body().is_all_in_hand()
        && request.body().in_hand().len() <= MAX_BODY_LEN
        && !fields.keys().any(is_for_http1)
        && (head_len(|text| text.len() * MAX_CODE_LEN) <= MAX_HEAD_LEN || head_len(max_encoded_len) <= MAX_HEAD_LEN)
}

/// A server may count a field as it is encoded, and HPACK's Huffman code lengthens rare characters.
fn max_encoded_len(text: &[u8]) -> usize {
    let is_common = |byte: &&u8| byte.is_ascii_alphanumeric() || b" %&*,-./:;=_".contains(byte);
    let common = text.iter().filter(is_common).count();
    common + (text.len() - common) * MAX_CODE_LEN
}

/// Whether the server demands HTTP/1.1, or has sent what HTTP/2 forbids and HTTP/1.1 may allow.
pub fn calls_for_http1(error: &SendError) -> bool {
    error.cause().downcast_ref::<h2::Error>().is_some_and(|error| match error.reason() {
        Some(Reason::HTTP_1_1_REQUIRED) => true,
        reason => reason == Some(Reason::PROTOCOL_ERROR) && error.is_library(),
    })
}

/// `max_wait` is how long the stream may make no progress.
pub async fn send(
    mut sender: SendRequest<Bytes>,
    request: Request<Body>,
    permits: Permits,
    max_wait: Duration,
) -> Result<Response, SendError> {
    let (mut head, mut body) = request.into_parts();
    let (is_head, body) = (head.method == Method::HEAD, body.take_in_hand());
    // Given a request of another version, h2 would take it for a forwarded one with no authority.
    head.version = Version::HTTP_2;
    head.uri = absolute(head.uri, head.headers.remove(header::HOST)).map_err(SendError::Unreachable)?;
    headers::detach_from_read_buffer(&mut head.headers);
    let (reply, mut stream) = (sender.send_request(Request::from_parts(head, ()), body.is_empty()))
        .map_err(|error| SendError::Unprocessed(cause(error)))?;
    if !body.is_empty() {
        // A failure to send shows in the reply.
        let _ = stream.send_data(body, true);
    }
    let mut reply = Reply::new(reply, permits);
    let timed_out = |_| SendError::Broken(io::Error::from(io::ErrorKind::TimedOut).into());
    let head = timeout(max_wait, reply.head()).await.map_err(timed_out)?.map_err(explain)?;
    let length = match is_head || matches!(head.status.as_u16(), 204 | 304) {
        true => Some(0),
        false => headers::text(&head.headers, header::CONTENT_LENGTH).and_then(|length| length.parse().ok()),
    };
    Ok(Response::from_parts(head, reply.into_body(length, max_wait)))
}

fn absolute(target: Uri, host: Option<http::HeaderValue>) -> Result<Uri, BoxError> {
    let mut parts = target.into_parts();
    parts.scheme = Some(Scheme::HTTPS);
    parts.authority = Some(Authority::try_from(host.ok_or("the request names no host")?.as_bytes())?);
    Ok(Uri::from_parts(parts)?)
}

/// h2 gives a server's GOAWAY only to the streams above the last one that it names.
fn explain(error: h2::Error) -> SendError {
    match error.is_remote() && (error.is_go_away() || error.reason() == Some(Reason::REFUSED_STREAM)) {
        true => SendError::Unprocessed(cause(error)),
        false => SendError::Broken(cause(error)),
    }
}
