//! `[reply_headers]`, and an app's own.

use http::{HeaderMap, HeaderName, HeaderValue};

use super::table::Table;

/// These describe one reply, or carry a decision that another setting makes.
fn is_arcgates_to_set(name: &str) -> bool {
    let is_policy = name.starts_with("content-security-policy");
    name.starts_with("content-") && !is_policy && name != "content-language"
        || name.starts_with("access-control-")
        || matches!(
            name,
            "accept-ranges"
                | "connection"
                | "date"
                | "etag"
                | "keep-alive"
                | "last-modified"
                | "location"
                | "proxy-connection"
                | "set-cookie"
                | "te"
                | "trailer"
                | "transfer-encoding"
                | "upgrade"
                | "www-authenticate"
                | "x-request-id"
        )
}

pub(super) fn read(table: &Table) -> HeaderMap {
    let mut headers = HeaderMap::new();
    for key in table.keys() {
        // A long policy is often written over several lines.
        let value = table.with(&key, |text| {
            let line = text.lines().map(str::trim).collect::<Vec<_>>().join(" ");
            HeaderValue::try_from(line).map_err(|_| "holds a character that a header cannot carry")
        });
        // A variable's name cannot hold a hyphen.
        match HeaderName::try_from(key.replace('_', "-")) {
            Ok(name) if is_arcgates_to_set(name.as_str()) => {
                table.mistake(&key, "is arcgate's to set; remove it, and for other origins see cors.origins");
            }
            Ok(name) => headers.extend(value.map(|value| (name, value))),
            Err(_) => table.mistake(&key, "is no valid header name"),
        }
    }
    headers
}
