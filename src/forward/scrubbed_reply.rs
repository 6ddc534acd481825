//! A reply that has been judged, and that gives away none of the secrets which its exchange used.
//!
//! Its head is cleaned at once. Its body can be had only through [`ScrubbedReply::finish`], which takes the secrets
//! out in the same pass as a presentation's edits.

use http::{HeaderMap, HeaderValue, StatusCode, header};

use super::route_call::RouteCall;
use crate::{
    arcgis::{
        Token,
        operation::{Area, Content},
        rejection::Verdict,
    },
    config::Credential,
    gateway::Gateway,
    http::{Problem, Response, form, headers, reply_memory::ReplyMemory},
    rewrite::{
        document::{self, DocumentEdit, Gzip, Reader, RewritePlan, WaitFor},
        rewriter::{Rules, rewrite_whole},
    },
};

/// What may be done to a body.
#[derive(Clone, Copy, PartialEq)]
pub enum BodyKind {
    /// It passes byte for byte.
    Data,
    /// Tokens are taken out.
    Text,
    /// Its URLs may be replaced as well.
    Document,
}

pub struct ScrubbedReply {
    reply: Response,
    /// Empty if the body is data.
    secrets: Vec<Token>,
    blanks_tokens: bool,
    pub verdict: Verdict,
    pub kind: BodyKind,
}

/// What a presentation wants done to a body that is not data.
#[derive(Default)]
pub struct BodyEdits {
    pub rules: Rules,
    /// For a document that comes again and again, a number that stands for these very `rules`.
    pub rules_id: Option<usize>,
    pub whole: Vec<Box<dyn DocumentEdit>>,
    pub may_compress: bool,
}

impl BodyKind {
    pub fn of(content: Content, is_jsonp: bool, reply: &Response, verdict: Verdict) -> Self {
        let (status, headers) = (reply.status(), reply.headers());
        let is_plain_json = || {
            headers::media_type(headers).ends_with("json") || headers::has_media_type(headers, "text/plain") || is_jsonp
        };
        let is_text = || document::is_text(headers) || headers::has_media_type(headers, "multipart/byteranges");
        match content {
            _ if matches!(status.as_u16(), 101 | 204 | 304) => Self::Data,
            _ if verdict != Verdict::Data || !status.is_success() => Self::Document,
            Content::Data if headers::has_media_type(headers, "text/html") => Self::Document,
            Content::ItemData if status == StatusCode::OK && is_plain_json() && !document::is_download(headers) => {
                Self::Document
            }
            // A server's own page in place of a file may repeat the query.
            Content::File | Content::ItemData
                if headers::has_media_type(headers, "text/html")
                    && !headers.contains_key(header::CONTENT_DISPOSITION) =>
            {
                Self::Text
            }
            Content::Description | Content::Transfer if is_text() && !document::is_download(headers) => Self::Document,
            Content::Description | Content::Transfer | Content::Other if is_text() => Self::Text,
            _ => Self::Data,
        }
    }
}

pub fn names_url(header: &str) -> bool {
    matches!(header, "location" | "content-location" | "link")
}

impl ScrubbedReply {
    /// `own` is the token that the request carried, and `lent` are those that a print job may have been given.
    pub fn new(
        call: RouteCall,
        (mut reply, verdict, kind): (Response, Verdict, BodyKind),
        own: Option<&Token>,
        lent: &[Token],
    ) -> Self {
        let route = call.route();
        let adds_tokens = !route.passes_client_tokens() || !matches!(route.layer_credential(), Credential::None);
        let blanks_tokens = adds_tokens && matches!(call.operation.area, Area::Printing | Area::Stream);
        let secrets = || own.into_iter().chain(lent);
        for (name, value) in reply.headers_mut() {
            let names_url = names_url(name.as_str());
            if names_url || secrets().any(|secret| echoes(value, secret)) {
                let text = own.filter(|_| names_url).map_or_else(|| value.as_bytes().into(), |own| without(value, own));
                let rules = Rules { secrets: secrets().cloned().collect(), blanks_tokens, ..Rules::default() };
                *value = headers::value(rewrite_whole(rules, &text).unwrap_or(text));
            }
        }
        let secrets = if kind == BodyKind::Data { Vec::new() } else { secrets().cloned().collect() };
        Self { reply, secrets, blanks_tokens, verdict, kind }
    }

    pub fn status(&self) -> StatusCode {
        self.reply.status()
    }

    pub fn headers(&self) -> &HeaderMap {
        self.reply.headers()
    }

    pub fn headers_mut(&mut self) -> &mut HeaderMap {
        self.reply.headers_mut()
    }

    pub fn discard(self) {
        self.reply.into_body().discard();
    }

    pub async fn finish(
        self,
        edits: BodyEdits,
        gateway: &Gateway,
        memory: &mut ReplyMemory<'_>,
    ) -> Result<Response, Problem> {
        let Self { mut reply, secrets, blanks_tokens, kind, .. } = self;
        if kind == BodyKind::Data || kind == BodyKind::Text && secrets.is_empty() {
            return Ok(reply);
        }
        let rules = Rules { secrets, blanks_tokens, ..edits.rules };
        if let Some(id) = edits.rules_id.filter(|_| edits.whole.is_empty())
            && gateway.descriptions.may_pass(&mut reply, id, &rules, memory).await?
        {
            return Ok(reply);
        }
        let plan = RewritePlan {
            rules,
            gzip: if edits.may_compress { Gzip::IfCompressed } else { Gzip::Never },
            mark: &gateway.addresses.mark,
            wait_for: WaitFor::FirstBytes,
            edits: edits.whole,
        };
        Box::pin(document::rewrite(reply, plan, Reader::Client(memory))).await
    }
}

fn echoes(value: &HeaderValue, secret: &Token) -> bool {
    value.len() >= secret.expose_bytes().len()
        && memchr::memmem::find(value.as_bytes(), secret.expose_bytes()).is_some()
}

/// The URL without the parameter that holds the token.
fn without(url: &HeaderValue, token: &Token) -> Vec<u8> {
    let Some((page, query)) = url.to_str().ok().and_then(|url| url.split_once('?')) else {
        return url.as_bytes().into();
    };
    form::with_query(page, &form::without(query, |pair| *pair.value() == *token.expose_bytes())).into()
}
