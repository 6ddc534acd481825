//! The parsers of an upstream's reply.

use std::{
    io,
    pin::{Pin, pin},
    slice::Chunks,
    sync::{Arc, LazyLock},
    task::{Context, Poll, Waker},
};

use arcgate::internals::{
    arcgis::{
        Token,
        rejection::{Detector, PREFIX, Verdict},
    },
    http::client::lenient_head::LenientHead,
    rewrite::{
        addresses::Addresses,
        rewriter::{Rewriter, Rules},
    },
};
use http::{HeaderMap, HeaderValue, StatusCode};
use serde_json::Value;
use tokio::io::{AsyncRead, AsyncReadExt, ReadBuf};

use super::{CONFIG, contains, cuts, same_for_all};

/// As far as a library can inflate `deflated`, both give the same bytes.
pub fn gzip_start(deflated: &[u8]) {
    let (stream, mut room) = ([b"\x1f\x8b\x08\0\0\0\0\0\0\0", deflated].concat(), [0; 600]);
    let (ours, mut theirs) =
        (arcgate::internals::http::gzip_start::inflate(&stream, &mut room), Vec::with_capacity(600));
    let outcome = flate2::Decompress::new(false).decompress_vec(deflated, &mut theirs, flate2::FlushDecompress::None);
    assert!(theirs.starts_with(ours) || outcome.is_err() && ours.starts_with(&theirs), "{ours:?} {theirs:?}");
}

pub fn verdict(headers: &HeaderMap, mut chunks: Chunks<u8>) -> Verdict {
    let mut detector = Detector::new(StatusCode::OK, headers);
    chunks.find_map(|chunk| detector.push(chunk)).unwrap_or_else(|| detector.finish())
}

/// What a full parse makes of a reply: an error with no other structure before it, and a token's code.
pub fn is_rejection(reply: &Value) -> bool {
    let is_token_code = |code: &Value| {
        let number = code.as_f64().or_else(|| code.as_str()?.trim().parse().ok());
        number == Some(498.0) || number == Some(499.0)
    };
    let (mut failed, mut code) = (false, None);
    for (key, value) in reply.as_object().into_iter().flatten() {
        match (key.as_str(), value) {
            ("error", Value::Object(error)) => return error.get("code").is_some_and(is_token_code),
            ("messages" | "details", _) => {}
            (_, Value::Object(_) | Value::Array(_)) => return false,
            ("status", status) => failed = status == "error",
            ("code", value) => code = Some(value),
            _ => {}
        }
        if let (true, Some(code)) = (failed, code) {
            return is_token_code(code);
        }
    }
    false
}

pub fn detector(input: &[u8]) {
    let labelled =
        |name, value| HeaderMap::from_iter([(http::HeaderName::from_static(name), HeaderValue::from_static(value))]);
    let plain = same_for_all(cuts(input).map(|chunks| verdict(&HeaderMap::new(), chunks)));
    same_for_all(cuts(input).map(|chunks| verdict(&labelled("content-type", "text/html"), chunks)));
    for coding in ["gzip", "deflate", "br"] {
        verdict(&labelled("content-encoding", coding), input.chunks(5));
    }
    // Respelled, so that no key comes twice or in escapes.
    if let Ok(parsed) = serde_json::from_slice::<Value>(input) {
        let text = parsed.to_string();
        let normalized =
            if text.as_bytes() == input { plain } else { verdict(&HeaderMap::new(), text.as_bytes().chunks(64)) };
        let has_escaped_code = text.contains('\\');
        assert!(
            text.len() > PREFIX
                || (normalized == Verdict::Rejected) == is_rejection(&parsed)
                || has_escaped_code && normalized != Verdict::Rejected,
            "{text}"
        );
    }
}

