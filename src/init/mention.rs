//! Finds the addresses of ArcGIS servers, portals and proxies in source text, however it spells them.

use std::sync::LazyLock;

use aho_corasick::AhoCorasick;
use percent_encoding::percent_decode_str;

/// How far an address may reach before and after the word that gives it away.
pub const CONTEXT: usize = 600;

const PORTAL_KEYS: [&str; 2] = ["portalurl", "sharinghost"];
const PROXY_ENTRY: &str = "<serverurl";
const PROXY_SCRIPTS: [&str; 3] = ["proxy.ashx", "proxy.jsp", "proxy.php"];
/// JSON, JavaScript, HTML and URLs each have their own ways to write a slash.
const SLASHES: [&str; 6] = [r"\u002f", r"\x2f", "&#x2f;", "&#47;", "%2f", "/"];
const COLONS: [&str; 5] = [r"\u003a", r"\x3a", "&#x3a;", "&#58;", "%3a"];

/// An address without its query or login, which may be secrets.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Location {
    /// None where the text leaves the scheme to the page.
    pub is_https: Option<bool>,
    /// In lower case, with its port. Empty for a path on the page's own host.
    pub authority: String,
    /// Empty, or starts with a slash.
    pub path: String,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Mention {
    /// A server's root, and the path below it as far as the service or its task.
    Server(Location, String),
    Portal(Location),
    /// resource-proxy's script, by a path that may be relative to the page.
    Proxy(String),
    /// An entry of resource-proxy's settings that is not plainly an ArcGIS server, such as a whole host.
    Relayed(Location),
}

impl Location {
    pub fn host(&self) -> &str {
        self.authority
            .rsplit_once(':')
            .filter(|(_, port)| !port.ends_with(']'))
            .map_or(&self.authority, |(host, _)| host)
    }

