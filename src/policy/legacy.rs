//! Reads resource-proxy's URL form, `/proxy/proxy.ashx?https://host/path?query`, as clients really write it.
//!
//! Few clients know that form. Most take the legacy path for the resource and the target for a parameter, and so add
//! a path after the first, put parameters around the second, or encode it as a parameter's name.

use std::borrow::Cow;

use super::{
    path::{CleanPath, depth, normalize_own, sendable},
    url_map::{PrefixMap, host_name, split_url},
};
use crate::{config::Config, http::form};

/// A proxy rule wraps a layer's URL again if that has the proxy in front already.
const MAX_NESTING: usize = 3;
/// A longer text in a document is not taken for a URL.
const MAX_EMBEDDED_LEN: usize = 8 << 10;

pub struct LegacyPaths {
    own_host: String,
    /// Each path, judged and with that of `public_url` before it.
    whole_paths: Vec<String>,
    /// Each path's public URL, by the path with and without that of `public_url`.
    urls: PrefixMap<String>,
}

/// The legacy path that a request's path begins with.
pub struct LegacyPath<'a> {
    pub url: &'a str,
    /// How many segments of the request's path it covers.
    pub covered: usize,
}

impl LegacyPaths {
    pub fn new(config: &Config) -> Self {
        let (mut whole_paths, mut urls) = (Vec::new(), PrefixMap::default());
        for path in &config.legacy.paths {
            let url = config.public_url.join(path);
            whole_paths.push(normalize_own(url.path()));
            for key in [url.path(), path] {
                urls.insert(normalize_own(key), false, url.to_string());
            }
        }
        Self { own_host: host_name(config.public_url.authority()), whole_paths, urls }
    }

    pub fn find(&self, normalized: &str) -> Option<LegacyPath<'_>> {
        if self.whole_paths.is_empty() {
            return None;
        }
        self.urls.longest(normalized).map(|(url, covered)| LegacyPath { url, covered })
    }

    /// The ordinary URL that a call asks for. `below` is the path that follows the legacy path.
    pub fn target_url(&self, below: &str, query: &str) -> Option<String> {
        let url = join(below, self.unwrap(query).as_deref().unwrap_or(query))?;
        Some(self.unwrap(&url).unwrap_or(url))
    }

    /// The target of a legacy URL of arcgate's, which may be relative. None for any other text.
    fn unwrap(&self, url: &str) -> Option<String> {
        std::iter::successors(self.unwrap_once(url), |inner| self.unwrap_once(inner)).take(MAX_NESTING).last()
    }

    fn unwrap_once(&self, url: &str) -> Option<String> {
        let (page, query) = url.split_once('?')?;
        let (path, is_relative) = match split_url(page) {
            Some((authority, path, _)) => (host_name(authority) == self.own_host).then_some((path.into(), false))?,
            None if page.starts_with('/') => (Cow::from(page), false),
            None => (format!("/{}", page.trim_start_matches(['.', '/'])).into(), true),
        };
        let path = CleanPath::parse(&path).ok()?;
        // The page that a relative URL stood in is not known, so the end of a legacy path is enough.
        let names_end = || {
            let name = path.normalized();
            is_relative && !name.is_empty() && self.whole_paths.iter().any(|whole| whole.ends_with(name))
        };
        // Below a legacy path at the root lies every other page.
        let is_own = |covered: &usize| *covered > 0 || !is_relative && path.normalized().is_empty();
        let covered = self.find(path.normalized()).map(|found| found.covered).filter(is_own);
        let covered = covered.or_else(|| names_end().then(|| depth(path.normalized())))?;
        join(&path.raw_after(covered), query)
    }

    /// A document, such as a web map, with each legacy URL replaced by its target. None if it has none.
    pub fn unwrap_all(&self, text: &[u8]) -> Option<Vec<u8>> {
        if self.whole_paths.is_empty() {
            return None;
        }
        let (mut out, mut copied, mut searched) = (Vec::new(), 0, 0);
        while let Some(mark) = memchr::memchr(b'?', &text[searched..]).map(|at| searched + at) {
            let opener = text[searched..mark].iter().rposition(is_edge).map(|at| searched + at);
            let start = opener.map(|at| at + 1).or((searched == 0).then_some(0));
            searched = mark + 1;
            let Some((start, url)) = start.and_then(|start| Some((start, embedded_url(text, start, mark)?))) else {
                continue;
            };
            // JSON may escape each slash, and JSON inside JSON does so again.
            let unescaped: Vec<_> = url.split('/').map(|piece| piece.trim_end_matches('\\')).collect();
            if let Some(target) = self.unwrap(&unescaped.join("/")) {
                out.reserve(text.len() - copied);
                out.extend_from_slice(&text[copied..start]);
                out.extend_from_slice(target.as_bytes());
                copied = start + url.len();
                searched = copied;
            }
        }
        (copied > 0).then(|| {
            out.extend_from_slice(&text[copied..]);
            out
        })
    }
}

fn is_edge(byte: &u8) -> bool {
    byte.is_ascii_whitespace() || b"\"'`<>(".contains(byte)
}

