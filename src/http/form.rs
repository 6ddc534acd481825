//! Queries and form bodies, read and filtered without respelling a byte that stays.

use std::{borrow::Cow, ops::Range};

/// The fields that arcgate acts on. ArcGIS reads names in any letter case.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Name {
    Token,
    Callback,
    /// Asks for JSON inside a page, which an upload through a frame can read.
    HtmlCallback,
    /// An item's data, when it is saved.
    Text,
    /// An item's address, when it is saved.
    Url,
    WebMap,
}

impl Name {
    /// Longer than any of these names with every letter escaped.
    pub const MAX_LEN: usize = 64;

    pub fn of(decoded: &[u8]) -> Option<Self> {
        let names = [
            ("token", Self::Token),
            ("callback", Self::Callback),
            ("callback.html", Self::HtmlCallback),
            ("text", Self::Text),
            ("url", Self::Url),
            ("web_map_as_json", Self::WebMap),
        ];
        let decoded = decoded.trim_ascii();
        names.iter().find(|(name, _)| decoded.eq_ignore_ascii_case(name.as_bytes())).map(|(_, name)| *name)
    }
}

pub fn decode(raw: &[u8]) -> Cow<'_, [u8]> {
    if memchr::memchr2(b'%', b'+', raw).is_none() {
        return raw.into();
    }
    let mut decoded = raw.to_vec();
    decode_in_place(&mut decoded);
    decoded.into()
}

pub fn decode_in_place(text: &mut Vec<u8>) {
    let (mut read, mut written) = (0, 0);
    while let Some(&byte) = text.get(read) {
        let digit = |offset: usize| char::from(*text.get(read + offset)?).to_digit(16);
        let escaped = (byte == b'%').then(|| Some((digit(1)? << 4 | digit(2)?) as u8)).flatten();
        text[written] = escaped.unwrap_or(if byte == b'+' { b' ' } else { byte });
        read += if escaped.is_some() { 3 } else { 1 };
        written += 1;
    }
    text.truncate(written);
}

pub fn encode(value: &[u8]) -> String {
    form_urlencoded::byte_serialize(value).collect()
}

/// One `name=value` of a query, as it was spelled.
#[derive(Clone, Copy)]
pub struct Pair<'a> {
    pub raw: &'a str,
    name: &'a str,
    value: &'a str,
}

impl<'a> Pair<'a> {
    pub fn known_name(self) -> Option<Name> {
        Name::of(&decode(self.name.as_bytes()))
    }

    pub fn is_named(self, name: &str) -> bool {
        decode(self.name.as_bytes()).trim_ascii().eq_ignore_ascii_case(name.as_bytes())
    }

    pub fn value(self) -> Cow<'a, [u8]> {
        decode(self.value.as_bytes())
    }

    pub fn text(self) -> String {
        String::from_utf8_lossy(&self.value()).into_owned()
    }

    pub fn with_encoded_value(self, value: &[u8]) -> String {
        format!("{}={}", self.name, String::from_utf8_lossy(value))
    }
}

pub fn pairs(query: &str) -> impl Iterator<Item = Pair<'_>> {
    query.split('&').map(|raw| {
        let (name, value) = raw.split_once('=').unwrap_or((raw, ""));
        Pair { raw, name, value }
    })
}

/// The first value of that name.
pub fn get(query: &str, name: &str) -> Option<String> {
    pairs(query).find(|pair| pair.is_named(name)).map(Pair::text)
}

pub fn without(query: &str, is_unwanted: impl Fn(Pair) -> bool) -> String {
    let kept: Vec<_> = pairs(query).filter(|pair| !is_unwanted(*pair)).map(|pair| pair.raw).collect();
    kept.join("&")
}

/// An empty query leaves no question mark.
pub fn with_query(page: &str, query: &str) -> String {
    if query.is_empty() { page.into() } else { format!("{page}?{query}") }
}

/// Where a field's value lies in a filtered body.
#[derive(Clone, Debug, PartialEq)]
pub struct Field {
    pub name: Name,
    pub range: Range<u64>,
}

