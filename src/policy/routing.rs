//! Finds the route for a path on arcgate's address, or for a URL that names an upstream.

use std::{borrow::Cow, sync::Arc};

use http::Method;

use super::{
    legacy::{self, LegacyPath, LegacyPaths},
    path::{CleanPath, depth, normalize_own},
    url_map::{PrefixMap, UrlMap, host_name},
};
use crate::{
    arcgis::operation::{Area, Class, Operation},
    config::{Access, Config, Credential, Route},
    http::{Kind, Problem},
};

pub struct Router {
    /// The path of `public_url`, judged, if it has one.
    own_prefix: Option<String>,
    pub legacy_paths: Arc<LegacyPaths>,
    routes: Vec<KnownRoute>,
    by_path: PrefixMap<Place>,
    by_url: UrlMap<usize>,
    /// The part of that which may take a URL that says https.
    by_https_url: UrlMap<usize>,
}

/// By its number in the settings.
enum Place {
    Route(usize),
    App(usize),
}

struct KnownRoute {
    route: Arc<Route>,
    /// The segments of its upstream's path, judged.
    base: Vec<String>,
}

pub enum Destination<'a> {
    Route(Target<'a>),
    /// One of the `/_auth` endpoints, by its judged path below that.
    Auth(&'a str),
    App(AppTarget<'a>),
    /// With the path below `public_url`, as spelled.
    Nothing(Cow<'a, str>),
}

/// A page or a file of an app.
pub struct AppTarget<'a> {
    /// The app's place in the settings.
    pub index: usize,
    /// What follows the app's path, as the client spelled it.
    pub rest: Cow<'a, str>,
    /// The same, judged.
    pub normalized: &'a str,
}

/// A resource on a route's upstream.
#[derive(Clone)]
pub struct Target<'a> {
    /// The route's place in the settings.
    pub index: usize,
    pub route: &'a Arc<Route>,
    /// What follows the route's upstream, as the client spelled it.
    pub rest: Cow<'a, str>,
    /// The whole upstream path, judged.
    pub segments: Vec<&'a str>,
    /// How many of those are the route's own.
    pub base: usize,
}

impl Router {
    pub fn new(config: &Config) -> Self {
        let (mut by_path, mut by_url, mut by_https_url) = (PrefixMap::default(), UrlMap::default(), UrlMap::default());
        for (index, route) in config.routes.iter().enumerate() {
            // A rewritten page hands public URLs to a print service and to a legacy path.
            let public = route.path.as_ref().map(|path| config.public_url.join(path));
            for url in route.spellings().chain(public.clone()) {
                by_url.insert(&url, route.exact, index);
                if route.upstream.is_https() || url.is_https() || public.as_ref() == Some(&url) {
                    by_https_url.insert(&url, route.exact, index);
                }
            }
            if let Some(path) = &route.path {
                by_path.insert(normalize_own(path), route.exact, Place::Route(index));
            }
        }
        // After the routes, which win at an equal path.
        for (index, app) in config.apps.iter().enumerate() {
            by_path.insert(normalize_own(&app.path), false, Place::App(index));
        }
        let known = |route: &Arc<Route>| KnownRoute {
            route: route.clone(),
            base: normalize_own(route.upstream.path()).split('/').skip(1).map(String::from).collect(),
        };
        Self {
            own_prefix: Some(normalize_own(config.public_url.path())).filter(|prefix| !prefix.is_empty()),
            legacy_paths: LegacyPaths::new(config).into(),
            routes: config.routes.iter().map(known).collect(),
            by_path,
            by_url,
            by_https_url,
        }
    }

    /// How many segments of `path` are the path of `public_url`: none if a balancer removed it.
    pub fn own_depth(&self, path: &CleanPath) -> usize {
        self.below_own_prefix(path.normalized()).1
    }

    fn below_own_prefix<'a>(&self, normalized: &'a str) -> (&'a str, usize) {
        let stripped = self.own_prefix.as_ref().and_then(|own| Some((below(normalized, own)?, depth(own))));
        stripped.unwrap_or((normalized, 0))
    }

    /// How many segments of a path on arcgate's address lead to its route.
    fn covered_by_route(&self, normalized: &str) -> Option<usize> {
        let (local, own_depth) = self.below_own_prefix(normalized);
        let found = self.by_path.longest(local).filter(|_| below(local, "/_auth").is_none());
        found.filter(|(place, _)| matches!(place, Place::Route(_))).map(|(_, covered)| own_depth + covered)
    }

    /// The legacy path that a request calls. What lies below one is part of it only with a target in the query.
    pub fn legacy_path(&self, path: &CleanPath, query: &str) -> Option<LegacyPath<'_>> {
        let normalized = path.normalized();
        self.legacy_paths.find(normalized).filter(|found| {
            found.covered == depth(normalized)
                || self.covered_by_route(normalized).is_none_or(|covered| covered < found.covered)
                    && below(self.below_own_prefix(normalized).0, "/_auth").is_none()
                    && legacy::has_target(query)
        })
    }

    /// For a path on arcgate's address that is no legacy call.
    pub fn check_dots(&self, path: &CleanPath) -> Result<(), Problem> {
        path.check_dots(|normalized| self.covered_by_route(normalized))
    }

    pub fn destination<'a>(&'a self, path: &'a CleanPath) -> Destination<'a> {
        let (local, own_depth) = self.below_own_prefix(path.normalized());
        if let Some(endpoint) = below(local, "/_auth") {
            return Destination::Auth(endpoint);
        }
        match self.by_path.longest(local) {
            Some((&Place::Route(index), covered)) => Destination::Route(self.target(index, path, own_depth + covered)),
            Some((&Place::App(index), covered)) => {
                let normalized = local.match_indices('/').nth(covered).map_or("", |(at, _)| &local[at..]);
                Destination::App(AppTarget { index, rest: path.raw_after(own_depth + covered), normalized })
            }
            None => Destination::Nothing(path.raw_after(own_depth)),
        }
    }

    /// The route for a URL with that authority and path.
    pub fn target_of<'a>(&'a self, authority: &str, path: &'a CleanPath) -> Option<Target<'a>> {
        let found = self.by_url.longest(&(host_name(authority) + path.normalized()))?;
        Some(self.target(*found.value, path, found.covered))
    }

    /// The same for a URL that will be sent on with a secret. One that says https never goes by plain http unasked.
    pub fn checked_target_of<'a>(
        &'a self,
        says_https: bool,
        authority: &str,
        path: &'a CleanPath,
    ) -> Result<Option<Target<'a>>, Problem> {
        let key = |normalized: &str| host_name(authority) + normalized;
        path.check_dots(|normalized| Some(self.by_url.longest(&key(normalized))?.covered))?;
        let Some(target) = self.target_of(authority, path) else { return Ok(None) };
        let route = target.route;
        if !says_https || route.upstream.is_https() {
            return Ok(Some(target));
        }
        // A route with a shorter path may take its place only if this one restricts nothing.
        let is_open =
            route.access == Access::Public && matches!(route.credential, Credential::None) && !route.read_only;
        let covered = depth(path.normalized()) - (target.segments.len() - target.base);
        match self.by_https_url.longest(&key(path.normalized())).filter(|found| is_open || found.covered == covered) {
            Some(found) => Ok(Some(self.target(*found.value, path, found.covered))),
            None => Err(Problem::new(
                Kind::TargetRefused,
                "The target URL says https, but its route leads to plain http. Nothing was sent.",
            )
            .detail(format!(
                "Set routes.{}.upstream to the server's https address. \
                 If plain http is meant, add the target's https address to the route's aliases.",
                route.name
            ))),
        }
    }

    fn target<'a>(&'a self, index: usize, path: &'a CleanPath, covered: usize) -> Target<'a> {
        let KnownRoute { route, base } = &self.routes[index];
        let mut segments = Vec::with_capacity(16);
        segments.extend(base.iter().map(String::as_str).chain(path.segments().skip(covered)));
        Target { index, route, rest: path.raw_after(covered), segments, base: base.len() }
    }
}

