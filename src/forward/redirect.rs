//! An upstream's redirects: those that would come back for ever, and those of a legacy call.

use http::{HeaderMap, Method, StatusCode, header};
use percent_encoding::percent_decode_str;
use url::{Position, Url};

use crate::{
    config::BaseUrl,
    http::{Kind, Problem, form, headers},
    policy::{
        path::{CleanPath, depth, normalize_own},
        routing::{Router, Target},
        url_map::host_name,
    },
};

/// Where a reply's Location leads, and what had been asked for.
pub struct Redirect<'a> {
    server: &'a BaseUrl,
    /// The path that was asked for, below the server's.
    rest: &'a str,
    status: u16,
    to: Url,
}

impl<'a> Redirect<'a> {
    pub fn of(server: &'a BaseUrl, rest: &'a str, status: StatusCode, reply: &HeaderMap) -> Option<Self> {
        let status = Some(status.as_u16()).filter(|status| matches!(status, 301..=303 | 307 | 308))?;
        let location = headers::text(reply, header::LOCATION)?;
        let to = Url::parse(&format!("{server}{rest}")).ok()?.join(location).ok()?;
        matches!(to.scheme(), "http" | "https").then_some(Self { server, rest, status, to })
    }

    /// Refuses a redirect from plain http to the same resource by https. `setting` is the one that names the server.
    pub fn refuse_upgrade(&self, setting: &str) -> Result<(), Problem> {
        let is_upgrade = !self.server.is_https()
            && self.is_https()
            && self.to.host_str() == Some(self.server.host())
            && self.is_same_below(self.server);
        if is_upgrade { Err(self.endless(self.server, setting)) } else { Ok(()) }
    }

    /// Also refuses a redirect to another name of the same route, which arcgate would lead back to the same request.
    pub fn refuse_loop(
        &self,
        router: &Router,
        target: &Target,
        is_legacy: bool,
        (method, query): (&Method, &str),
    ) -> Result<(), Problem> {
        let (route, setting) = (target.route, format!("routes.{}.upstream", target.route.name));
        let names_same =
            |name: &BaseUrl| host_name(name.authority()) == host_name(self.authority()) && self.is_same_below(name);
        let names: Vec<_> = route.spellings().filter(names_same).collect();
        // In a public URL the route's own names win over another's.
        if (is_legacy || names.is_empty()) && self.has_other_route(router, target) {
            return Ok(());
        }
        let Some(alias) = names.iter().find(|name| name.is_https() == self.is_https() && *name != self.server) else {
            return self.refuse_upgrade(&setting);
        };
        let is_token = |pair: form::Pair| route.token_parameter.as_ref().is_some_and(|name| pair.is_named(name));
        let next_query = form::without(self.to.query().unwrap_or_default(), is_token);
        let is_repeated = (method.is_safe() || matches!(self.status, 307 | 308))
            && form::decode(next_query.as_bytes()) == form::decode(query.as_bytes());
        if is_repeated { Err(self.endless(alias, &setting)) } else { Ok(()) }
    }

    /// The same place by way of a legacy path. None if no route leads there.
    pub fn through_legacy_path(&self, router: &Router, target: &Target, legacy_url: &str) -> Option<String> {
        let is_hidden = target.route.aliases_only && self.to[..Position::BeforePath] == *self.server.origin();
        let page = match self.rest_below(self.server).filter(|_| is_hidden) {
            Some(rest) => format!("{}{rest}", target.route.spellings().next()?),
            None => {
                router.target_of(self.authority(), &CleanPath::parse(self.to.path()).ok()?)?;
                self.to[..Position::AfterPath].into()
            }
        };
        Some(format!("{legacy_url}?{}{}", page.replace('&', "%26"), &self.to[Position::AfterPath..]))
    }

    fn is_https(&self) -> bool {
        self.to.scheme() == "https"
    }

    fn authority(&self) -> &str {
        &self.to[Position::BeforeHost..Position::BeforePath]
    }

    /// What follows the path of `base` in the new path.
    fn rest_below(&self, base: &BaseUrl) -> Option<&str> {
        let path = self.to.path();
        let end = path.match_indices('/').nth(depth(base.path())).map_or(path.len(), |(at, _)| at);
        (normalize_own(&path[..end]) == normalize_own(base.path())).then(|| &path[end..])
    }

    /// Whether the new path names, below `base`, the very resource that was asked for.
    fn is_same_below(&self, base: &BaseUrl) -> bool {
        let asked = if self.rest.is_empty() && base.path().is_empty() { "/" } else { self.rest };
        self.rest_below(base).is_some_and(|rest| percent_decode_str(rest).eq(percent_decode_str(asked)))
    }

    fn has_other_route(&self, router: &Router, target: &Target) -> bool {
        let Ok(path) = CleanPath::parse(self.to.path()) else { return false };
        let found = router.checked_target_of(self.is_https(), self.authority(), &path);
        matches!(found, Ok(Some(other)) if other.route.upstream != target.route.upstream)
    }

    /// `name` has the path under which the redirect knows the server.
    fn endless(&self, name: &BaseUrl, setting: &str) -> Problem {
        let remedy = format!("Set {setting} to \"{}://{}{}\".", self.to.scheme(), self.authority(), name.path());
        tracing::warn!(server = %self.server, "the server redirects each request to its other address. {remedy}");
        Problem::new(Kind::UpstreamUnreachable, "The server wants to be called at another address, such as by https.")
            .detail(remedy)
    }
}
