//! Fits a page's Content-Security-Policy to arcgate, and lets nothing through that it stopped before but client.js and its calls.

use http::{HeaderMap, HeaderName, header};

use crate::{
    config::{BaseUrl, Config},
    crypto::random_text,
    http::headers,
};

const HEADERS: [HeaderName; 2] = [header::CONTENT_SECURITY_POLICY, header::CONTENT_SECURITY_POLICY_REPORT_ONLY];
/// The first of these that a policy has decides on script elements.
const SCRIPT_DIRECTIVES: [&str; 3] = ["script-src-elem", "script-src", "default-src"];

/// Each directive is its name and then its sources.
pub(super) struct Policy(pub Vec<Vec<String>>);

fn has(directive: &[String], source: &str) -> bool {
    directive[1..].iter().any(|listed| listed.eq_ignore_ascii_case(source))
}

/// Whether the directive allows everything at `address`, which starts with its scheme.
fn allows(directive: &[String], address: &str) -> bool {
    let (scheme, rest) = address.split_once("://").unwrap_or_default();
    let authority = rest.split('/').next().unwrap_or_default();
    // A source for a plain scheme covers its secure form, and one for a socket covers its handshake.
    let schemes: &[_] = match scheme {
        "http" => &["http", "ws"],
        "https" => &["http", "https", "ws", "wss"],
        "ws" => &["ws"],
        _ => &["ws", "wss"],
    };
    let is_listed = |source: &str| has(directive, source);
    ["'self'", "*", address, &format!("{scheme}://{authority}")].into_iter().any(is_listed)
        || schemes.iter().any(|scheme| is_listed(&format!("{scheme}:")))
}

impl Policy {
    fn parse(text: &str) -> Self {
        let directives =
            text.split(';').map(|directive| directive.split_ascii_whitespace().map(String::from).collect());
        Self(directives.filter(|words: &Vec<_>| !words.is_empty()).collect())
    }

    fn text(&self) -> String {
        self.0.iter().map(|directive| directive.join(" ")).collect::<Vec<_>>().join("; ")
    }

    fn deciding(&self, names: &[&str]) -> Option<usize> {
        names.iter().find_map(|name| self.0.iter().position(|directive| directive[0].eq_ignore_ascii_case(name)))
    }

    fn script_sources(&self) -> Option<&[String]> {
        self.deciding(&SCRIPT_DIRECTIVES).map(|at| &self.0[at][..])
    }

    /// Then addresses count for nothing, and only a nonce lets a script in.
    fn is_strict_dynamic(&self) -> bool {
        self.script_sources().is_some_and(|directive| has(directive, "'strict-dynamic'"))
    }

    fn nonces(&self) -> impl Iterator<Item = &str> {
        let sources = self.script_sources().into_iter().flatten();
        let nonces = sources.filter_map(|source| source.strip_prefix("'nonce-")?.strip_suffix('\''));
        nonces.filter(|nonce| nonce.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"+/=-_".contains(&byte)))
    }

    fn has_nonce(&self, nonce: &str) -> bool {
        self.nonces().any(|own| own == nonce)
    }

    /// Adds `source` to the directive at `at`. If that is the default, a copy of it named `name` gets the source.
    fn add(&mut self, mut at: usize, name: &str, source: String) {
        if self.0[at][0].eq_ignore_ascii_case("default-src") {
            self.0.push([&[name.into()], &self.0[at][1..]].concat());
            at = self.0.len() - 1;
        }
        self.0[at].retain(|listed| !listed.eq_ignore_ascii_case("'none'"));
        self.0[at].push(source);
    }

    fn allow_script(&mut self, public_url: &BaseUrl, nonce: Option<&str>) {
        let Some(at) = self.deciding(&SCRIPT_DIRECTIVES) else { return };
        let script = format!("{public_url}/_auth/client.js");
        match nonce {
            Some(nonce) if self.has_nonce(nonce) => {}
            Some(nonce) if self.is_strict_dynamic() => self.add(at, "script-src", format!("'nonce-{nonce}'")),
            _ if allows(&self.0[at], &script) => {}
            _ => self.add(at, "script-src", script),
        }
    }

    /// client.js asks for its settings and about the session, and can sign out.
    fn allow_calls(&mut self, public_url: &BaseUrl) {
        let endpoints = format!("{public_url}/_auth/");
        if let Some(at) = self.deciding(&["connect-src", "default-src"]).filter(|at| !allows(&self.0[*at], &endpoints))
        {
            self.add(at, "connect-src", endpoints);
        }
    }

    /// What a page may load from a route's upstream, it may load from that route.
    fn follow_routes(&mut self, config: &Config) {
        let governs_loads = |name: &str| name.contains("-src") || name == "form-action";
        let directives = self.0.iter_mut().filter(|directive| governs_loads(&directive[0].to_ascii_lowercase()));
        for directive in directives.filter(|directive| !has(directive, "'self'")) {
            let written = directive[1..].to_vec();
            for route in &config.routes {
                let Some(path) = route.path.as_ref().or(config.legacy.paths.first()) else { continue };
                let public = config.public_url.join(path);
                for upstream in route.spellings() {
                    for (is_socket, below) in written.iter().filter_map(|source| covered(source, &upstream)) {
                        // A legacy path has its target in the query, which no source can name.
                        let address =
                            if route.path.is_some() { format!("{public}/{below}") } else { public.to_string() };
                        let address = if is_socket { address.replacen("http", "ws", 1) } else { address };
                        if !allows(directive, &address) {
                            directive.push(address);
                        }
                    }
                }
            }
        }
    }
}

