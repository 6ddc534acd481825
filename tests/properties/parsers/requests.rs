//! The parsers of a request's address and headers.

use arcgate::internals::{
    arcgis::operation::{Class, Operation},
    http::conditions,
    policy::{legacy::LegacyPaths, path::CleanPath, return_to, url_map::split_url},
    session::cookie::{Cookies, SessionCookie},
};
use http::{HeaderMap, HeaderName, HeaderValue, Method, header};
use percent_encoding::percent_decode;

use super::{CONFIG, contains};

pub fn path(input: &[u8]) {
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

pub fn legacy(input: &[u8]) {
    let paths = LegacyPaths::new(&CONFIG);
    assert!(paths.unwrap_all(input).is_none() || contains(&input.to_ascii_lowercase(), b"proxy"));
    let holds_marker = percent_decode(input).decode_utf8_lossy().contains("last");
    let Some(query) = str::from_utf8(input).ok().filter(|_| !holds_marker) else { return };
    let Some(url) = paths.target_url("", &format!("{query}&token=last")) else { return };
    let (authority, path, query) = split_url(&url).unwrap();
    assert!(![authority, path].concat().contains("token=last") && query.unwrap().ends_with("token=last"), "{url}");
}

pub fn return_to(input: &[u8]) {
    let wanted = String::from_utf8_lossy(input);
    let Some(location) = return_to::resolve(&wanted, &CONFIG.public_url, &CONFIG.cors_origins) else { return };
    assert!(
        ["http://maps.example/", "https://listed.example/"].iter().any(|origin| location.starts_with(origin)),
        "{location}"
    );
    assert!(location.bytes().all(|byte| byte.is_ascii_graphic()), "{location}");
}

pub fn cookie(input: &[u8]) {
    let lines = input.split(|&byte| byte == b'\n').filter_map(|line| HeaderValue::from_bytes(line).ok());
    let (cookies, headers) = (Cookies::new(&CONFIG), lines.map(|line| (header::COOKIE, line)).collect());
    assert!(matches!(cookies.session(&headers), SessionCookie::Nothing) || contains(input, b"arcgate"));
    let passed_on = cookies.others(&headers).into_iter().map(|line| (header::COOKIE, line)).collect();
    assert!(
        matches!(cookies.session(&passed_on), SessionCookie::Nothing) && cookies.sign_ins(&passed_on).next().is_none()
    );
}

/// A header from each line that is one.
fn header_lines(text: &[u8]) -> HeaderMap {
    let header = |line: &[u8]| {
        let (name, value) = line.split_at(line.iter().position(|&byte| byte == b':')?);
        Some((HeaderName::from_bytes(name).ok()?, HeaderValue::from_bytes(value[1..].trim_ascii()).ok()?))
    };
    text.split(|&byte| byte == b'\n').filter_map(header).collect()
}

/// The status, the headers and the bytes agree with each other, and with what was asked.
pub fn conditions(input: &[u8]) {
    let request = header_lines(input);
    let whole = header_lines(b"etag: \"v1\"\nlast-modified: Sun, 06 Nov 1994 08:49:37 GMT\naccept-ranges: bytes");
    let text = |name| request.get(name).map(|value| String::from_utf8_lossy(value.as_bytes()));
    let names_this_version = |name| {
        let mut lines = request.get_all(name).into_iter().map(HeaderValue::as_bytes);
        lines.any(|line| contains(line, b"\"v1\"") || line.contains(&b'*'))
    };
    for length in [0, 1, 100, u64::MAX] {
        let (reply, part) = conditions::answer(&Method::GET, &request, whole.clone(), length);
        let (status, stated) = (reply.status().as_u16(), reply.headers().get(header::CONTENT_RANGE));
        let for_head = conditions::answer(&Method::HEAD, &request, whole.clone(), length).0.status();
        assert_eq!(for_head, if matches!(status, 206 | 416) { 200 } else { status });
        assert!(status == 412 || !request.contains_key("if-match") || names_this_version("if-match"));
        match status {
            200 => assert_eq!((part, stated), (0..length, None)),
            304 if request.contains_key("if-none-match") => {
                assert!(part.is_empty() && names_this_version("if-none-match"))
            }
            304 => assert!(part.is_empty() && request.contains_key("if-modified-since")),
            412 => assert!(part.is_empty() && text("if-match").or(text("if-unmodified-since")).is_some()),
            _ => {
                assert!(request.get("if-range").is_none_or(|known| whole.values().any(|own| own == known)));
                let asked = text("range").unwrap();
                let (first, last) = asked["bytes=".len()..].trim().split_once('-').unwrap();
                let (first, last) = match (first.parse::<u64>(), last.parse::<u64>()) {
                    (Ok(first), last) => (first, last.unwrap_or(u64::MAX)),
                    (Err(_), count) => (length.saturating_sub(count.unwrap()), u64::MAX),
                };
                if first < length {
                    let last = last.min(length - 1);
                    assert_eq!((status, part), (206, first..last + 1));
                    assert_eq!(stated.unwrap(), &format!("bytes {first}-{last}/{length}"));
                } else {
                    assert_eq!((status, part), (416, 0..0));
                    assert_eq!(stated.unwrap(), &format!("bytes */{length}"));
                }
            }
        }
    }
}