fn below<'a>(path: &'a str, prefix: &str) -> Option<&'a str> {
    path.strip_prefix(prefix).filter(|rest| rest.is_empty() || rest.starts_with('/'))
}

impl<'a> Target<'a> {
    /// What the request does, with the route's own additions to the reads.
    pub fn operation(&self, method: &Method, query: &str, has_body: bool) -> Operation<'a> {
        let mut operation = Operation::classify(&self.segments, method, query, has_body, &self.route.reads);
        // A print task of another name is known by a route that leads to its service alone.
        if self.route.print && operation.area == Area::Geoprocessing && self.base >= operation.service.end {
            operation.area = Area::Printing;
        }
        if self.route.print
            && operation.area == Area::Printing
            && matches!(self.segments[operation.service.end..], [_, "execute" | "submitjob"])
            && matches!(*method, Method::GET | Method::POST)
        {
            operation.class = Class::Read;
        }
        operation
    }

    /// The path to send.
    pub fn upstream_path(&self) -> String {
        [self.route.upstream.path(), &self.rest].concat()
    }

    /// Those segments of the upstream path, in the letter case that they came in.
    pub fn spelled(&self, wanted: std::ops::Range<usize>) -> Result<String, Problem> {
        let path = self.upstream_path();
        let after = |count| CleanPath::parse(&path).map(|path| path.raw_after(count).into_owned());
        let (from, beyond) = (after(wanted.start)?, after(wanted.end)?);
        Ok(from[..from.len().saturating_sub(beyond.len())].into())
    }
}
