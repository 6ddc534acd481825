//! resource-proxy's `allowedReferers` patterns. Any program can forge a Referer: this is no guard.

use http::HeaderValue;
use url::Url;

use crate::{
    config::Legacy,
    http::{Kind, Problem},
};

pub fn check(settings: &Legacy, referer: Option<&HeaderValue>) -> Result<(), Problem> {
    if is_allowed(&settings.allowed_referers, referer.and_then(|referer| str::from_utf8(referer.as_bytes()).ok())) {
        return Ok(());
    }
    Err(Problem::new(
        Kind::OriginRefused,
        "Access is denied: the Referer is missing, or not in legacy.allowed_referers.",
    ))
}

pub fn is_allowed(patterns: &[String], referer: Option<&str>) -> bool {
    if patterns.iter().any(|pattern| pattern == "*") {
        return true;
    }
    let referer = referer.and_then(|referer| Url::parse(referer).ok());
    referer.is_some_and(|referer| patterns.iter().any(|pattern| RefererPattern::split(pattern).matches(&referer)))
}

/// The parts of a pattern, which joined give its text. Any may be empty.
pub struct RefererPattern<'a> {
    /// With its slashes, such as `https://` or `//`.
    pub scheme: &'a str,
    pub host: &'a str,
    /// With its colon.
    pub port: &'a str,
    pub path: &'a str,
}

impl<'a> RefererPattern<'a> {
    pub fn split(text: &'a str) -> Self {
        let scheme_end =
            text.find('/').filter(|&at| text[at..].starts_with("//") && (at == 0 || text[..at].ends_with(':')));
        let (scheme, rest) = text.split_at(scheme_end.map_or(0, |at| at + 2));
        let (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        let colon = authority.rfind(':').filter(|&at| !authority[at..].contains([']', '@']));
        let (host, port) = authority.split_at(colon.unwrap_or(authority.len()));
        Self { scheme, host, port, path }
    }

    fn matches(&self, referer: &Url) -> bool {
        let (labels, actual_labels) = (self.host.split('.'), referer.host_str().unwrap_or_default().split('.'));
        let actual_path = match self.path.strip_suffix('*') {
            Some(start) => referer.path().get(..start.len()),
            None => Some(referer.path()),
        };
        let path = self.path.strip_suffix('*').unwrap_or(self.path);

        self.scheme_name().is_none_or(|scheme| scheme.eq_ignore_ascii_case(referer.scheme()))
            && labels.clone().count() == actual_labels.clone().count()
            && labels.zip(actual_labels).all(|(label, actual)| label == "*" || label.eq_ignore_ascii_case(actual))
            && self.port_text().is_none_or(|port| port.parse().ok() == referer.port_or_known_default())
            && (self.path.is_empty() || actual_path.is_some_and(|actual| actual.eq_ignore_ascii_case(path)))
    }

    /// None where any will do.
    fn scheme_name(&self) -> Option<&str> {
        self.scheme.strip_suffix("://")
    }

    /// None where any will do.
    fn port_text(&self) -> Option<&str> {
        self.port.strip_prefix(':').filter(|port| !matches!(*port, "" | "*"))
    }

    /// Why no Referer that a browser sends can match.
    pub fn defect(&self) -> Option<&'static str> {
        let scheme = self.scheme_name().map(str::to_ascii_lowercase);
        let port = self.port_text().map(str::parse::<u16>);
        match (scheme.as_deref(), port) {
            (Some(scheme), _) if !matches!(scheme, "http" | "https") => {
                Some("its scheme is neither http nor https. Without a scheme it takes both")
            }
            (_, Some(Err(_) | Ok(0))) => Some("its port is not a number from 1 to 65535"),
            (Some("http"), Some(Ok(443))) | (Some("https"), Some(Ok(80))) => Some("its port is the other scheme's"),
            _ => self.host_defect().or_else(|| self.path_defect()),
        }
    }

    fn host_defect(&self) -> Option<&'static str> {
        let host = self.host;
        if host.split('.').any(|label| label != "*" && label.contains('*')) {
            return Some("a * in the host stands for one whole label, as in *.example.com/*");
        }
        if !host.is_ascii() {
            return Some("browsers send a host with letters beyond ASCII in its xn-- form");
        }
        let is_label = |label: &str| {
            !label.is_empty() && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_*".contains(&byte))
        };
        // A name cannot end in a number, so such a host is an address.
        let example = host.replace('*', if host.ends_with(|last: char| last.is_ascii_digit()) { "1" } else { "x" });
        let is_as_browsers_write = Url::parse(&format!("http://{example}"))
            .is_ok_and(|url| url.host_str().is_some_and(|sent| sent.eq_ignore_ascii_case(&example)));
        let is_scheme = ["http", "https"].iter().any(|scheme| host.eq_ignore_ascii_case(scheme));
        (!is_as_browsers_write || is_scheme || !host.starts_with('[') && !host.split('.').all(is_label))
            .then_some("it names no host. Write it like maps.example.com/*, and separate patterns with commas")
    }

    fn path_defect(&self) -> Option<&'static str> {
        let start = self.path.strip_suffix('*').unwrap_or(self.path);
        if start.contains('*') || start.split_once([';', '|']).is_some_and(|(_, after)| after.contains('.')) {
            return Some("a * counts only at the end of the path, and only commas separate patterns");
        }
        if start.split('/').any(|segment| matches!(segment, "." | "..")) {
            return Some("browsers send no dot segments, and a pattern is no regular expression");
        }
        let is_as_browsers_write = Url::parse(&format!("http://host{start}")).is_ok_and(|url| url.path() == start);
        (!start.is_empty() && !is_as_browsers_write)
            .then_some("browsers send a path percent-encoded, with forward slashes and without a # part")
    }
}