/// If `source` covers some of `upstream`: whether it is for sockets, and the path below the upstream that it names.
fn covered<'a>(source: &'a str, upstream: &BaseUrl) -> Option<(bool, &'a str)> {
    let only_scheme = source.strip_suffix(':').map(|scheme| (scheme, "*:*"));
    let (scheme, rest) = only_scheme.or(source.split_once("://")).unwrap_or(("http", source));
    let scheme = scheme.to_ascii_lowercase();
    let (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
    let (pattern, actual) = match authority.strip_suffix(":*") {
        Some(host) => (host, upstream.host()),
        None => (
            authority.strip_suffix(":443").or(authority.strip_suffix(":80")).unwrap_or(authority),
            upstream.authority(),
        ),
    };
    let pattern = pattern.to_ascii_lowercase();
    let is_same_host = pattern.strip_prefix('*').map_or(pattern == actual, |domain| actual.ends_with(domain));
    let folder = format!("{}/", upstream.path());
    let covers_all = (path.is_empty() || path.ends_with('/')) && folder.starts_with(path);
    let below = if covers_all { "" } else { path.strip_prefix(&folder)? };
    (is_same_host && matches!(&*scheme, "http" | "https" | "ws" | "wss")).then(|| (scheme.starts_with("ws"), below))
}

pub fn of_headers(headers: &HeaderMap) -> impl Iterator<Item = String> {
    HEADERS.into_iter().flat_map(|name| policies_in(headers, &name))
}

/// None if nothing changes.
pub(super) fn edit_text(text: &str, edit: impl Fn(&mut Policy)) -> Option<String> {
    let mut policy = Policy::parse(text);
    let before = policy.text();
    edit(&mut policy);
    Some(policy.text()).filter(|after| *after != before)
}

pub(super) fn edit_headers(headers: &mut HeaderMap, edit: impl Fn(&mut Policy)) {
    for name in HEADERS {
        let policies: Vec<_> =
            policies_in(headers, &name).into_iter().map(|text| (text.clone(), edit_text(&text, &edit))).collect();
        if policies.iter().any(|(_, edited)| edited.is_some()) {
            headers.remove(&name);
            headers.extend(
                policies.into_iter().map(|(text, edited)| (name.clone(), headers::value(edited.unwrap_or(text)))),
            );
        }
    }
}

/// The policy of a `<meta>` element, if it must change. client.js stands before that element, so it needs no leave.
pub fn fit_meta(text: &str, config: &Config) -> Option<String> {
    edit_text(text, |policy| {
        policy.follow_routes(config);
        policy.allow_calls(&config.public_url);
    })
}

/// A byte that is not UTF-8 spoils only its own directive in a browser, so the rest of its line must stay.
fn policies_in(headers: &HeaderMap, name: &HeaderName) -> Vec<String> {
    let lines: Vec<_> = headers.get_all(name).iter().map(|line| String::from_utf8_lossy(line.as_bytes())).collect();
    lines
        .iter()
        .flat_map(|line| line.split(','))
        .map(str::trim)
        .filter(|text| !text.is_empty())
        .map(String::from)
        .collect()
}

/// Edits a page's policy headers, and returns the nonce that the script's tag needs.
pub fn fit_headers(headers: &mut HeaderMap, config: &Config) -> Option<String> {
    let policies: Vec<_> = of_headers(headers).map(|text| Policy::parse(&text)).collect();
    let all = || policies.iter();
    let is_enough = |nonce: &&str| all().all(|policy| !policy.is_strict_dynamic() || policy.has_nonce(nonce));
    let mut nonce = all().flat_map(Policy::nonces).find(is_enough).map(String::from);
    if nonce.is_none() && all().any(Policy::is_strict_dynamic) {
        nonce = Some(random_text());
        // A 304 would bring a new policy to a page that holds the old nonce.
        headers.remove(header::ETAG);
        headers.remove(header::LAST_MODIFIED);
    }
    edit_headers(headers, |policy| {
        policy.follow_routes(config);
        policy.allow_script(&config.public_url, nonce.as_deref());
        policy.allow_calls(&config.public_url);
    });
    nonce
}
