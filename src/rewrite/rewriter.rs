//! The one streaming rewriter: it takes tokens out of a text and rewrites URL prefixes in it.
//!
//! It works on bytes, so any encoding that agrees with ASCII passes intact. Its result does not
//! depend on how the text is cut into chunks.

use std::{
    ops::Range,
    sync::{Arc, LazyLock},
};

use aho_corasick::{AhoCorasick, MatchKind};
use memchr::memmem;

use super::{
    addresses::AddressMap,
    segment::{NeedsMore, Opening, SegmentReader, is_unreserved},
};
use crate::{arcgis::Token, http::form, policy::url_map::host_name};

/// How far before its trigger an edit may begin.
const LOOK_BEHIND: usize = 64;
/// How far after its trigger an edit may end.
const LOOK_AHEAD: usize = 8 << 10;
const TRIGGERS: [&str; 8] = [
    "//",
    r"\/\/",
    "token",
    "\"preferredHost\"",
    "\"tileServers\"",
    "\"urlKey\"",
    "\"portalHostname\"",
    "\"customBaseUrl\"",
];
const MAX_TRIGGER_LEN: usize = 16;
const URL_ENDINGS: [&str; 11] = ["\"", "\\\"", "'", "`", "?", "#", "<", ")", " ", "\r", "\n"];

#[derive(Clone, Default)]
pub struct Rules {
    pub urls: Option<Arc<AddressMap>>,
    /// Those of the route that the text came by, which win over another's of the same length.
    pub own_urls: Option<Arc<AddressMap>>,
    /// Rewrites URLs only in the members that link to a result, and not in features.
    pub only_in_links: bool,
    /// Removed wherever they stand.
    pub secrets: Vec<Token>,
    /// Empties whatever is labelled as a token, for replies that may hold one we never saw.
    pub blanks_tokens: bool,
    /// Esri's SDK would send later requests there, past arcgate.
    pub drops_preferred_host: bool,
    /// Likewise for the tiles of a cached service.
    pub drops_tile_servers: bool,
    /// The host and path from which apps are to assemble the portal's URL.
    pub portal_host: Option<String>,
}

pub struct Rewriter {
    rules: Rules,
    removers: Vec<SecretRemover>,
    /// Text that is not yet written out, and how much of it has been searched.
    held: Vec<u8>,
    searched: usize,
    changed: bool,
}

/// Removes one exact text.
struct SecretRemover {
    secret: memmem::Finder<'static>,
    held: Vec<u8>,
}

impl SecretRemover {
    fn push(&mut self, chunk: &[u8], at_end: bool, changed: &mut bool) -> Vec<u8> {
        self.held.extend_from_slice(chunk);
        let (secret, mut out, mut from) = (self.secret.needle(), Vec::with_capacity(self.held.len()), 0);
        for at in self.secret.find_iter(&self.held) {
            out.extend_from_slice(&self.held[from..at]);
            from = at + secret.len();
            *changed = true;
        }
        let mut could_begin = from.max(self.held.len().saturating_sub(secret.len()))..self.held.len();
        let certain =
            could_begin.find(|&at| !at_end && secret.starts_with(&self.held[at..])).unwrap_or(self.held.len());
        out.extend_from_slice(&self.held[from..certain]);
        self.held.drain(..certain);
        out
    }
}

/// The rewritten text, or None if it stays as it is.
pub fn rewrite_whole(rules: Rules, text: &[u8]) -> Option<Vec<u8>> {
    let (mut rewriter, mut out) = (Rewriter::new(rules), Vec::new());
    // In pieces, because the rewriter copies what it is given.
    let mut pieces = text.chunks(64 << 10);
    let last = pieces.next_back().unwrap_or_default();
    out.reserve(text.len() + text.len() / 16);
    pieces.for_each(|piece| rewriter.push(piece, false, &mut out));
    rewriter.push(last, true, &mut out);
    rewriter.changed().then_some(out)
}

pub(super) fn spellings(token: &Token) -> [String; 3] {
    [token.expose().to_owned(), form::encode(token.expose_bytes()), token.expose().replace('/', r"\/")]
}

