//! The headers that make an upstream's reply safe to hand to a browser on arcgate's origin.

use http::{HeaderMap, HeaderValue, StatusCode, header};

use crate::http::{headers, problem::CHALLENGE, reply::READABLE_SANDBOX, site_headers::keep_from_shared_caches};

/// Removes what concerns only the upstream's own connection and origin.
pub fn remove_foreign(status: StatusCode, headers: &mut HeaderMap) {
    headers::strip(headers, |name, _| is_origin_scoped(name));
    match status {
        StatusCode::UNAUTHORIZED => drop(headers.insert(header::WWW_AUTHENTICATE, CHALLENGE)),
        StatusCode::UPGRADE_REQUIRED => headers::name_websocket(headers),
        _ => {}
    }
}

/// Keeps the reply from running as a page. `is_read_from_frame` lets the page around it read it all the same.
pub fn sandbox(status: StatusCode, headers: &mut HeaderMap, is_read_from_frame: bool) {
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    match passive_type(headers) {
        // Respelled, because a browser reads `application/pdf;,text/html` as HTML.
        Some(passive) => drop(headers.insert(header::CONTENT_TYPE, passive)),
        // A browser would give its cached copy a new policy or type, whatever that copy is.
        None if status == StatusCode::NOT_MODIFIED => drop(headers.remove(header::CONTENT_TYPE)),
        None if is_read_from_frame
            && headers::has_media_type(headers, "text/html")
            && !headers.contains_key(header::CONTENT_DISPOSITION) =>
        {
            headers.remove(header::X_FRAME_OPTIONS);
            headers.insert(header::CONTENT_SECURITY_POLICY, READABLE_SANDBOX);
        }
        None => drop(headers.insert(header::CONTENT_SECURITY_POLICY, HeaderValue::from_static("sandbox"))),
    }
}

/// The types that run nothing, and whose viewer a sandbox would switch off.
fn passive_type(headers: &HeaderMap) -> Option<HeaderValue> {
    let full = headers.get(header::CONTENT_TYPE)?.as_bytes();
    let starts = |start: &[u8]| full.get(..start.len()).is_some_and(|actual| actual.eq_ignore_ascii_case(start));
    let essence =
        (starts(b"application/pdf") || starts(b"audio/") || starts(b"video/")).then(|| headers::media_type(headers))?;
    essence
        .bytes()
        .all(|byte| byte.is_ascii_alphanumeric() || b"/-.".contains(&byte))
        .then(|| headers::value(essence.to_ascii_lowercase()))
}

/// Headers by which an upstream would set state or policy for arcgate's origin, or steer a proxy before it.
fn is_origin_scoped(name: &str) -> bool {
    matches!(
        name,
        "set-cookie"
            | "set-cookie2"
            | "www-authenticate"
            | "content-security-policy"
            | "service-worker-allowed"
            | "clear-site-data"
            | "refresh"
            | "strict-transport-security"
            | "alt-svc"
            | "nel"
            | "report-to"
            | "reporting-endpoints"
            | "timing-allow-origin"
            | "x-sendfile"
            | "x-esri-authorization"
            | "authorization"
    ) || name.starts_with("access-control-")
        || name.starts_with("x-accel-")
}

/// The URL no longer holds a token, so a shared cache could not tell one person's copy from another's.
pub fn make_private(headers: &mut HeaderMap) {
    keep_from_shared_caches(headers);
    // One line, because some caches read only the first.
    let vary = match headers.contains_key(header::VARY) {
        true => headers::value(headers::list(headers, header::VARY).chain(["Cookie"]).collect::<Vec<_>>().join(", ")),
        false => HeaderValue::from_static("Cookie"),
    };
    headers.insert(header::VARY, vary);
}
