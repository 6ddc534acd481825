//! Adds the headers of `[reply_headers]` to a reply, without weakening one that arcgate has set for safety.

use http::{HeaderMap, HeaderName, header};

use super::{headers, reply::PAGE_POLICY};

pub fn is_policy(name: &HeaderName) -> bool {
    name == header::CONTENT_SECURITY_POLICY || name == header::CONTENT_SECURITY_POLICY_REPORT_ONLY
}

/// Adds those of `configured` that `is_due` names.
pub fn add(reply: &mut HeaderMap, configured: &HeaderMap, is_due: impl Fn(&HeaderName) -> bool) {
    let forbids =
        |reply: &HeaderMap, word| headers::list(reply, header::CACHE_CONTROL).any(|it| it.eq_ignore_ascii_case(word));
    let (is_never_stored, is_private) = (forbids(reply, "no-store"), forbids(reply, "private"));
    // arcgate's own pages allow nothing but their style, which a second policy could only take away.
    let is_own_page = reply.get(header::CONTENT_SECURITY_POLICY).is_some_and(|policy| policy == PAGE_POLICY);
    for (name, value) in configured.iter().filter(|(name, _)| is_due(name)) {
        match name.as_str() {
            // A browser obeys every policy that it is given.
            _ if is_policy(name) && is_own_page => {}
            _ if is_policy(name) => _ = reply.append(name, value.clone()),
            "vary" => {
                let both = headers::list(reply, name).chain(value.to_str()).collect::<Vec<_>>().join(", ");
                reply.insert(name, headers::value(both));
            }
            "cache-control" if is_never_stored => {}
            "cache-control" if is_private => {
                reply.insert(name, value.clone());
                keep_from_shared_caches(reply);
            }
            _ if is_for_shared_caches(name.as_str()) && (is_never_stored || is_private) => {}
            "x-content-type-options" | "referrer-policy" | "cross-origin-resource-policy" => {
                reply.entry(name).or_insert_with(|| value.clone());
            }
            _ => _ = reply.insert(name, value.clone()),
        }
    }
}

fn is_for_shared_caches(name: &str) -> bool {
    name.ends_with("-cache-control") || matches!(name, "surrogate-control" | "edge-control" | "x-accel-expires")
}

/// Leaves of the caching headers only what a person's own browser needs.
pub fn keep_from_shared_caches(headers: &mut HeaderMap) {
    const FOR_BROWSERS: [&str; 7] =
        ["max-age", "no-cache", "no-store", "must-revalidate", "immutable", "no-transform", "stale-while-revalidate"];
    let mut kept = String::new();
    headers.retain(|name, value| {
        if name != header::CACHE_CONTROL {
            return !is_for_shared_caches(name.as_str());
        }
        for directive in value.to_str().unwrap_or("no-store").split(',').map(str::trim_ascii) {
            let name = directive.split('=').next().unwrap_or_default();
            if FOR_BROWSERS.iter().any(|known| name.eq_ignore_ascii_case(known)) {
                kept.extend([", ", directive.split_once("=\"").map_or(directive, |_| "no-cache")]);
            }
        }
        false
    });
    let private = match kept.is_empty() {
        true => http::HeaderValue::from_static("private"),
        false => headers::value(["private", &kept].concat()),
    };
    headers.insert(header::CACHE_CONTROL, private);
}
