//! Makes each whole HTML page load client.js before any script of its own.

use encoding_rs::Encoding;
use html5gum::{StartTag, Token};
use http::{HeaderMap, header};

use super::{
    csp,
    html::{self, attribute, tokens},
};
use crate::{config::Config, http::headers, rewrite::document::DocumentEdit};

const SCRIPT_PATH: &str = "_auth/client.js";
/// Browsers look no further for a page's charset.
const CHARSET_WITHIN: usize = 1024;
const BOM: &[u8] = b"\xef\xbb\xbf";

pub fn is_html(headers: &HeaderMap) -> bool {
    ["text/html", "application/xhtml+xml"].iter().any(|kind| headers::has_media_type(headers, kind))
}

fn loads_script(html: &[u8]) -> bool {
    let is_ours = |address: String| address.split(['?', '#']).next().is_some_and(|path| path.ends_with(SCRIPT_PATH));
    let is_our_tag = |token| match token {
        Token::StartTag(tag) => *tag.name == b"script" && attribute(&tag, "src").is_some_and(is_ours),
        _ => false,
    };
    memchr::memmem::find(html, SCRIPT_PATH.as_bytes()).is_some() && tokens(html).any(is_our_tag)
}

/// What stands before a document's content.
#[derive(Default)]
struct Head {
    /// False for a fragment, such as a widget's template.
    is_page: bool,
    /// After the tags that must come first, and before whatever runs or changes how scripts load.
    script_at: usize,
    /// Whether `script_at` is final.
    is_settled: bool,
    /// Where the declaration of a charset ends, and what it names.
    charset: Option<(usize, &'static Encoding)>,
    policies: Vec<html::MetaPolicy>,
}

impl Head {
    fn read(html: &[u8]) -> Self {
        let mut head = Self::default();
        // The end of the text also ends a doctype or a comment, and a script after it would then be inside it.
        let is_closed = |end: usize| html[..end].ends_with(b">");
        for token in tokens(html) {
            match token {
                Token::Doctype(doctype) if !is_closed(doctype.span.end) => break,
                Token::Comment(comment) if !is_closed(comment.span.end) => break,
                Token::Doctype(doctype) => {
                    head.is_page = true;
                    head.pass(doctype.span.end);
                }
                Token::ProcessingInstruction(instruction) => head.pass(instruction.span.end),
                Token::Comment(comment) if html[comment.span.start..].starts_with(b"<?") => head.pass(comment.span.end),
                Token::EndTag(tag) if *tag.name == b"title" => head.pass(tag.span.end),
                Token::StartTag(tag) if !head.take(&tag) => break,
                _ => {}
            }
        }
        head
    }

    fn pass(&mut self, end: usize) {
        if !self.is_settled {
            self.script_at = end;
        }
    }

    /// False once the content has begun.
    fn take(&mut self, tag: &StartTag<usize>) -> bool {
        let name = &tag.name[..];
        self.is_page |= matches!(name, b"html" | b"head" | b"body" | b"frameset" | b"meta" | b"title" | b"base")
            || name == b"script" && attribute(tag, "src").is_some();
        match name {
            b"html" | b"head" => self.pass(tag.span.end),
            b"meta" => self.take_meta(tag),
            b"title" | b"link" | b"style" => {}
            _ => {
                self.is_settled = true;
                return matches!(name, b"script" | b"base" | b"noscript");
            }
        }
        true
    }

    fn take_meta(&mut self, tag: &StartTag<usize>) {
        let content = attribute(tag, "content").unwrap_or_default();
        let charset = match attribute(tag, "http-equiv").unwrap_or_default().to_ascii_lowercase().as_str() {
            "content-security-policy" => {
                self.is_settled = true;
                return self.policies.extend(html::MetaPolicy::of(tag));
            }
            "content-type" => content.rsplit_once('=').map(|(_, label)| label.trim_matches(['"', '\'', ';']).into()),
            _ => attribute(tag, "charset"),
        };
        let encoding = charset.and_then(|label| Encoding::for_label(label.as_bytes()));
        self.charset = self.charset.or(encoding.map(|encoding| (tag.span.end, encoding.output_encoding())));
        self.pass(tag.span.end);
    }
}

pub struct ScriptInjection<'a>(pub &'a Config);

impl DocumentEdit for ScriptInjection<'_> {
    fn needs_more(&self, start: &[u8]) -> bool {
        !Head::read(start).is_settled
    }

    fn apply(&self, text: &[u8], _: &[u8], headers: &mut HeaderMap) -> Option<Vec<u8>> {
        let (bom, html) = text.split_at(if text.starts_with(BOM) { BOM.len() } else { 0 });
        let head = Head::read(html);
        if !head.is_page {
            return None;
        }
        let nonce = csp::fit_headers(headers, self.0).map(|nonce| format!(" nonce=\"{nonce}\"")).unwrap_or_default();
        let script = format!("<script src=\"{}/{SCRIPT_PATH}\"{nonce}></script>", self.0.public_url.path());
        let needs_script = !loads_script(html);
        if let Some((end, encoding)) = head.charset.filter(|_| needs_script)
            && end > head.script_at
            && end + script.len() > CHARSET_WITHIN
            && let Some(kind) = headers::text(headers, header::CONTENT_TYPE).filter(|kind| !kind.contains('='))
        {
            headers.insert(header::CONTENT_TYPE, headers::value(format!("{kind}; charset={}", encoding.name())));
        }

        let mut changes = Vec::from_iter(needs_script.then_some((head.script_at..head.script_at, script)));
        changes
            .extend(head.policies.iter().filter_map(|meta| Some(meta.replace(&csp::fit_meta(&meta.policy, self.0)?))));
        (!changes.is_empty()).then(|| [bom, &html::changed(html, changes)].concat())
    }
}