impl Rewriter {
    pub fn new(rules: Rules) -> Self {
        let mut secrets: Vec<_> = rules.secrets.iter().flat_map(spellings).collect();
        secrets.sort_unstable_by(|a, b| (b.len(), b).cmp(&(a.len(), a)));
        secrets.dedup();
        let removers = secrets
            .iter()
            .map(|secret| SecretRemover { secret: memmem::Finder::new(secret).into_owned(), held: Vec::new() })
            .collect();
        Self { rules, removers, held: Vec::new(), searched: 0, changed: false }
    }

    pub fn changed(&self) -> bool {
        self.changed
    }

    pub fn push(&mut self, chunk: &[u8], at_end: bool, out: &mut Vec<u8>) {
        static FINDER: LazyLock<AhoCorasick> = LazyLock::new(|| {
            AhoCorasick::builder().match_kind(MatchKind::LeftmostFirst).build(TRIGGERS).expect("a few short patterns")
        });

        let mut erased = None::<Vec<u8>>;
        for remover in &mut self.removers {
            erased = Some(remover.push(erased.as_deref().unwrap_or(chunk), at_end, &mut self.changed));
        }
        self.held.extend_from_slice(erased.as_deref().unwrap_or(chunk));

        let (text, mut written) = (&self.held[..], 0);
        let searchable = if at_end { text.len() } else { text.len().saturating_sub(MAX_TRIGGER_LEN) };
        while self.searched < searchable {
            let Some(found) =
                FINDER.find(&text[self.searched..]).filter(|found| self.searched + found.start() < searchable)
            else {
                self.searched = searchable;
                break;
            };
            let at = self.searched + found.start();
            let start = written.max(at.saturating_sub(LOOK_BEHIND));
            let end = text.len().min(at + LOOK_AHEAD);
            let context = TriggerContext {
                text: &text[start..end],
                trigger: at - start..at - start + found.len(),
                is_whole: at_end || end == at + LOOK_AHEAD,
            };
            match context.edit(&self.rules) {
                Err(NeedsMore) => {
                    self.searched = at;
                    break;
                }
                Ok(None) => self.searched = at + 1,
                Ok(Some((range, replacement))) => {
                    self.changed |= context.text[range.clone()] != *replacement.as_bytes();
                    out.extend_from_slice(&text[written..start + range.start]);
                    out.extend_from_slice(replacement.as_bytes());
                    written = start + range.end;
                    self.searched = written;
                }
            }
        }
        let certain = if at_end { text.len() } else { written.max(self.searched.saturating_sub(LOOK_BEHIND)) };
        out.extend_from_slice(&text[written..certain]);
        self.held.drain(..certain);
        self.searched -= certain.min(self.searched);
    }
}

type Edit = Result<Option<(Range<usize>, String)>, NeedsMore>;

/// A trigger and the text around it.
struct TriggerContext<'a> {
    text: &'a [u8],
    trigger: Range<usize>,
    /// No further chunk would add to `text`.
    is_whole: bool,
}

/// Such a rule catches the URLs that are built at run time, and those still name upstream.
fn begins_proxy_rule(before: &[u8]) -> bool {
    let punctuation = before.iter().rev().take_while(|byte| byte.is_ascii_whitespace() || b"\"'`:".contains(byte));
    before[..before.len() - punctuation.count()]
        .strip_suffix(b"urlPrefix")
        .is_some_and(|rest| rest.last().is_none_or(|&byte| !is_unreserved(byte)))
}

