//! The URLs of a `proxy.config`, in one spelling.

use std::fmt;

use percent_encoding::percent_decode_str;
use url::{Host, Url};

use super::{proxy_config::Attribute, report::Warnings};
use crate::config::is_loopback;

#[derive(Clone, PartialEq, Eq)]
pub(super) struct Address {
    pub(super) https: bool,
    /// False for `//host` and `host`, which stood for both schemes.
    scheme_was_given: bool,
    host: Host,
    /// None for the scheme's own port.
    port: Option<u16>,
    pub(super) segments: Vec<String>,
}

impl Address {
    /// Reads a URL, leaving out a final `/*`. None if it names no web server.
    pub(super) fn read(attribute: &Attribute, warnings: &mut Warnings) -> Option<Self> {
        let written = attribute.trimmed();
        let written = written.strip_suffix("/*").unwrap_or(written);
        let scheme_was_given = written.split_once('/').is_some_and(|(first, _)| first.ends_with(':'));
        let url = if scheme_was_given {
            Url::parse(written).ok()?
        } else {
            with_likely_scheme(written.strip_prefix("//").unwrap_or(written))?
        };
        let host = url.host()?.to_owned();
        let is_name = |name: &str| name.chars().all(|c| c.is_alphanumeric() || "-_.".contains(c));
        if !matches!(url.scheme(), "http" | "https") || !url.domain().is_none_or(is_name) || url.path().contains('*') {
            return None;
        }

        let mut warn = |message: &str| {
            warnings.add(attribute.line, format!("`{}` {message}", attribute.name));
        };
        if !scheme_was_given {
            let scheme = url.scheme();
            warn(&format!("has no scheme and is imported as {scheme}. Change that if the server differs"));
        }
        if url.query().is_some_and(|query| !query.is_empty()) {
            warn("has a query, which is left out. The apps must send those parameters themselves");
        }
        if !url.username().is_empty() || url.password().is_some() {
            warn("holds a login, which is left out. Put an Authorization header into the route's `headers`");
        }
        if let Some(doubt) = attribute.doubt {
            warn(&format!("{doubt}. Check it in the output"));
        }
        let segments = url.path_segments()?.filter(|segment| !segment.is_empty());
        Some(Self {
            https: url.scheme() == "https",
            scheme_was_given,
            host,
            port: url.port(),
            segments: segments.map(str::to_owned).collect(),
        })
    }

    pub(super) fn online_token_service() -> Self {
        Self {
            https: true,
            scheme_was_given: true,
            host: Host::Domain("www.arcgis.com".to_owned()),
            port: None,
            segments: ["sharing", "rest", "oauth2", "token"].map(str::to_owned).into(),
        }
    }

    pub(super) fn host(&self) -> &Host {
        &self.host
    }

    /// Whether what is sent here crosses a network unencrypted.
    pub(super) fn is_exposed(&self) -> bool {
        !self.https && !is_loopback(&self.host)
    }

    /// Only the standard port says where the same server's https is.
    pub(super) fn can_move_to_https(&self) -> bool {
        self.port.is_none()
    }

    /// Whether `other` is this address or lies below it, by arcgate's rules: in any scheme and
    /// letter case.
    pub(super) fn contains(&self, other: &Self) -> bool {
        self.segments.len() <= other.segments.len() && self.agrees_with(other, usize::MAX)
    }

    pub(super) fn is_same_place(&self, other: &Self) -> bool {
        self.segments.len() == other.segments.len() && self.contains(other)
    }

    /// One host may serve several ArcGIS sites, each under its own first segment.
    pub(super) fn is_same_site(&self, other: &Self) -> bool {
        self.segments.is_empty() == other.segments.is_empty() && self.agrees_with(other, 1)
    }

    /// Whether resource-proxy, which took schemes literally, applied this address to every scheme
    /// of `other`.
    pub(super) fn covers_scheme_of(&self, other: &Self) -> bool {
        !self.scheme_was_given || other.scheme_was_given && self.https == other.https
    }

    fn agrees_with(&self, other: &Self, depth: usize) -> bool {
        let port = |address: &Self| address.port.filter(|port| !matches!(port, 80 | 443));
        let plain = |segment: &str| percent_decode_str(segment).decode_utf8_lossy().to_lowercase();
        let mut pairs = self.segments.iter().zip(&other.segments).take(depth);
        self.host == other.host && port(self) == port(other) && pairs.all(|(ours, theirs)| plain(ours) == plain(theirs))
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let scheme = if self.https { "https" } else { "http" };
        write!(f, "{scheme}://{}", self.host)?;
        if let Some(port) = self.port {
            write!(f, ":{port}")?;
        }
        self.segments.iter().try_for_each(|it| write!(f, "/{it}"))
    }
}

/// https, except on a port that is known for plain http or on this machine.
fn with_likely_scheme(rest: &str) -> Option<Url> {
    if rest.starts_with(['/', '\\', '.']) {
        return None;
    }
    let secure = Url::parse(&format!("https://{rest}")).ok()?;
    let plain = Url::parse(&format!("http://{rest}")).ok()?;
    let is_plain = match secure.port().or(plain.port()) {
        Some(80 | 6080 | 7080 | 8080) => true,
        Some(443 | 6443 | 7443 | 8443) => false,
        _ => is_loopback(&secure.host()?),
    };
    Some(if is_plain { plain } else { secure })
}
