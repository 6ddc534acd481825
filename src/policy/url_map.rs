//! Longest-prefix look-up on whole segments, for paths and for URLs.

use foldhash::{HashMap, HashSet};

use super::path::{depth, normalize_own};
use crate::config::BaseUrl;

const ONLINE: &str = "www.arcgis.com";

/// Costs a look-up for each segment, however many entries it has.
pub struct PrefixMap<T> {
    entries: HashMap<String, PrefixEntry<T>>,
    deepest: usize,
}

struct PrefixEntry<T> {
    exact: Option<T>,
    prefix: Option<T>,
}

impl<T> Default for PrefixMap<T> {
    fn default() -> Self {
        Self { entries: HashMap::default(), deepest: 0 }
    }
}

impl<T> PrefixMap<T> {
    /// Of two equal keys the first stays.
    pub fn insert(&mut self, key: String, exact: bool, value: T) {
        self.deepest = self.deepest.max(depth(&key));
        let entry = self.entries.entry(key).or_insert(PrefixEntry { exact: None, prefix: None });
        if exact { &mut entry.exact } else { &mut entry.prefix }.get_or_insert(value);
    }

    /// The best entry for `key`, and how many slashes of `key` it covers.
    pub fn longest(&self, key: &str) -> Option<(&T, usize)> {
        let (mut end, mut slashes) = (key.len(), 0);
        for (at, _) in key.bytes().enumerate().filter(|(_, byte)| *byte == b'/') {
            if slashes == self.deepest {
                end = at;
                break;
            }
            slashes += 1;
        }
        loop {
            if let Some(entry) = self.entries.get(&key[..end])
                && let Some(value) = entry.exact.as_ref().filter(|_| end == key.len()).or(entry.prefix.as_ref())
            {
                return Some((value, slashes));
            }
            end = key[..end].rfind('/')?;
            slashes -= 1;
        }
    }
}

/// The same for URLs, where ArcGIS Online's portal also answers under every organisation's own name.
pub struct UrlMap<T> {
    by_name: PrefixMap<T>,
    /// Online's entries again, with all of its names as one.
    by_any_name: PrefixMap<T>,
    hosts: HashSet<String>,
}

pub struct Found<'a, T> {
    pub value: &'a T,
    /// How many segments of the path the entry covers.
    pub covered: usize,
    /// An entry for the very host goes before one that knows it by another name.
    pub closeness: u8,
}

impl<T> Default for UrlMap<T> {
    fn default() -> Self {
        Self { by_name: PrefixMap::default(), by_any_name: PrefixMap::default(), hosts: HashSet::default() }
    }
}

impl<T: Clone> UrlMap<T> {
    pub fn insert(&mut self, url: &BaseUrl, exact: bool, value: T) {
        let host = host_name(url.authority());
        if is_online_portal(&host) {
            self.by_any_name.insert(url_key(url), exact, value.clone());
        }
        self.hosts.insert(host.clone());
        self.by_name.insert(host + &normalize_own(url.path()), exact, value);
    }

    /// False if no URL on that [`host_name`] has an entry.
    pub fn may_know(&self, host: &str) -> bool {
        self.hosts.contains(host) || is_online_portal(host)
    }

    /// How many segments the longest path has.
    pub fn deepest(&self) -> usize {
        self.by_name.deepest
    }

    /// `key` is a [`host_name`] and a judged path.
    pub fn longest(&self, key: &str) -> Option<Found<'_, T>> {
        let found = |closeness| move |(value, covered)| Found { value, covered, closeness };
        self.by_name.longest(key).map(found(2)).or_else(|| {
            let (host, path) = key.split_at(key.find('/').unwrap_or(key.len()));
            let key = is_online_portal(host).then(|| [ONLINE, path].concat())?;
            self.by_name.longest(&key).map(found(1)).or_else(|| self.by_any_name.longest(&key).map(found(0)))
        })
    }
}

/// A server's name, whatever the scheme, the default port or the letter case.
pub fn host_name(authority: &str) -> String {
    let authority = authority.to_ascii_lowercase();
    authority.strip_suffix(":443").or(authority.strip_suffix(":80")).unwrap_or(&authority).into()
}

fn is_online_portal(host: &str) -> bool {
    host == ONLINE || host == "arcgis.com" || host.ends_with(".maps.arcgis.com")
}

/// One spelling for all those of an address.
pub fn url_key(url: &BaseUrl) -> String {
    let host = host_name(url.authority());
    [if is_online_portal(&host) { ONLINE } else { &host }, &normalize_own(url.path())].concat()
}

/// The authority and path of `http://…`, `https://…` or `//…`, and its query if it has one.
pub fn split_url(url: &str) -> Option<(&str, &str, Option<&str>)> {
    let (scheme, rest) = url.split_once("//")?;
    if !["", "http:", "https:"].iter().any(|known| scheme.eq_ignore_ascii_case(known)) {
        return None;
    }
    let (rest, query) = rest.split_once('?').map_or((rest, None), |(rest, query)| (rest, Some(query)));
    let (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
    Some((authority, path, query))
}

pub fn says_https(url: &str) -> bool {
    url.get(.."https:".len()).is_some_and(|scheme| scheme.eq_ignore_ascii_case("https:"))
}
