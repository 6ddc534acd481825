//! The target that a call to a legacy path names, and the route that leads there.

use super::{
    legacy::LegacyPath,
    path::{CleanPath, before_parameters},
    routing::{Router, Target},
    url_map::{says_https, split_url},
};
use crate::http::{Kind, Problem};

pub struct LegacyCall {
    url: String,
}

fn no_route() -> Problem {
    Problem::new(Kind::TargetRefused, "No route of this proxy covers the target URL.")
}

impl LegacyCall {
    pub fn new(router: &Router, legacy_path: &LegacyPath, own_path: &CleanPath, query: &str) -> Result<Self, Problem> {
        let url = router.legacy_paths.target_url(&own_path.raw_after(legacy_path.covered), query);
        url.filter(|url| split_url(url).is_some()).map(|url| Self { url }).ok_or_else(no_route)
    }

    /// The authority, the path and the query.
    fn parts(&self) -> (&str, &str, Option<&str>) {
        split_url(&self.url).unwrap_or_default()
    }

    pub fn path(&self) -> Result<CleanPath<'_>, Problem> {
        CleanPath::resolve(self.parts().1)
    }

    pub fn query(&self) -> &str {
        self.parts().2.unwrap_or_default()
    }

    /// `path` is that of [`Self::path`].
    pub fn target<'a>(&self, router: &'a Router, path: &'a CleanPath) -> Result<Target<'a>, Problem> {
        router.checked_target_of(says_https(&self.url), self.parts().0, path)?.ok_or_else(|| {
            no_route().detail(format!(
                "No upstream or alias is a prefix of {}; a route with exact = true covers nothing below it.",
                self.loggable(path)
            ))
        })
    }

    /// Without parameters, however they were glued on, and without a login.
    pub fn loggable(&self, path: &CleanPath) -> String {
        let authority = self.parts().0;
        let host = before_parameters(authority);
        match authority.rsplit_once('@') {
            Some(_) if host.len() < authority.len() => String::new(),
            None if host.len() < authority.len() => host.into(),
            login => [login.map_or(host, |(_, host)| host), before_parameters(path.normalized())].concat(),
        }
    }
}
