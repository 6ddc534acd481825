//! Whether requests can find each route.

use std::collections::HashMap;

use super::{BaseUrl, Legacy, Route, table::Table};

/// Every route must be reachable, and by no other route's path.
pub(super) fn check(root: &Table, routes: &[Route], legacy: &Legacy) {
    if !root.has("routes") && !root.has("frontend") && routes.is_empty() && !root.is_wrong("portal.path") {
        root.mistake("routes", "is missing; add a [routes.NAME] table with path and upstream (or --upstream)");
    }
    let has_legacy_path = !legacy.paths.is_empty() || root.is_wrong("legacy.paths");
    let mut taken = HashMap::new();
    for route in routes {
        let key = path_key(route);
        match &route.path {
            Some(path) => {
                if let Some(other) = taken.insert((path.to_lowercase(), route.exact), &route.name) {
                    root.mistake(
                        &key,
                        format_args!(
                            "route {other} has this path too; give each its own (with the flag: --upstream /PATH=URL)"
                        ),
                    );
                }
            }
            None if !has_legacy_path && !root.mentions(&key) && !root.is_wrong(&key) => {
                root.mistake(
                    &key,
                    "is missing, so nothing can reach the route; add path = \"/arcgis\", or [legacy] paths",
                );
            }
            None => {}
        }
    }
}

/// A warning for each route with an address that leads to another in `place`.
pub(super) fn shared_addresses<'a>(routes: impl Iterator<Item = &'a Route>, place: &str) -> Vec<String> {
    let (mut owners, mut warnings) = (HashMap::new(), Vec::new());
    for route in routes {
        for address in route.spellings() {
            let owner = *owners.entry((address.without_scheme().to_lowercase(), route.exact)).or_insert(&route.name);
            if *owner != route.name {
                warnings.push(format!(
                    "{}: route {owner} leads to {address} too, and takes that address in {place}; \
                     the first by name wins, and the portal's route comes last",
                    path_key(route).trim_end_matches(".path"),
                ));
            }
        }
    }
    warnings
}

/// A warning for each route whose path, once a balancer has stripped that of `public_url`, would lose it again.
pub(super) fn repeated_prefixes(routes: &[Route], public_url: &BaseUrl) -> Vec<String> {
    let prefix = public_url.path();
    let folder = |path: &str| format!("{}/", path.to_lowercase());
    let repeats = |path: &String| !prefix.is_empty() && folder(path).starts_with(&folder(prefix));
    let warning = |route| {
        format!(
            "{}: begins with the path of public_url, so a balancer must not strip {prefix}; or choose another path",
            path_key(route)
        )
    };
    routes.iter().filter(|route| route.path.as_ref().is_some_and(repeats)).map(warning).collect()
}

fn path_key(route: &Route) -> String {
    if route.is_portal { "portal.path".into() } else { format!("routes.{}.path", route.name) }
}