pub fn rewritten(input: &[u8]) -> Vec<u8> {
    static RULES: LazyLock<Rules> = LazyLock::new(|| Rules {
        urls: Some(Addresses::new(&CONFIG).to_public),
        secrets: Token::new("SECRET").into_iter().collect(),
        own_urls: Addresses::new(&CONFIG).of_route.pop(),
        only_in_links: false,
        blanks_tokens: true,
        drops_preferred_host: true,
        drops_tile_servers: true,
        portal_host: Some("maps/portal".into()),
    });
    same_for_all(cuts(input).map(|chunks| {
        let (mut rewriter, mut out) = (Rewriter::new(RULES.clone()), Vec::new());
        chunks.for_each(|chunk| rewriter.push(chunk, false, &mut out));
        rewriter.push(&[], true, &mut out);
        assert!(rewriter.changed() || out == input);
        out
    }))
}

pub fn rewriter(input: &[u8]) {
    let out = rewritten(input);
    let triggers =
        ["gis.example", "secret", "token", "preferredhost", "tileservers", "urlkey", "portalhostname", "custombaseurl"];
    assert!(out == input || triggers.iter().any(|trigger| contains(&input.to_ascii_lowercase(), trigger.as_bytes())));
    if !input.contains(&b'\\') && serde_json::from_slice::<Value>(input).is_ok() && !contains(input, b"token") {
        assert!(serde_json::from_slice::<Value>(&out).is_ok(), "{}", String::from_utf8_lossy(&out));
    }
}

/// Gives at most one chunk to each read.
struct Socket<'a> {
    chunks: Chunks<'a, u8>,
    unread: &'a [u8],
}

impl AsyncRead for Socket<'_> {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        if self.unread.is_empty() {
            self.unread = self.chunks.next().unwrap_or_default();
        }
        Pin::new(&mut self.unread).poll_read(cx, buffer)
    }
}

fn cleaned(chunks: Chunks<u8>) -> Vec<u8> {
    let (mut socket, mut read) = (LenientHead::new(Socket { chunks, unread: &[] }, Arc::new(true.into())), Vec::new());
    let outcome = pin!(socket.read_to_end(&mut read)).poll(&mut Context::from_waker(Waker::noop()));
    assert!(matches!(outcome, Poll::Ready(Ok(_))));
    read
}

fn lines(text: &[u8]) -> Vec<&[u8]> {
    text.split_inclusive(|&byte| byte == b'\n').collect()
}

/// Only whole, malformed headers go, and never one that says where the body ends.
pub fn reply_head(input: &[u8]) {
    let out = same_for_all(cuts(input).map(cleaned));
    let (received, kept) = (lines(input), lines(&out));
    let mut unmatched = received.iter();
    assert!(kept.iter().all(|line| unmatched.any(|other| other == line)));

    let frames = |line: &&&[u8]| {
        let line = line.trim_ascii().to_ascii_lowercase();
        line.starts_with(b"content-length") || line.starts_with(b"transfer-encoding")
    };
    assert!(received.iter().filter(frames).eq(kept.iter().filter(frames)));

    let head_end = |lines: &[&[u8]]| lines.iter().position(|line| matches!(line, [b'\n'] | [b'\r', b'\n']));
    let Some(end) = head_end(&received).filter(|_| input.starts_with(b"HTTP/1.1 2")) else { return };
    let (head, body) = kept.split_at(head_end(&kept).unwrap());
    assert_eq!((head[0], body), (received[0], &received[end..]));
    let is_folded = |line: &[u8]| matches!(line, [b' ' | b'\t', ..]);
    let is_header = |line: &[u8]| {
        let name = line.iter().position(|&byte| byte == b':').map(|colon| &line[..colon]);
        name.is_some_and(|name| !name.contains(&b'"') && http::HeaderName::from_bytes(name).is_ok())
    };
    let sound = received[1..=end].windows(2).filter(|pair| is_header(pair[0]) && !is_folded(pair[1]));
    let sound: Vec<_> = sound.map(|pair| pair[0]).collect();
    assert!(sound.iter().all(|line| head.contains(line)));
    let letters: Vec<_> = head.concat().to_ascii_lowercase().into_iter().filter(u8::is_ascii_alphabetic).collect();
    assert!(head[1..] == sound || contains(&letters, b"content") || contains(&letters, b"transfer"));
}
