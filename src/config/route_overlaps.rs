//! Whether requests can find each route.

use std::{collections::HashMap, path::PathBuf};

use super::{App, BaseUrl, Legacy, Route, table::Table};

/// Every route must be reachable, and by no other route's path.
pub(super) fn check(root: &Table, routes: &[Route], legacy: &Legacy) {
    if !root.has("routes")
        && !root.has("frontend")
        && !root.has("apps")
        && routes.is_empty()
        && !root.is_wrong("portal.path")
    {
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

/// A warning for each route that takes the place of an app, or of a file or folder in one.
pub(super) fn hidden_apps(routes: &[Route], apps: &[App]) -> Vec<String> {
    let mut warnings = Vec::new();
    for (route, path) in routes.iter().filter_map(|route| Some((route, route.path.as_ref()?.to_lowercase()))) {
        let below =
            |app: &App| path.strip_prefix(&app.path.to_lowercase()).filter(|it| it.is_empty() || it.starts_with('/'));
        let Some((app, below)) = apps.iter().filter_map(|app| Some((app, below(app)?))).min_by_key(|(_, it)| it.len())
        else {
            continue;
        };
        let child = |folder: PathBuf, name: &str| {
            let mut entries = folder.read_dir().ok()?.flatten();
            entries.find(|entry| entry.file_name().to_string_lossy().to_lowercase() == name).map(|entry| entry.path())
        };
        let hidden = match app.folder() {
            _ if below.is_empty() => Some("all".into()),
            Some(folder) => {
                below.split('/').skip(1).try_fold(folder.dir.clone(), child).map(|it| it.display().to_string())
            }
            None => None,
        };
        let key = path_key(route);
        warnings.extend(hidden.map(|hidden| format!("{key}: hides {hidden} of {}; choose another path", app.key)));
    }
    warnings
}

fn path_key(route: &Route) -> String {
    format!("{}.path", route.key())
}