/// What a body filter passes on, and what it has learned.
#[derive(Default)]
pub struct Filtered {
    /// The kept bytes since the caller last took them.
    pub bytes: Vec<u8>,
    /// How many bytes were ever kept.
    pub length: u64,
    pub fields: Vec<Field>,
    /// The start of each token that was taken out, as it was spelled.
    pub tokens: Vec<Vec<u8>>,
    /// Whether the body may have fields that are missing from `fields`.
    pub has_unread_part: bool,
}

/// Bounds the notes that a body of many fields can cause.
const MAX_NOTES: usize = 16;
/// Enough of a token to recognise a personal key.
pub const TOKEN_START: usize = 160;

impl Filtered {
    pub(super) fn keep(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
        self.length += bytes.len() as u64;
    }

    pub(super) fn note_field(&mut self, name: Name, range: Range<u64>) {
        if self.fields.len() < MAX_NOTES {
            self.fields.push(Field { name, range });
        } else {
            self.has_unread_part = true;
        }
    }

    pub(super) fn note_token(&mut self, start: &[u8]) {
        if self.tokens.len() < MAX_NOTES {
            self.tokens.push(start[..start.len().min(TOKEN_START)].to_vec());
        }
    }
}

/// Decides, from its first bytes, whether a client's token is taken out.
pub type IsUnwanted = fn(&[u8]) -> bool;

/// Takes tokens out of a form body, however it is cut into chunks.
pub struct FormFilter {
    is_unwanted: IsUnwanted,
    /// The start of the current pair, until its fate is known.
    held: Vec<u8>,
    action: Option<PairAction>,
    kept_a_pair: bool,
}

enum PairAction {
    Dropped,
    Kept(Option<(Name, u64)>),
}

impl FormFilter {
    pub fn new(is_unwanted: IsUnwanted) -> Self {
        Self { is_unwanted, held: Vec::new(), action: None, kept_a_pair: false }
    }

    pub fn push(&mut self, mut chunk: &[u8], out: &mut Filtered) {
        while let Some(end) = memchr::memchr(b'&', chunk) {
            self.extend_pair(&chunk[..end], out);
            self.end_pair(out);
            chunk = &chunk[end + 1..];
        }
        self.extend_pair(chunk, out);
    }

    pub fn finish(&mut self, out: &mut Filtered) {
        self.end_pair(out);
    }

    fn extend_pair(&mut self, mut bytes: &[u8], out: &mut Filtered) {
        if self.action.is_none() {
            let enough = Name::MAX_LEN + TOKEN_START;
            let (start, rest) = bytes.split_at(bytes.len().min(enough - self.held.len()));
            self.held.extend_from_slice(start);
            bytes = rest;
            if self.held.len() == enough {
                self.decide(out);
            }
        }
        if let Some(PairAction::Kept(_)) = self.action {
            out.keep(bytes);
        }
    }

    fn decide(&mut self, out: &mut Filtered) {
        let name_end = memchr::memchr(b'=', &self.held).unwrap_or(self.held.len());
        let value_start = self.held.len().min(name_end + 1);
        let name = Name::of(&decode(&self.held[..name_end]));
        out.has_unread_part |= name_end > Name::MAX_LEN;
        if name == Some(Name::Token) && (self.is_unwanted)(&decode(&self.held[value_start..])) {
            out.note_token(&decode(&self.held[value_start..]));
            self.action = Some(PairAction::Dropped);
        } else {
            if std::mem::replace(&mut self.kept_a_pair, true) {
                out.keep(b"&");
            }
            self.action = Some(PairAction::Kept(name.map(|name| (name, out.length + value_start as u64))));
            out.keep(&self.held);
        }
        self.held.clear();
    }

    fn end_pair(&mut self, out: &mut Filtered) {
        if self.action.is_none() {
            self.decide(out);
        }
        if let Some(PairAction::Kept(Some((name, start)))) = self.action.take() {
            out.note_field(name, start..out.length);
        }
    }
}
