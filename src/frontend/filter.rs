//! What is done to one of an app's files on its way out: rewriting, injecting and compressing.

use http::{HeaderMap, HeaderValue, StatusCode, header};

use super::{
    csp,
    csp_hashes::header_has_hashes,
    inject::{self, ScriptInjection},
    integrity::IntegrityEdit,
};
use crate::{
    config::{App, Rewrite},
    gateway::{Gateway, file_cache::Variant},
    http::{Problem, Response, coding, headers, site_headers},
    rewrite::{
        document::{self, DocumentEdit, Gzip, Reader, RewritePlan, WaitFor},
        rewriter::Rules,
        validators,
    },
};

pub struct FileFilter<'a> {
    gateway: &'a Gateway,
    rewrites_urls: bool,
    app: &'a App,
    compresses: bool,
    /// Tells this form of the file from others, in its ETag.
    mark: String,
}

/// Text, and the binary formats that have no compression of their own.
fn is_compressible(headers: &HeaderMap) -> bool {
    let media = headers::media_type(headers).to_ascii_lowercase();
    let is_raw = ["wasm", "ttf", "otf", "sfnt", "fontobject", "icon", "bmp"].iter().any(|name| media.ends_with(name));
    let is_forbidden = headers::list(headers, header::CACHE_CONTROL).any(|it| it.eq_ignore_ascii_case("no-transform"));
    (is_raw || document::is_text(headers)) && !is_forbidden && !document::is_download(headers)
}

pub fn variant(request: &HeaderMap, (index, app): (usize, &App), path: &str, normalized: &str) -> Variant {
    let rewrites_urls = match &app.rewrite {
        Rewrite::All => true,
        Rewrite::Matching(globs) => {
            let start_page = app.folder().and_then(|folder| folder.index.as_deref()).unwrap_or("index.html");
            let file = if path.ends_with('/') {
                format!("{normalized}/{}", start_page.to_lowercase())
            } else {
                normalized.into()
            };
            globs.is_match(file.trim_start_matches('/'))
        }
    };
    Variant { app: index, rewrites_urls, takes_gzip: coding::accepts_gzip(request) }
}

impl<'a> FileFilter<'a> {
    pub fn new(gateway: &'a Gateway, variant: Variant) -> Self {
        let (app, Variant { rewrites_urls, takes_gzip, .. }) = (&gateway.config.apps[variant.app], variant);
        let form = [if rewrites_urls { "" } else { "-unchanged" }, if takes_gzip { "-gzip" } else { "-plain" }];
        Self {
            gateway,
            app,
            rewrites_urls,
            compresses: takes_gzip,
            mark: gateway.addresses.mark.clone() + &form.concat(),
        }
    }

    /// Gives a request's conditions the form that the file's source knows. Tells whether they name a filtered copy.
    pub fn unmark(&self, request: &mut HeaderMap) -> bool {
        validators::unmark_validators(request, &self.mark)
    }

    fn changes_pages(&self) -> bool {
        self.app.inject || !matches!(&self.app.rewrite, Rewrite::Matching(globs) if globs.is_empty())
    }

    fn plan(&self, headers: &HeaderMap) -> RewritePlan<'_> {
        let is_document = document::is_text(headers) && !document::is_download(headers);
        let urls = (is_document && self.rewrites_urls).then(|| self.gateway.addresses.to_public.clone());
        let mut edits: Vec<Box<dyn DocumentEdit>> = Vec::new();
        if is_document && inject::is_html(headers) {
            let config = &*self.gateway.config;
            if self.changes_pages() {
                edits.push(Box::new(IntegrityEdit { config, header_has_hashes: header_has_hashes(headers) }));
            }
            if self.app.inject {
                edits.push(Box::new(ScriptInjection(config)));
            }
        }
        RewritePlan {
            rules: Rules { urls, ..Rules::default() },
            gzip: match self.compresses {
                true if is_compressible(headers) => Gzip::Always,
                true => Gzip::IfCompressed,
                false => Gzip::Never,
            },
            mark: &self.mark,
            wait_for: if self.app.folder().is_some() { WaitFor::End } else { WaitFor::FirstBytes },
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
    /// Also adds the app's policy, which an edit must fit to the page.
    pub fn mark(&self, headers: &mut HeaderMap) {
        site_headers::add(headers, &self.app.reply_headers, site_headers::is_policy);
        if may_change_text(&self.plan(headers)) || is_compressible(headers) {
            self.mark_validators(headers);
        }
    }

    /// For a 304 that confirms a filtered copy.
    pub fn mark_revalidated(&self, headers: &mut HeaderMap) {
        self.mark_validators(headers);
        // With no policy at all, the browser keeps those of its copy.
        if headers.keys().any(site_headers::is_policy) {
            site_headers::add(headers, &self.app.reply_headers, site_headers::is_policy);
        }
        if self.changes_pages() && header_has_hashes(headers) {
            // Only the page shows which hashes its policy needs.
            headers.retain(|name, _| !site_headers::is_policy(name));
        }
        if self.app.inject {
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