    /// Reads `https://host/path`, `//host/path`, `host.example/path` or `/path` from the end of `text`.
    fn parse(text: &str) -> Option<Self> {
        let (before, rest, has_slashes) = match text.rmatch_indices("//").find(|(at, _)| is_start(&text[..*at])) {
            Some((at, _)) => (&text[..at], &text[at + 2..], true),
            None => ("", text.rsplit(['=', '?', '&']).next()?, false),
        };
        let (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        let authority = authority.rsplit('@').next()?.to_ascii_lowercase();
        let is_plain = |letter: char| letter.is_alphanumeric() || "/-_.~%".contains(letter);
        let segments = path.split('/').filter(|segment| !segment.is_empty());
        let scheme = before.to_ascii_lowercase();
        let location = Self {
            is_https: scheme.ends_with(':').then(|| scheme.ends_with("https:") || scheme.ends_with("wss:")),
            path: segments.flat_map(|segment| ["/", segment]).collect(),
            authority,
        };
        let is_host = location.authority.chars().all(|letter| letter.is_alphanumeric() || "-_.:[]".contains(letter))
            && !location.host().ends_with('.')
            && !location.authority.ends_with(':')
            && url::Url::parse(&format!("https://{}", location.authority)).is_ok();
        // Without slashes, only a dot or a port tells a host from a folder.
        let is_located = match location.authority.as_str() {
            "" => !has_slashes && !path.is_empty(),
            name => is_host && (has_slashes || name.contains(['.', ':']) && !name.starts_with('.')),
        };
        (is_located && path.chars().all(is_plain) && !path.contains("..")).then_some(location)
    }
}

/// Whether two slashes after `before` begin an address, and are no slip inside a path.
fn is_start(before: &str) -> bool {
    before.is_empty() || before.ends_with([':', '=', '?', '/'])
}

fn is_delimiter(letter: char) -> bool {
    letter.is_whitespace() || letter.is_control() || "\"'`<>(),;|^\\".contains(letter)
}

fn replace_ignoring_case(text: &str, old: &str, new: &str) -> String {
    let (lower, mut replaced, mut copied) = (text.to_ascii_lowercase(), String::new(), 0);
    for (at, _) in lower.match_indices(old) {
        replaced.extend([&text[copied..at], new]);
        copied = at + old.len();
    }
    replaced + &text[copied..]
}

/// The text with plain slashes and colons, and with neighbouring strings joined.
fn unescape(bytes: &[u8]) -> String {
    let mut text = String::from_utf8_lossy(bytes).into_owned();
    let escapes = SLASHES.iter().map(|slash| (slash, "/")).chain(COLONS.iter().map(|colon| (colon, ":")));
    for (escape, plain) in escapes.filter(|(escape, _)| escape.len() > 1) {
        text = replace_ignoring_case(&text, escape, plain);
    }
    while text.contains(r"\/") {
        text = text.replace(r"\/", "/");
    }
    let mut pieces = text.split('+');
    let first = pieces.next().unwrap_or_default().to_owned();
    pieces.fold(first, |mut joined, piece| {
        match (joined.trim_end().strip_suffix(['"', '\'']), piece.trim_start().strip_prefix(['"', '\''])) {
            (Some(left), Some(right)) => {
                joined.truncate(left.len());
                joined + right
            }
            _ => joined + "+" + piece,
        }
    })
}

/// Calls `found` for each mention whose telling word starts within `range` of `text`.
pub fn find(text: &[u8], range: std::ops::Range<usize>, found: &mut impl FnMut(Mention)) {
    static WORDS: LazyLock<AhoCorasick> = LazyLock::new(|| {
        let segments = ["rest", "services", "arcgis", "server", "sharing"];
        let in_paths = SLASHES.iter().flat_map(|slash| segments.map(|segment| [slash, segment].concat()));
        let others = PORTAL_KEYS.iter().chain(&PROXY_SCRIPTS).chain(&[PROXY_ENTRY]);
        let words = in_paths.chain(others.map(|word| word.to_string()));
        let mut builder = AhoCorasick::builder();
        builder.ascii_case_insensitive(true).kind(Some(aho_corasick::AhoCorasickKind::DFA));
        builder.build(words).expect("a few short words")
    });
    let mut read_until = 0;
    for word in WORDS.find_iter(&text[range.start..]).map(|word| range.start + word.start()) {
        if word >= range.end {
            break;
        }
        if word >= read_until {
            // One window serves all the words in its middle.
            let (start, end) = (word.saturating_sub(CONTEXT), text.len().min(word + 4 * CONTEXT));
            read_until = if end == text.len() { end } else { end - CONTEXT };
            in_window(&unescape(&text[start..end]), (start > 0, end < text.len()), found);
        }
    }
}

/// `is_cut` tells of each end whether the text goes on beyond it, so that a word there may be only a part.
fn in_window(window: &str, is_cut: (bool, bool), found: &mut impl FnMut(Mention)) {
    let lower = window.to_ascii_lowercase();
    let mut at = 0;
    for word in window.split_inclusive(is_delimiter) {
        let (start, end) = (at, at + word.trim_end_matches(is_delimiter).len());
        at += word.len();
        let is_partial = is_cut.0 && start == 0 || is_cut.1 && end == window.len();
        if is_partial || !word.contains(['/', '.']) {
            continue;
        }
        let before =
            lower[..start].trim_end_matches(|letter: char| letter.is_whitespace() || "\"'`\\".contains(letter));
        let key = before.strip_suffix([':', '=']).map(|key| key.trim_end_matches(is_delimiter));
        let is_portal_value = key.is_some_and(|key| PORTAL_KEYS.iter().any(|name| key.ends_with(name)));
        let is_quoted = lower[..start].ends_with(['"', '\'', '`']);
        let (page, target) = window[start..end].split_once('?').unwrap_or((&window[start..end], ""));
        if PROXY_SCRIPTS.iter().any(|script| page.to_ascii_lowercase().ends_with(script)) {
            let path = if page.contains("//") { Location::parse(page).map(|url| url.path) } else { Some(page.into()) };
            path.filter(|_| is_quoted).map(Mention::Proxy).into_iter().for_each(&mut *found);
        }
        // The rest of the string, as a service's name may hold spaces.
        let tail =
            window[end..].split(['"', '\'', '`', '?', '\n', '\\']).next().filter(|_| is_quoted).unwrap_or_default();
        for address in [page, target.split('?').next().unwrap_or_default()] {
            // What follows a variable is only a piece of an address.
            let is_whole = |location: &Location| !location.authority.is_empty() || is_quoted && !before.ends_with('+');
            match classify(address, tail, is_portal_value && is_quoted) {
                Some(Mention::Server(root, _) | Mention::Portal(root)) if !is_whole(&root) => {}
                None if key.is_some_and(is_proxy_entrys_url) && !address.to_ascii_lowercase().contains("/sharing") => {
                    let target =
                        Location::parse(address).filter(|target| address == page && !target.authority.is_empty());
                    target.map(Mention::Relayed).into_iter().for_each(&mut *found);
                }
                mention => mention.into_iter().for_each(&mut *found),
            }
        }
    }
}

/// Whether `text` ends inside a `<serverUrl>` tag, with the name of its attribute `url`.
fn is_proxy_entrys_url(text: &str) -> bool {
    text.strip_suffix("url").is_some_and(|tag| {
        tag.ends_with(char::is_whitespace) && tag.rfind('<').is_some_and(|at| tag[at..].starts_with(PROXY_ENTRY))
    })
}

fn classify(address: &str, tail: &str, is_portal_value: bool) -> Option<Mention> {
    let lower = format!("{}/", address.to_ascii_lowercase().split('#').next()?);
    let (portal, directory) =
        (lower.find("/sharing/"), lower.find("/rest/services/").or(lower.find("/rest/directories/")));
    if let Some(end) = portal.filter(|portal| directory.is_none_or(|directory| *portal < directory)) {
        let is_api =
            ["rest/", "content/", "oauth2/", "servers/", "proxy/"].iter().any(|it| lower[end + 9..].starts_with(it));
        return Location::parse(&address[..end])
            .filter(|portal| is_api && !portal.authority.is_empty())
            .map(Mention::Portal);
    }
    if is_portal_value {
        return Location::parse(address).filter(|portal| !portal.authority.is_empty()).map(Mention::Portal);
    }
    let soap = || lower.find("/services/").filter(|at| lower[*at..].contains("server/"));
    let socket = || lower.find("/ws/services/");
    if let Some(end) = directory.or_else(socket).or_else(soap).or(lower.strip_suffix("/rest/").map(str::len)) {
        let (root, service) = (Location::parse(&address[..end])?, service_path(&[&address[end..], tail].concat()));
        let names_service = service.to_ascii_lowercase().contains("server");
        let is_certain = if root.authority.is_empty() {
            directory.is_some() && names_service
        } else {
            lower[end..] != *"/rest/" || is_usual_root(&root)
        };
        return is_certain.then_some(Mention::Server(root, service));
    }
    // A root on its own, to which the app adds the rest at run time.
    let root = Location::parse(address).filter(|root| !root.authority.is_empty() && is_usual_root(root))?;
    Some(Mention::Server(root, "/rest/services".into()))
}

fn is_usual_root(root: &Location) -> bool {
    let path = root.path.to_ascii_lowercase();
    matches!(path.as_str(), "/arcgis" | "/server") && !root.host().ends_with("esri.com")
        || path.ends_with("/arcgis") && root.host().ends_with(".arcgis.com")
}

/// `/rest/services/Folder/Name/MapServer` from a path that goes on. A geoprocessing service keeps its task.
fn service_path(path: &str) -> String {
    let path = percent_decode_str(path.split('#').next().unwrap_or_default()).decode_utf8_lossy();
    let is_name = |segment: &&str| {
        !segment.starts_with('.') && !segment.contains(|it: char| it.is_control() || "$&{};%=".contains(it))
    };
    let segments: Vec<_> = path.split('/').filter(|segment| !segment.is_empty()).take_while(is_name).take(6).collect();
    let kind = segments.iter().position(|segment| segment.to_ascii_lowercase().ends_with("server"));
    let length = kind.map_or(3, |at| at + if segments[at].eq_ignore_ascii_case("gpserver") { 2 } else { 1 });
    segments.iter().take(length).flat_map(|segment| ["/", segment.trim()]).collect()
}
