//! Kinds of value that several sections have.

use super::{BaseUrl, table::Table};

/// Reads the addresses that arcgate connects to.
#[derive(Clone, Copy)]
pub(super) struct Destinations {
    pub allow_plain_http: bool,
}

impl Destinations {
    pub fn check(self, text: &str) -> Result<BaseUrl, &'static str> {
        let url: BaseUrl = text.parse()?;
        if url.is_https() || url.is_loopback() || self.allow_plain_http {
            return Ok(url);
        }
        Err("is plain http, which shows its traffic to the network; use https, or set outbound.allow_plain_http = true")
    }

    pub fn read(self, table: &Table, key: &str) -> Option<BaseUrl> {
        table.with(key, |text| self.check(text))
    }
}

/// Takes the place of a wrong address, so that what lies around it is still checked. It is never called.
pub(super) fn stand_in_url() -> BaseUrl {
    "https://wrong.invalid".parse().expect("arcgate spelled this address itself")
}

pub fn plain_name(text: &str) -> Result<String, &'static str> {
    let is_plain = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
    is_plain.then(|| text.into()).ok_or("may hold only letters, digits, - and _")
}

/// A path on arcgate's own address, without its final slash.
pub fn local_path(text: &str) -> Result<String, &'static str> {
    let segments: Vec<_> = text.split('/').filter(|segment| !segment.is_empty()).collect();
    if text.contains(|c: char| c.is_control() || "?#\\;%:\"'<>".contains(c))
        || segments.iter().any(|segment| segment.ends_with('.'))
    {
        return Err("must be a plain path, such as \"/arcgis\"");
    }
    if segments.first().is_some_and(|first| first.eq_ignore_ascii_case("_auth")) {
        return Err("lies under /_auth, which arcgate uses itself; choose another path");
    }
    Ok(segments.iter().flat_map(|segment| ["/", segment]).collect())
}
