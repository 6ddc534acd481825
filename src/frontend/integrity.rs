//! Keeps a page's own checks from refusing what arcgate has changed, or what it serves only with the cookie.

use html5gum::{StartTag, Token};
use http::HeaderMap;
use memchr::memmem;
use serde_json::Value;

use super::{
    csp,
    csp_hashes::NewHashes,
    html::{self, Change, MetaPolicy, attribute, tokens},
};
use crate::{config::Config, rewrite::document::DocumentEdit};

pub struct IntegrityEdit<'a> {
    pub config: &'a Config,
    pub header_has_hashes: bool,
}

/// Spares most pages the tokenizer.
fn mentions(text: &[u8], words: &[&str]) -> bool {
    let lower = text.to_ascii_lowercase();
    words.iter().any(|word| memmem::find(&lower, word.as_bytes()).is_some())
}

fn meta_policies(html: &[u8]) -> impl Iterator<Item = MetaPolicy> {
    tokens(html).filter_map(|token| if let Token::StartTag(tag) = token { MetaPolicy::of(&tag) } else { None })
}

/// All that a policy can allow by its hash, in the page's order.
fn inline_code(html: &[u8]) -> Vec<Vec<u8>> {
    let (mut code, mut is_in_code) = (Vec::new(), false);
    for token in tokens(html) {
        match token {
            Token::StartTag(tag) => {
                is_in_code = matches!(&tag.name[..], b"script" | b"style");
                let attributes =
                    tag.attributes.into_iter().filter(|(name, _)| name.starts_with(b"on") || **name == b"style");
                code.extend(attributes.map(|(_, value)| value.value.0));
            }
            Token::String(text) if is_in_code => code.push(text.value.0),
            Token::EndTag(_) => is_in_code = false,
            _ => {}
        }
    }
    code
}

impl IntegrityEdit<'_> {
    /// None for an address that is relative to the page.
    fn leads_here(&self, address: &str) -> Option<bool> {
        let address = address.replace('\\', "/").to_ascii_lowercase();
        let before_path = address.split(['/', '?', '#']).next().unwrap_or_default();
        let own = format!("//{}/", self.config.public_url.authority());
        let is_absolute = before_path.contains(':') || address.starts_with("//");
        is_absolute.then(|| address[before_path.len()..].starts_with(&own))
    }

    /// A file from arcgate may have had URLs rewritten. It is as trustworthy as the page, so it needs no hash.
    fn changes_to_tags(&self, html: &[u8], policies: &str) -> Vec<Change> {
        let (mut changes, mut base, mut is_in_import_map) = (Vec::new(), None, false);
        for token in tokens(html) {
            let is_own = |address: &str| self.leads_here(address).or(base).unwrap_or(true);
            match token {
                Token::StartTag(tag) if *tag.name == b"base" && base.is_none() => {
                    base = attribute(&tag, "href").and_then(|address| self.leads_here(&address));
                }
                Token::StartTag(tag) if matches!(&tag.name[..], b"script" | b"link") => {
                    is_in_import_map =
                        attribute(&tag, "type").is_some_and(|kind| kind.eq_ignore_ascii_case("importmap"));
                    if attribute(&tag, "src").or(attribute(&tag, "href")).is_some_and(|address| is_own(&address)) {
                        changes.extend(changes_to_own_tag(&tag, policies));
                    }
                }
                Token::String(text) if is_in_import_map => {
                    let map = without_own_hashes(&text.value, is_own);
                    changes.extend(map.map(|map| (text.span.start..text.span.end, map)));
                }
                Token::EndTag(_) => is_in_import_map = false,
                _ => {}
            }
        }
        changes
    }
}

fn changes_to_own_tag(tag: &StartTag<usize>, policies: &str) -> Vec<Change> {
    // A policy that allows a file by its hash would refuse it without one.
    let is_needed =
        attribute(tag, "integrity").is_some_and(|hashes| hashes.split_whitespace().any(|hash| policies.contains(hash)));
    let mut changes = Vec::from_iter(html::disable(tag, "integrity").filter(|_| !is_needed));
    // A browser asks for a manifest without cookies, unless it is told otherwise.
    if attribute(tag, "rel").is_some_and(|kind| kind.eq_ignore_ascii_case("manifest"))
        && attribute(tag, "crossorigin").is_none_or(|mode| mode != "use-credentials")
    {
        changes.push(html::add_attribute(tag, "crossorigin=\"use-credentials\""));
        changes.extend(html::disable(tag, "crossorigin"));
    }
    changes
}

fn without_own_hashes(import_map: &[u8], is_own: impl Fn(&str) -> bool) -> Option<String> {
    let mut map: Value = serde_json::from_slice(import_map).ok()?;
    map.get_mut("integrity")?.as_object_mut()?.retain(|address, _| !is_own(address));
    Some(map.to_string().replace('<', "\\u003c"))
}

impl DocumentEdit for IntegrityEdit<'_> {
    fn needs_more(&self, start: &[u8]) -> bool {
        self.header_has_hashes || mentions(start, &["integrity=", "'sha"])
    }

    fn needs_original(&self, text: &[u8]) -> bool {
        self.header_has_hashes || mentions(text, &["content-security-policy"])
    }

    fn apply(&self, text: &[u8], original: &[u8], headers: &mut HeaderMap) -> Option<Vec<u8>> {
        if original.is_empty() && !mentions(text, &["integrity", "manifest"]) {
            return None;
        }
        let policies = csp::of_headers(headers).chain(meta_policies(text).map(|meta| meta.policy));
        let mut page = html::changed(text, self.changes_to_tags(text, &policies.collect::<String>()));
        if !original.is_empty() && original != page {
            let (before, after) = (inline_code(original), inline_code(&page));
            let pairs = before.iter().zip(&after).filter(|(before, after)| before != after);
            let hashes = NewHashes::of(pairs.map(|(before, after)| (&before[..], &after[..])));
            hashes.fit_headers(headers);
            let changes =
                meta_policies(&page).filter_map(|meta| Some(meta.replace(&hashes.fit_meta(&meta.policy)?))).collect();
            page = html::changed(&page, changes);
        }
        (page != text).then_some(page)
    }
}
