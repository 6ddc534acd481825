//! What must hold for any input to each parser. Property tests and fuzz targets share these.

use std::sync::LazyLock;

use arcgate::internals::{
    arcgis::{
        Token,
        operation::{Class, Operation},
        rejection::{Detector, PREFIX, Verdict},
    },
    config::{Config, Flag, Sources},
    http::{
        form::{self, Filtered, FormFilter, Name},
        multipart::MultipartFilter,
    },
    policy::{legacy::LegacyPaths, path::CleanPath, return_to, url_map::split_url},
    rewrite::{
        addresses::Addresses,
        rewriter::{Rewriter, Rules},
    },
    session::cookie::{Cookies, SessionCookie},
};
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use percent_encoding::percent_decode;
use serde_json::Value;

pub fn named(name: &str) -> fn(&[u8]) {
    match name {
        "cookie" => cookie,
        "detector" => detector,
        "form" => form,
        "gzip_start" => gzip_start,
        "legacy" => legacy,
        "multipart" => multipart,
        "path" => path,
        "return_to" => return_to,
        "rewriter" => rewriter,
        _ => panic!("no property is named {name}"),
    }
}

static CONFIG: LazyLock<Config> = LazyLock::new(|| {
    let settings = [
        ("public_url", "http://maps.example/app"),
        ("cors.origins", "https://listed.example"),
        ("legacy.paths", "/proxy"),
        ("routes.a.path", "/a"),
        ("routes.a.upstream", "https://gis.example/server"),
        ("routes.a.credential", "none"),
        ("routes.a.access", "public"),
    ];
    let flags = settings.map(|(key, value)| Flag { name: "test", key: key.into(), value: value.into() }).into();
    Config::load(&Sources { flags, ..Sources::default() }).unwrap()
});

/// Whole, and in pieces of three sizes.
fn cuts(input: &[u8]) -> impl Iterator<Item = std::slice::Chunks<'_, u8>> {
    [usize::MAX, 1, 7, 2 + input.len() / 3].into_iter().map(|size| input.chunks(size))
}

#[track_caller]
fn same_for_all<T: PartialEq + std::fmt::Debug>(mut results: impl Iterator<Item = T>) -> T {
    let first = results.next().unwrap();
    results.for_each(|other| assert_eq!(first, other));
    first
}

fn contains(text: &[u8], part: &[u8]) -> bool {
    text.windows(part.len()).any(|window| window == part)
}

/// As far as a library can inflate `deflated`, both give the same bytes.
fn gzip_start(deflated: &[u8]) {
    let (stream, mut room) = ([b"\x1f\x8b\x08\0\0\0\0\0\0\0", deflated].concat(), [0; 600]);
    let (ours, mut theirs) =
        (arcgate::internals::http::gzip_start::inflate(&stream, &mut room), Vec::with_capacity(600));
    let outcome = flate2::Decompress::new(false).decompress_vec(deflated, &mut theirs, flate2::FlushDecompress::None);
    assert!(theirs.starts_with(ours) || outcome.is_err() && ours.starts_with(&theirs), "{ours:?} {theirs:?}");
}

