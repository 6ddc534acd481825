//! Turns a scrubbed reply into the one for this client.

use http::{HeaderValue, StatusCode, header};

use super::{
    json_edits::JsonEdit,
    print,
    redirect::Redirect,
    reply_headers,
    request::UpstreamRequest,
    route_call::RouteCall,
    scrubbed_reply::{BodyEdits, BodyKind, ScrubbedReply, names_url},
};
use crate::{
    arcgis::{
        operation::{Area, Content},
        rejection::Verdict,
    },
    config::Access,
    gateway::Call,
    http::{Problem, Response, coding, headers, reply::JAVASCRIPT, reply_memory::ReplyMemory},
    rewrite::{
        document,
        rewriter::{Rules, rewrite_whole},
        validators,
    },
};

/// In the order in which they are applied. An edit that fails takes the reply's place.
const EDITS: &[Edit] = &[
    refuse_endless_redirect,
    |at, shown| print::refuse_unscrubbed_inputs(at.call, &shown.reply),
    remove_foreign_headers,
    lead_redirect_through_legacy_path,
    name_arcgate_in_headers,
    name_arcgate_in_body,
    name_own_token_service,
    spare_password_dialog,
    guard_cached_copies,
    label_jsonp,
    sandbox,
];

type Edit = fn(&Context, &mut Presentation) -> Result<(), Problem>;

struct Context<'a> {
    call: RouteCall<'a>,
    request: &'a UpstreamRequest<'a>,
    client: &'a Client<'a>,
}

struct Presentation {
    reply: ScrubbedReply,
    body: BodyEdits,
}

/// How the client named its target.
#[derive(Clone, Copy, PartialEq)]
pub enum Addressing<'a> {
    /// By a route's public path.
    Public,
    /// By its upstream URL, after the legacy path that has this public URL.
    Legacy(&'a str),
}

/// What this client can read.
pub struct Client<'a> {
    addressing: Addressing<'a>,
    asks_for_textarea: bool,
    /// Whether the copy that it holds is one that arcgate had changed.
    has_marked_copy: bool,
    takes_gzip: bool,
}

impl<'a> Client<'a> {
    /// Also gives the call's conditions the form that the upstream knows.
    pub fn of(call: &mut Call, addressing: Addressing<'a>) -> Self {
        Self {
            addressing,
            asks_for_textarea: call.asks_for_textarea(),
            takes_gzip: coding::accepts_gzip(&call.headers),
            has_marked_copy: validators::unmark_validators(&mut call.headers, &call.gateway.addresses.mark),
        }
    }
}

pub fn present<'a>(
    reply: ScrubbedReply,
    call: RouteCall<'a>,
    request: &UpstreamRequest,
    client: &Client,
    memory: &mut ReplyMemory<'_>,
) -> impl Future<Output = Result<Response, Problem>> {
    let mut shown = Presentation { reply, body: BodyEdits { may_compress: client.takes_gzip, ..BodyEdits::default() } };
    let edited = EDITS.iter().try_for_each(|edit| edit(&Context { call, request, client }, &mut shown));
    async move {
        edited?;
        shown.reply.finish(shown.body, call.gateway, memory).await
    }
}

impl<'a> Context<'a> {
    fn redirect(&self, reply: &ScrubbedReply) -> Option<Redirect<'a>> {
        Redirect::of(&self.call.route().upstream, &self.call.target.rest, reply.status(), reply.headers())
    }

    /// A legacy client puts its proxy before each URL itself, and so must get them as they are.
    fn url_rules(&self) -> Rules {
        let (addresses, is_public) = (&self.call.gateway.addresses, self.client.addressing == Addressing::Public);
        Rules {
            urls: is_public.then(|| addresses.to_public.clone()),
            own_urls: is_public.then(|| addresses.of_route[self.call.target.index].clone()),
            ..Rules::default()
        }
    }
}

/// Fails if the reply is a redirect that would bring the client back with this same request.
fn refuse_endless_redirect(at: &Context, shown: &mut Presentation) -> Result<(), Problem> {
    let Some(redirect) = at.redirect(&shown.reply) else { return Ok(()) };
    let is_legacy = at.client.addressing != Addressing::Public;
    redirect.refuse_loop(&at.call.gateway.router, at.call.target, is_legacy, (&at.request.method, &at.request.query))
}

fn remove_foreign_headers(_: &Context, shown: &mut Presentation) -> Result<(), Problem> {
    reply_headers::remove_foreign(shown.reply.status(), shown.reply.headers_mut());
    Ok(())
}

