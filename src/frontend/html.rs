//! Reads a page's tags, and changes a few bytes of it without touching the rest.

use std::ops::Range;

use askama::filters::{Html, escape};
use html5gum::{DefaultEmitter, StartTag, Token, Tokenizer};

/// Some bytes of a page, and what takes their place.
pub type Change = (Range<usize>, String);

pub fn tokens(html: &[u8]) -> impl Iterator<Item = Token<usize>> {
    let mut emitter = DefaultEmitter::new_with_span();
    // Keeps tags inside scripts, styles and titles from counting.
    emitter.naively_switch_states(true);
    Tokenizer::new_with_emitter(html, emitter).flatten()
}

pub fn attribute(tag: &StartTag<usize>, name: &str) -> Option<String> {
    tag.attributes.get(name.as_bytes()).map(|value| String::from_utf8_lossy(&value.value).trim().into())
}

/// Keeps the attribute from having any effect, if the tag has it.
pub fn disable(tag: &StartTag<usize>, name: &str) -> Option<Change> {
    let start = tag.attributes.get(name.as_bytes())?.span.start;
    Some((start..start, "data-".into()))
}

pub fn add_attribute(tag: &StartTag<usize>, attribute: &str) -> Change {
    let after_name = tag.span.start + 1 + tag.name.len();
    (after_name..after_name, format!(" {attribute}"))
}

/// The changes must not overlap.
pub fn changed(html: &[u8], mut changes: Vec<Change>) -> Vec<u8> {
    changes.sort_by_key(|(place, _)| (place.start, place.end));
    let (mut page, mut copied) = (Vec::with_capacity(html.len() + 256), 0);
    for (place, text) in changes {
        page.extend(&html[copied..place.start]);
        page.extend(text.as_bytes());
        copied = place.end;
    }
    page.extend(&html[copied..]);
    page
}

/// A Content-Security-Policy in a `<meta>` element.
pub struct MetaPolicy {
    place: Range<usize>,
    pub policy: String,
}

impl MetaPolicy {
    pub fn of(tag: &StartTag<usize>) -> Option<Self> {
        let is_policy =
            *tag.name == b"meta" && attribute(tag, "http-equiv")?.eq_ignore_ascii_case("content-security-policy");
        is_policy.then(|| Self {
            place: tag.span.start..tag.span.end,
            policy: attribute(tag, "content").unwrap_or_default(),
        })
    }

    pub fn replace(&self, policy: &str) -> Change {
        let Ok(policy) = escape(policy, Html);
        (self.place.clone(), format!("<meta http-equiv=\"Content-Security-Policy\" content=\"{policy}\"/>"))
    }
}
