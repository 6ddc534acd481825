//! What is done to one of the frontend's files on its way out: rewriting, injecting and compressing.

use http::{HeaderMap, HeaderValue, StatusCode, header};

use super::{
    csp,
    inject::{self, ScriptInjection},
};
use crate::{
    config::{Frontend, FrontendSource, Rewrite},
    gateway::{Gateway, file_cache::Variant},
    http::{Problem, Response, coding, headers},
    rewrite::{
        document::{self, DocumentEdit, Gzip, Reader, RewritePlan, WaitFor},
        rewriter::Rules,
        validators,
    },
};

pub struct FileFilter<'a> {
    gateway: &'a Gateway,
    rewrites_urls: bool,
    injects: bool,
    wait_for: WaitFor,
    compresses: bool,
    /// Tells this form of the file from others, in its ETag.
    mark: String,
}

/// Text, and the binary formats that have no compression of their own.
pub fn is_compressible(headers: &HeaderMap) -> bool {
    let media = headers::media_type(headers).to_ascii_lowercase();
    let is_raw = ["wasm", "ttf", "otf", "sfnt", "fontobject", "icon", "bmp"].iter().any(|name| media.ends_with(name));
    let is_forbidden = headers::list(headers, header::CACHE_CONTROL).any(|it| it.eq_ignore_ascii_case("no-transform"));
    (is_raw || document::is_text(headers)) && !is_forbidden && !document::is_download(headers)
}

pub fn variant(request: &HeaderMap, frontend: &Frontend, path: &str, normalized: &str) -> Variant {
    let rewrites_urls = match &frontend.rewrite {
        Rewrite::All => true,
        Rewrite::Matching(globs) => {
            let index = if path.ends_with('/') { "/index.html" } else { "" };
            globs.is_match([normalized, index].concat().trim_start_matches('/'))
        }
    };
    Variant { rewrites_urls, takes_gzip: coding::accepts_gzip(request) }
}

impl<'a> FileFilter<'a> {
    pub fn new(gateway: &'a Gateway, variant: Variant) -> Self {
        let frontend = gateway.config.frontend.as_ref();
        let is_folder = frontend.is_some_and(|frontend| matches!(frontend.source, FrontendSource::Folder(_)));
        Self {
            gateway,
            rewrites_urls: variant.rewrites_urls,
            injects: frontend.is_some_and(|frontend| frontend.inject),
            wait_for: if is_folder { WaitFor::End } else { WaitFor::FirstBytes },
            compresses: variant.takes_gzip,
            mark: format!("{}-{}", gateway.addresses.mark, if variant.takes_gzip { "gzip" } else { "plain" }),
        }
    }

    /// Gives a request's conditions the form that the file's source knows. Tells whether they name a filtered copy.
    pub fn unmark(&self, request: &mut HeaderMap) -> bool {
        validators::unmark_validators(request, &self.mark)
    }

    fn plan(&self, headers: &HeaderMap) -> RewritePlan<'_> {
        let is_document = document::is_text(headers) && !document::is_download(headers);
        let urls = (is_document && self.rewrites_urls).then(|| self.gateway.addresses.to_public.clone());
        let mut edits: Vec<Box<dyn DocumentEdit>> = Vec::new();
        if self.injects && is_document && inject::is_html(headers) {
            edits.push(Box::new(ScriptInjection(&self.gateway.config)));
        }
        RewritePlan {
            rules: Rules { urls, ..Rules::default() },
            gzip: match self.compresses {
                true if is_compressible(headers) => Gzip::Always,
                true => Gzip::IfCompressed,
                false => Gzip::Never,
            },
            mark: &self.mark,
            wait_for: self.wait_for,
            edits,
        }
    }

    /// Whether the reply is a range of a text that may not go out as it is.
    pub fn may_change_part(&self, reply: &Response) -> bool {
        reply.status() == StatusCode::PARTIAL_CONTENT && may_change_text(&self.plan(reply.headers()))
    }

    pub async fn changes(&self, whole: Response) -> Result<bool, Problem> {
        let plan = self.plan(whole.headers());
        Ok(may_change_text(&plan) && document::is_changed(whole, plan).await?)
    }

    /// Gives a file that the filter could change the validators of this form of it.
    /// That holds even if it is unchanged today, since a route added later must reach a browser's cached copy.
    pub fn mark(&self, headers: &mut HeaderMap) {
        if may_change_text(&self.plan(headers)) || is_compressible(headers) {
            self.mark_validators(headers);
        }
    }

    /// For a 304 that confirms a filtered copy.
    pub fn mark_revalidated(&self, headers: &mut HeaderMap) {
        self.mark_validators(headers);
        if self.injects {
            // This policy takes the place of the cached page's.
            csp::fit_headers(headers, &self.gateway.config);
        }
    }

    fn mark_validators(&self, headers: &mut HeaderMap) {
        validators::mark_validators(headers, &self.mark);
        if !headers::list(headers, header::VARY).any(|name| name.eq_ignore_ascii_case("accept-encoding")) {
            headers.append(header::VARY, HeaderValue::from_static("Accept-Encoding"));
        }
    }

    /// For a whole file, whose headers have been marked.
    pub async fn edit(&self, reply: Response, reader: Reader<'_, '_>) -> Result<Response, Problem> {
        let plan = self.plan(reply.headers());
        let compresses = plan.gzip == Gzip::Always && !reply.headers().contains_key(header::CONTENT_ENCODING);
        if may_change_text(&plan) || compresses { document::rewrite(reply, plan, reader).await } else { Ok(reply) }
    }
}

fn may_change_text(plan: &RewritePlan) -> bool {
    plan.rules.urls.is_some() || !plan.edits.is_empty()
}