pub fn verdict(headers: &HeaderMap, mut chunks: std::slice::Chunks<u8>) -> Verdict {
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

fn detector(input: &[u8]) {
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

fn form(input: &[u8]) {
    let (kept, fields) = same_for_all(cuts(input).map(|chunks| {
        let (mut filter, mut out) = (FormFilter::new(|_| true), Filtered::default());
        chunks.for_each(|chunk| filter.push(chunk, &mut out));
        filter.finish(&mut out);
        (out.bytes, out.fields)
    }));
    let is_token = |pair: &[u8]| {
        url::form_urlencoded::parse(pair)
            .next()
            .is_some_and(|(name, _)| name.trim_ascii().eq_ignore_ascii_case("token"))
    };
    let expected: Vec<_> = input.split(|&byte| byte == b'&').filter(|pair| !is_token(pair)).collect();
    // A name padded beyond all reason is left to upstream, where it can only be the client's own token.
    if input
        .split(|&byte| byte == b'&')
        .all(|pair| pair.iter().take_while(|&&byte| byte != b'=').count() <= Name::MAX_LEN)
    {
        assert_eq!(kept, expected.join(&b'&'));
    }
    assert!(fields.iter().all(|field| !kept[field.range.start as usize..field.range.end as usize].contains(&b'&')));
    if let Ok(query) = str::from_utf8(input) {
        assert_eq!(
            form::without(query, |pair| pair.known_name() == Some(Name::Token)).as_bytes(),
            expected.join(&b'&')
        );
    }
}

pub fn without_token_parts(input: &[u8]) -> Vec<u8> {
    let (kept, fields) = same_for_all(cuts(input).map(|chunks| {
        let (mut filter, mut out) =
            (MultipartFilter::new("multipart/form-data; boundary=\"b\"", |_| true).unwrap(), Filtered::default());
        chunks.for_each(|chunk| filter.push(chunk, &mut out));
        filter.finish(&mut out);
        (out.bytes, out.fields)
    }));
    let bounds: Vec<_> =
        fields.iter().flat_map(|field| [field.range.start, field.range.end]).chain([kept.len() as u64]).collect();
    assert!(bounds.is_sorted(), "{fields:?}");
    kept
}

fn multipart(input: &[u8]) {
    let kept = without_token_parts(input);
    assert!(kept == input || kept.len() < input.len() && contains(&input.to_ascii_lowercase(), b"token"));
}

fn path(input: &[u8]) {
    let Some(path) = str::from_utf8(input).ok().and_then(|raw| CleanPath::resolve(raw).ok()) else { return };
    let segments: Vec<_> = path.segments().collect();
    let sent = path.raw_after(0);
    // However often a server decodes what is sent, it finds these segments and no way up.
    let mut seen = sent.as_bytes().to_vec();
    for _ in 0..3 {
        seen = percent_decode(&seen).collect();
        let found: Vec<_> = seen.split(|byte| b"/\\".contains(byte)).filter(|segment| !segment.is_empty()).collect();
        assert_eq!(found.len(), segments.len());
        assert!(found.iter().all(|segment| !matches!(segment.trim_ascii(), b"." | b"..") && !segment.contains(&0)));
        // Only a file's name can end the path early, and what is left of it is no way up either.
        let ends_early = |byte: &u8| b";?#".contains(byte);
        assert!(!found.iter().rev().skip(1).any(|segment| segment.iter().any(ends_early)));
        assert!(!matches!(found.last().and_then(|name| name.split(ends_early).next()), Some(b"." | b"..")));
    }
    let holds_file_name = seen.iter().any(|byte| b";?#".contains(byte)) || contains(&seen, "．".as_bytes());
    for count in 0..=if holds_file_name { 0 } else { segments.len() } {
        let rest = path.raw_after(count);
        assert!(CleanPath::parse(&rest).is_ok_and(|rest| rest.segments().eq(segments[count..].iter().copied())));
    }
    Operation::classify(&segments, &Method::GET, "", false, &[]);
    let in_layer = [&["arcgis", "rest", "services", "folder", "name", "featureserver", "0"], &segments[..]].concat();
    let operation = Operation::classify(&in_layer, &Method::GET, "", false, &[]);
    assert!(operation.class != Class::Read || !segments.contains(&"deletefeatures"), "{segments:?}");
}

fn legacy(input: &[u8]) {
    let paths = LegacyPaths::new(&CONFIG);
    assert!(paths.unwrap_all(input).is_none() || contains(&input.to_ascii_lowercase(), b"proxy"));
    let Ok(query) = str::from_utf8(input) else { return };
    let Some(url) = paths.target_url("", &format!("{query}&token=last")) else { return };
    let (authority, path, query) = split_url(&url).unwrap();
    assert!(![authority, path].concat().contains("token=last") && query.unwrap().ends_with("token=last"), "{url}");
}

fn return_to(input: &[u8]) {
    let wanted = String::from_utf8_lossy(input);
    let Some(location) = return_to::resolve(&wanted, &CONFIG.public_url, &CONFIG.cors_origins) else { return };
    assert!(
        ["http://maps.example/", "https://listed.example/"].iter().any(|origin| location.starts_with(origin)),
        "{location}"
    );
    assert!(location.bytes().all(|byte| byte.is_ascii_graphic()), "{location}");
}

fn cookie(input: &[u8]) {
    let lines = input.split(|&byte| byte == b'\n').filter_map(|line| HeaderValue::from_bytes(line).ok());
    let (cookies, headers) = (Cookies::new(&CONFIG), lines.map(|line| (http::header::COOKIE, line)).collect());
    assert!(matches!(cookies.session(&headers), SessionCookie::Nothing) || contains(input, b"arcgate"));
    let passed_on = cookies.others(&headers).into_iter().map(|line| (http::header::COOKIE, line)).collect();
    assert!(
        matches!(cookies.session(&passed_on), SessionCookie::Nothing) && cookies.sign_ins(&passed_on).next().is_none()
    );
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

fn rewriter(input: &[u8]) {
    let out = rewritten(input);
    let triggers =
        ["gis.example", "secret", "token", "preferredhost", "tileservers", "urlkey", "portalhostname", "custombaseurl"];
    assert!(out == input || triggers.iter().any(|trigger| contains(&input.to_ascii_lowercase(), trigger.as_bytes())));
    if !input.contains(&b'\\') && serde_json::from_slice::<Value>(input).is_ok() && !contains(input, b"token") {
        assert!(serde_json::from_slice::<Value>(&out).is_ok(), "{}", String::from_utf8_lossy(&out));
    }
}