fn lead_redirect_through_legacy_path(at: &Context, shown: &mut Presentation) -> Result<(), Problem> {
    if let Addressing::Legacy(legacy_url) = at.client.addressing
        && let Some(redirect) = at.redirect(&shown.reply)
        && let Some(location) = redirect.through_legacy_path(&at.call.gateway.router, at.call.target, legacy_url)
    {
        shown.reply.headers_mut().insert(header::LOCATION, headers::value(location));
    }
    Ok(())
}

fn name_arcgate_in_headers(at: &Context, shown: &mut Presentation) -> Result<(), Problem> {
    for (_, url) in shown.reply.headers_mut().iter_mut().filter(|(name, _)| names_url(name.as_str())) {
        let is_from_root = url.as_bytes().starts_with(b"/") && !url.as_bytes().starts_with(b"//");
        let origin = if is_from_root { at.call.route().upstream.origin() } else { "" };
        let absolute = [origin.as_bytes(), url.as_bytes()].concat();
        *url = headers::value(rewrite_whole(at.url_rules(), &absolute).unwrap_or(absolute));
    }
    Ok(())
}

fn name_arcgate_in_body(at: &Context, shown: &mut Presentation) -> Result<(), Problem> {
    if shown.reply.kind != BodyKind::Document {
        return Ok(());
    }
    let RouteCall { gateway, target, operation, .. } = at.call;
    let is_public = at.client.addressing == Addressing::Public;
    let portal_path = target.route.path.as_ref().filter(|_| is_public && operation.area == Area::PortalSelf);
    shown.body.rules = Rules {
        only_in_links: operation.content == Content::Transfer,
        drops_preferred_host: operation.content != Content::Transfer,
        drops_tile_servers: operation.content == Content::Description,
        portal_host: portal_path.map(|path| [gateway.config.public_url.without_scheme(), path].concat()),
        ..at.url_rules()
    };
    let is_plain_description =
        operation.content == Content::Description && matches!(operation.area, Area::General | Area::Geoprocessing);
    shown.body.rules_id = is_plain_description.then_some(2 * target.index + usize::from(is_public));
    Ok(())
}

/// Where arcgate adds the token, a server's `rest/info` names the route's own token address, which arcgate answers.
fn name_own_token_service(at: &Context, shown: &mut Presentation) -> Result<(), Problem> {
    let RouteCall { gateway, target, operation, .. } = at.call;
    let route = target.route;
    let is_info = operation.name == "info" && target.segments.ends_with(&["rest", "info"]);
    if !is_info || route.passes_client_tokens() {
        return Ok(());
    }
    let server = target.spelled(target.base..target.base.max(target.segments.len() - 2)).ok();
    let base = match (at.client.addressing, &route.path) {
        (Addressing::Public, Some(path)) => Some(gateway.config.public_url.join(path)),
        _ => route.spellings().next(),
    };
    if let Some((base, server)) = base.zip(server) {
        shown.body.whole.push(Box::new(JsonEdit::SetTokenUrl(format!("{base}{server}/tokens/generateToken"))));
    }
    Ok(())
}

fn spare_password_dialog(_: &Context, shown: &mut Presentation) -> Result<(), Problem> {
    if matches!(shown.reply.verdict, Verdict::Error(Some(401 | 403))) {
        shown.body.whole.push(Box::new(JsonEdit::AddNoDialogSubcode));
    }
    Ok(())
}

fn guard_cached_copies(at: &Context, shown: &mut Presentation) -> Result<(), Problem> {
    // At the same address, someone who is signed in gets another reply than a visitor.
    if at.call.route().access == Access::SignedIn || at.call.route().is_for_visitors {
        reply_headers::make_private(shown.reply.headers_mut());
    }
    if shown.reply.status() == StatusCode::NOT_MODIFIED && at.client.has_marked_copy {
        validators::mark_validators(shown.reply.headers_mut(), &at.call.gateway.addresses.mark);
    }
    Ok(())
}

/// Under `nosniff` a browser runs only what is labelled as a script.
fn label_jsonp(at: &Context, shown: &mut Presentation) -> Result<(), Problem> {
    let headers = shown.reply.headers_mut();
    if at.request.is_jsonp
        && at.call.operation.content != Content::File
        && document::is_text(headers)
        && !headers.contains_key(header::CONTENT_DISPOSITION)
        && !headers::media_type(headers).ends_with("javascript")
    {
        headers.insert(header::CONTENT_TYPE, HeaderValue::from_static(JAVASCRIPT));
    }
    Ok(())
}

fn sandbox(at: &Context, shown: &mut Presentation) -> Result<(), Problem> {
    let is_file = matches!(at.call.operation.content, Content::File | Content::ItemData);
    reply_headers::sandbox(shown.reply.status(), shown.reply.headers_mut(), at.client.asks_for_textarea && !is_file);
    Ok(())
}