/// The URL that begins at `start` and has its question mark at `mark`. Only one in double quotes can hold a space.
fn embedded_url(text: &[u8], start: usize, mark: usize) -> Option<&str> {
    let is_end = |byte: &u8| match start.checked_sub(1).map(|before| text[before]) {
        None | Some(b'"') => *byte == b'"' || byte.is_ascii_control(),
        Some(_) => is_edge(byte) || *byte == b')',
    };
    let query = &text[mark + 1..];
    let end = mark + 1 + query.iter().take(MAX_EMBEDDED_LEN).position(is_end).unwrap_or(query.len());
    let url = text.get(start..end).filter(|url| url.len() < MAX_EMBEDDED_LEN)?;
    Some(str::from_utf8(url).ok()?.trim_end_matches('\\'))
}

/// Whether the query holds a target.
pub fn has_target(query: &str) -> bool {
    find_target(query).is_some()
}

/// Where the target begins, and whether it is encoded.
fn find_target(query: &str) -> Option<(usize, bool)> {
    let is_url = |text: &[u8]| {
        let starts = |start: &&str| text.get(..start.len()).is_some_and(|it| it.eq_ignore_ascii_case(start.as_bytes()));
        ["https://", "http://", "//"].iter().any(starts)
    };
    let mut starts = std::iter::once(0).chain(query.match_indices(['?', '&']).map(|(at, _)| at + 1));
    starts.find_map(|at| {
        let start = &query.as_bytes()[at..query.len().min(at + "https%3A%2F%2F".len())];
        is_url(&form::decode(start)).then(|| (at, !is_url(start)))
    })
}

/// Puts the target, the path below the legacy path and all parameters together.
fn join(below: &str, query: &str) -> Option<String> {
    let (start, is_encoded) = find_target(query)?;
    let (before, target) = query.split_at(start);
    let target = if is_encoded { decoded(target).into() } else { Cow::from(target) };
    let (mut page, after) = target.split_at(page_length(&target));
    // A client took the target for a parameter without a value. No address of ArcGIS's ends like that.
    if page.ends_with('=') && page.to_ascii_lowercase().contains("/rest/") {
        page = &page[..page.len() - 1];
    }
    let mut url = match below {
        "" | "/" => page.to_owned(),
        below => [page.trim_end_matches('/'), below].concat(),
    };
    let mut separator = '?';
    for parameters in [before.trim_end_matches(['?', '&']), after] {
        let parameters = parameters.trim_start_matches(['?', '&']);
        if !parameters.is_empty() {
            url.push(std::mem::replace(&mut separator, '&'));
            push_parameters(&mut url, parameters);
        }
    }
    Some(url)
}

/// An encoded target is decoded once. What a client has glued on to it was never encoded along with it.
fn decoded(text: &str) -> String {
    let (target, rest) = text.split_at(text.find(['?', '&', '=']).unwrap_or(text.len()));
    let target = sendable(&form::decode(target.as_bytes())).into_owned();
    let awaits_value = target.rfind(['?', '&']).is_some_and(|at| !target[at..].contains('='));
    match rest.strip_prefix('=') {
        Some(after) if !awaits_value && (after.is_empty() || after.starts_with(['?', '&'])) => target + after,
        _ => target + rest,
    }
}

/// Parameters begin at a `?` or at an `&`. But names hold that too, as in `R&D/MapServer` or `R&D.jpg`.
fn page_length(url: &str) -> usize {
    let page = url.split('?').next().unwrap_or_default();
    let starts_pair = |at: &usize| page[at + 1..].matches(['=', '&', '/']).next() == Some("=");
    let end = match page.match_indices('&').map(|(at, _)| at).find(starts_pair) {
        Some(end) => end,
        None if page.len() < url.len() => return page.trim_end_matches('&').len(),
        None => page.len(),
    };
    // Parameters without a value may come first.
    let name = page[..end].rfind('/').unwrap_or(0);
    let is_file = page[name..end].rsplit('&').next().is_some_and(|last| last.contains('.'));
    page[name..end].find('&').filter(|_| !is_file).map_or(end, |at| name + at)
}

/// A further `?` before `name=` stands for an `&`, except in a value that is a URL or has an open quote.
fn push_parameters(url: &mut String, parameters: &str) {
    let (mut rest, mut quotes, mut is_in_url) = (parameters, 0, false);
    while let Some((piece, after)) = rest.split_once('?') {
        let value = piece.rsplit('&').next().unwrap_or_default();
        if value.len() < piece.len() {
            quotes = 0;
            is_in_url = false;
        }
        quotes += ["'", "\"", "%27", "%22"].iter().map(|quote| value.matches(quote).count()).sum::<usize>();
        is_in_url |= value.contains("://");
        let after_name =
            after.trim_start_matches(|letter: char| letter.is_ascii_alphanumeric() || "_.-".contains(letter));
        let is_glue = after_name.len() < after.len() && after_name.starts_with('=') && quotes % 2 == 0 && !is_in_url;
        url.push_str(piece);
        if !(is_glue && piece.ends_with('&')) {
            url.push(if is_glue { '&' } else { '?' });
        }
        rest = after;
    }
    url.push_str(rest);
}
