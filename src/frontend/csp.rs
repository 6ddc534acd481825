//! Fits a page's Content-Security-Policy to arcgate, and lets nothing through that it stopped before but client.js.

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
struct Policy(Vec<Vec<String>>);

fn has(directive: &[String], source: &str) -> bool {
    directive[1..].iter().any(|listed| listed.eq_ignore_ascii_case(source))
}

fn allows_origin(directive: &[String], url: &BaseUrl) -> bool {
    let scheme = if url.is_https() { "https:" } else { "http:" };
    ["'self'", "*", scheme, url.origin()].iter().any(|source| has(directive, source))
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

    fn script_directive(&self) -> Option<usize> {
        let position = |name| self.0.iter().position(|directive| directive[0].eq_ignore_ascii_case(name));
        SCRIPT_DIRECTIVES.into_iter().find_map(position)
    }

    fn script_sources(&self) -> Option<&[String]> {
        self.script_directive().map(|at| &self.0[at][..])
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

    fn allow_script(&mut self, public_url: &BaseUrl, nonce: Option<&str>) {
        let Some(mut at) = self.script_directive() else { return };
        let source = match nonce {
            Some(nonce) if self.has_nonce(nonce) => return,
            Some(nonce) if self.is_strict_dynamic() => format!("'nonce-{nonce}'"),
            _ if allows_origin(&self.0[at], public_url) => return,
            _ => format!("{public_url}/_auth/client.js"),
        };
        if self.0[at][0].eq_ignore_ascii_case("default-src") {
            self.0.push([&["script-src".into()], &self.0[at][1..]].concat());
            at = self.0.len() - 1;
        }
        self.0[at].retain(|listed| !listed.eq_ignore_ascii_case("'none'"));
        self.0[at].push(source);
    }

    /// What a page may load from a route's upstream, it may load from that route.
    fn follow_routes(&mut self, config: &Config) {
        let governs_loads = |name: &str| name.to_ascii_lowercase().contains("-src") || name == "form-action";
        for directive in &mut self.0 {
            if !governs_loads(&directive[0]) || allows_origin(directive, &config.public_url) {
                continue;
            }
            for route in &config.routes {
                let Some(public) = route.path.as_ref().map(|path| config.public_url.join(path)) else { continue };
                for upstream in route.spellings() {
                    let sources = directive[1..].iter().filter_map(|source| public_source(source, &upstream, &public));
                    let new: Vec<_> = sources.filter(|source| !directive.contains(source)).collect();
                    directive.extend(new);
                }
            }
        }
    }
}

/// The source that covers as much of `public` as `source` covers of `upstream`.
fn public_source(source: &str, upstream: &BaseUrl, public: &BaseUrl) -> Option<String> {
    let (scheme, rest) = source.split_once("://").unwrap_or(("", source));
    let (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
    let (pattern, actual) = match authority.strip_suffix(":*") {
        Some(host) => (host.to_ascii_lowercase(), upstream.host()),
        None => (authority.trim_end_matches(":443").to_ascii_lowercase(), upstream.authority()),
    };
    let is_same_host = pattern.strip_prefix('*').map_or(pattern == actual, |domain| actual.ends_with(domain));
    let folder = format!("{}/", upstream.path());
    let covers_all = (path.is_empty() || path.ends_with('/')) && folder.starts_with(path);
    let below = if covers_all { "" } else { path.strip_prefix(&folder)? };
    let address = format!("{public}/{below}");
    is_same_host.then(|| if scheme.starts_with("ws") { address.replacen("http", "ws", 1) } else { address })
}

/// The policy of a `<meta>` element, if it must change. client.js stands before that element, so it needs no leave.
pub fn fit_meta(text: &str, config: &Config) -> Option<String> {
    let mut policy = Policy::parse(text);
    let before = policy.text();
    policy.follow_routes(config);
    Some(policy.text()).filter(|after| *after != before)
}

/// A byte that is not UTF-8 spoils only its own directive in a browser, so the rest of its line must stay.
fn policies_in(headers: &HeaderMap, name: HeaderName) -> Vec<Policy> {
    let lines: Vec<_> = headers.get_all(name).iter().map(|line| String::from_utf8_lossy(line.as_bytes())).collect();
    lines.iter().flat_map(|line| line.split(',')).map(Policy::parse).filter(|policy| !policy.0.is_empty()).collect()
}

/// Edits a page's policy headers, and returns the nonce that the script's tag needs.
pub fn fit_headers(headers: &mut HeaderMap, config: &Config) -> Option<String> {
    let mut policies = HEADERS.map(|name| policies_in(headers, name));
    let all = || policies.iter().flatten();
    let is_enough = |nonce: &&str| all().all(|policy| !policy.is_strict_dynamic() || policy.has_nonce(nonce));
    let mut nonce = all().flat_map(Policy::nonces).find(is_enough).map(String::from);
    if nonce.is_none() && all().any(Policy::is_strict_dynamic) {
        nonce = Some(random_text());
        // A 304 would bring a new policy to a page that holds the old nonce.
        headers.remove(header::ETAG);
        headers.remove(header::LAST_MODIFIED);
    }
    for (name, policies) in HEADERS.into_iter().zip(&mut policies) {
        let before: Vec<_> = policies.iter().map(Policy::text).collect();
        for policy in policies.iter_mut() {
            policy.follow_routes(config);
            policy.allow_script(&config.public_url, nonce.as_deref());
        }
        if !policies.iter().map(Policy::text).eq(before) {
            headers.remove(&name);
            headers.extend(policies.iter().map(|policy| (name.clone(), headers::value(policy.text()))));
        }
    }
    nonce
}