impl TriggerContext<'_> {
    fn edit(&self, rules: &Rules) -> Edit {
        match (&self.text[self.trigger.clone()], rules) {
            (b"//" | br"\/\/", Rules { urls: Some(urls), .. }) if !rules.only_in_links || self.is_link() => {
                self.url(urls, rules.own_urls.as_deref())
            }
            (b"token", Rules { blanks_tokens: true, .. }) => self.labelled_token(),
            (b"\"preferredHost\"", Rules { drops_preferred_host: true, .. }) => self.member(None),
            (b"\"tileServers\"", Rules { drops_tile_servers: true, .. }) => self.without_list(),
            (name, Rules { portal_host: Some(whole), .. }) => {
                // Apps join these two with a dot, and not all of them test that the first is there.
                let halves = whole.split_once('.').filter(|(label, _)| !label.contains('/'));
                match name {
                    b"\"urlKey\"" => self.member(halves.map(|(label, _)| label)),
                    b"\"customBaseUrl\"" => self.member(Some(halves.map_or(whole, |(_, rest)| rest))),
                    b"\"portalHostname\"" => self.member(Some(whole)),
                    _ => Ok(None),
                }
            }
            _ => Ok(None),
        }
    }

    /// Where the run of such bytes that begins at `from` ends.
    fn run(&self, from: usize, belongs: impl Fn(u8) -> bool) -> Result<usize, NeedsMore> {
        let length = self.text[from..].iter().position(|&byte| !belongs(byte));
        length.map(|length| from + length).or(self.is_whole.then_some(self.text.len())).ok_or(NeedsMore)
    }

    /// The length of the first of `words` that stands at `at`.
    fn word(&self, at: usize, words: &[&str]) -> Result<Option<usize>, NeedsMore> {
        let rest = &self.text[at..];
        for word in words.iter().map(|word| word.as_bytes()) {
            let common = word.len().min(rest.len());
            if rest[..common].eq_ignore_ascii_case(&word[..common]) && (common == word.len() || !self.is_whole) {
                return if common == word.len() { Ok(Some(common)) } else { Err(NeedsMore) };
            }
        }
        Ok(None)
    }

    fn is_link(&self) -> bool {
        let mut before = self.text[..self.trigger.start].rsplit(|&byte| byte == b'"').skip(1);
        let is_value = before.next().is_some_and(|between| between.trim_ascii() == b":");
        is_value && matches!(before.next(), Some(b"responseUrl" | b"resultUrl" | b"statusUrl" | b"URL"))
    }

    fn url(&self, urls: &AddressMap, own_urls: Option<&AddressMap>) -> Edit {
        let before = &self.text[..self.trigger.start];
        let scheme_length = before
            .strip_suffix(b":")
            .map_or(0, |rest| 1 + rest.iter().rev().take_while(|byte| byte.is_ascii_alphabetic()).count());
        let is_scheme =
            |scheme: &&str| before[before.len() - scheme_length..].to_ascii_lowercase().ends_with(scheme.as_bytes());
        let scheme = match ["https:", "http:", "wss:", "ws:"].into_iter().find(is_scheme) {
            Some(scheme) => scheme,
            None if before.last().is_some_and(|&byte| is_unreserved(byte) || b":/".contains(&byte)) => return Ok(None),
            None => "",
        };
        let mut end = self.run(self.trigger.end, |byte| is_unreserved(byte) || byte == b':' || byte == b'@')?;
        if end == self.trigger.end {
            return Ok(None);
        }
        let opening = match before[..before.len() - scheme.len()] {
            [] | [.., b'"' | b'\'' | b'`' | b'>' | b'?'] => Opening::String,
            _ => Opening::Prose,
        };
        let longest = |key: &str| {
            let found = [Some(urls), own_urls].into_iter().filter_map(|urls| urls?.longest(key));
            found.max_by_key(|found| (found.closeness, found.covered))
        };
        let mut key = host_name(&String::from_utf8_lossy(&self.text[self.trigger.end..end]));
        if !urls.may_know(&key) {
            return Ok(None);
        }
        let mut ends = vec![end];
        // One segment more than any route has, to tell what lies below an exact one.
        while ends.len() <= urls.deepest() + 1
            && let Some(slash) = self.word(end, &["/", r"\/"])?
        {
            let start = end + slash;
            let readings = SegmentReader { text: &self.text[start..], is_whole: self.is_whole, opening }.readings()?;
            let names_route =
                |name: &str| longest(&format!("{key}/{name}")).is_some_and(|found| found.covered == ends.len());
            let segment = readings[1..].iter().rfind(|segment| names_route(&segment.name)).unwrap_or(&readings[0]);
            end = start + segment.length;
            // A final slash adds no segment.
            if end == start && (end == self.text.len() || self.word(end, &URL_ENDINGS)?.is_some()) {
                break;
            }
            key.extend(["/", &segment.name]);
            ends.push(end);
        }
        let Some(found) = longest(&key) else { return Ok(None) };
        if begins_proxy_rule(&before[..before.len() - scheme.len()]) {
            return Ok(None);
        }
        let new_scheme = match (scheme, found.value.is_https()) {
            ("", _) => "",
            ("wss:" | "ws:", true) => "wss:",
            ("wss:" | "ws:", false) => "ws:",
            (_, true) => "https:",
            (_, false) => "http:",
        };
        let plain = format!("{new_scheme}//{}", found.value.without_scheme());
        let spelled = if self.trigger.len() == 2 { plain } else { plain.replace('/', r"\/") };
        Ok(Some((self.trigger.start - scheme.len()..ends[found.covered], spelled)))
    }

    /// `token=…` or `"token":"…"`, also inside a JSON string, an HTML page or a URL.
    fn labelled_token(&self) -> Edit {
        let (mut at, mut has_colon, mut value_follows) = (self.trigger.end, false, false);
        while !value_follows && at < self.trigger.end + LOOK_BEHIND {
            at += if let Some(quote) = self.word(at, &["\"", "'", "%22", "&quot;", "&#34;", "&#x22;"])? {
                value_follows = has_colon;
                quote
            } else if let Some(equals) = self.word(at, &["=", "%3D"])? {
                value_follows = true;
                equals
            } else if let Some(colon) = self.word(at, &[":", "%3A"])? {
                has_colon = true;
                colon
            } else if let Some(filler) = self.word(at, &["\\", " ", "\t", "\r", "\n", "+", "%5C", "%20"])? {
                filler
            } else {
                break;
            };
        }
        Ok(if value_follows { Some((at..self.run(at, is_unreserved)?, String::new())) } else { None })
    }

    /// Where `sign` ends, if it is the next thing after white space.
    fn after(&self, from: usize, sign: &str) -> Result<Option<usize>, NeedsMore> {
        let at = self.run(from, |byte| byte.is_ascii_whitespace())?;
        Ok(self.word(at, &[sign])?.map(|length| at + length))
    }

    /// Gives a JSON member with a string value a new one, or removes it.
    fn member(&self, new_value: Option<&str>) -> Edit {
        let Some(colon) = self.after(self.trigger.end, ":")? else { return Ok(None) };
        let Some(start) = self.after(colon, "\"")? else { return Ok(None) };
        let end = self.run(start, |byte| byte != b'"')?;
        if end == self.text.len() || self.text[end - 1] == b'\\' {
            return Ok(None);
        }
        match new_value {
            Some(value) => Ok(Some((start..end, value.into()))),
            None => self.without_member(start..end),
        }
    }

    /// Removes a JSON member whose value is a list of strings.
    fn without_list(&self) -> Edit {
        let Some(colon) = self.after(self.trigger.end, ":")? else { return Ok(None) };
        let Some(start) = self.after(colon, "[")? else { return Ok(None) };
        let mut at = start;
        while let Some(mut inside) = self.after(at, "\"")? {
            at = loop {
                let end = self.run(inside, |byte| byte != b'"' && byte != b'\\')?;
                match self.word(end, &["\"", r#"\""#, r"\\", r"\"])? {
                    Some(1) if self.text[end] == b'"' => break end + 1,
                    Some(escape) => inside = end + escape,
                    None => return Ok(None),
                }
            };
            at = self.after(at, ",")?.unwrap_or(at);
        }
        self.after(at, "]")?.map_or(Ok(None), |end| self.without_member(start..end - 1))
    }

    /// Removes the member, with one of its commas. `content` lies between its value's quotes or brackets.
    fn without_member(&self, content: Range<usize>) -> Edit {
        let end = content.end + 1;
        let removed = match self.text[..self.trigger.start].trim_ascii_end() {
            [before @ .., b','] => before.len()..end,
            // A comma may lie further back than can be seen, so only the content goes.
            [] if self.trigger.start == LOOK_BEHIND => content,
            _ => self.trigger.start..self.after(end, ",")?.unwrap_or(end),
        };
        Ok(Some((removed, String::new())))
    }
}
