//! Decides what each server that a folder names is to get. A host that is merely named never gets a token.

use std::{
    collections::{BTreeMap, BTreeSet, HashSet},
    path::{Component, Path, PathBuf},
};

use super::{
    mention::{Location, Mention},
    names,
    scan::{Survey, rank},
    site::Site,
};
use crate::{
    arcgis::{hosts, is_print_task},
    config::{BaseUrl, Config, Portal, local_path},
    policy::url_map::url_key,
};

/// The ports on which ArcGIS itself speaks plain http, and their twins with TLS.
const SECURE_PORTS: [(&str, &str); 3] = [(":80", ""), (":6080", ":6443"), (":7080", ":7443")];

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Trust {
    /// It takes the portal's tokens, and belongs to the portal's owner or to Esri.
    UserToken,
    /// Esri's print and geometry services for anyone.
    NoToken,
    /// The administrator must decide.
    Unknown,
}

pub(super) struct ProposedRoute {
    pub name: String,
    pub path: String,
    pub upstream: BaseUrl,
    pub aliases: BTreeSet<String>,
    pub trust: Trust,
    pub prints: bool,
    pub file: PathBuf,
}

pub struct Proposal<'a> {
    pub(super) config: &'a Config,
    pub(super) portal: &'a Portal,
    pub(super) site: Site,
    pub(super) portal_path: String,
    /// Other addresses on the portal's own host.
    pub(super) portal_aliases: BTreeSet<String>,
    /// Portals on other hosts, each with a file that names it.
    pub(super) other_portals: BTreeMap<String, PathBuf>,
    pub(super) routes: Vec<ProposedRoute>,
    pub(super) legacy_paths: BTreeSet<String>,
    pub(super) proxy_config: Option<&'a Path>,
}

/// The address as it is written. One without a scheme gets the portal's, and one without a host that too.
fn as_written(location: &Location, portal: &BaseUrl) -> Option<BaseUrl> {
    if location.authority.is_empty() {
        return Some(portal.with_path(&location.path));
    }
    let is_like_portal = location.host() == portal.host();
    let is_plain_port = SECURE_PORTS.iter().any(|(plain, _)| location.authority.ends_with(plain));
    let is_https = location.is_https.unwrap_or(!is_plain_port && (portal.is_https() || !is_like_portal));
    format!("{}://{}{}", if is_https { "https" } else { "http" }, location.authority, location.path).parse().ok()
}

/// The address to which a token can travel unread, if that is known.
fn secure_form(url: &BaseUrl, portal: &BaseUrl) -> Option<BaseUrl> {
    if url.authority() == portal.authority() {
        return Some(portal.with_path(url.path()));
    }
    if url.is_https() || url.is_loopback() {
        return Some(url.clone());
    }
    let port = &url.authority()[url.host().len()..];
    let (_, secure) = SECURE_PORTS.iter().find(|(plain, _)| port.is_empty() || port == *plain)?;
    format!("https://{}{secure}{}", url.host(), url.path()).parse().ok()
}

fn trust_in(host: &str, portal: &BaseUrl) -> Trust {
    match (portal.is_arcgis_online(), host) {
        _ if hosts::is_public_utility(host) => Trust::NoToken,
        (true, host) if hosts::takes_online_tokens(host) => Trust::UserToken,
        (false, host) if host == portal.host() => Trust::UserToken,
        _ => Trust::Unknown,
    }
}

/// Hands out names and paths that nothing else has.
struct Namespace(HashSet<String>);

impl Namespace {
    /// A route would hide a folder of the app that has its name, and must not repeat the path of `public_url`.
    fn beside(folder: &Path, public_url: &BaseUrl, legacy_paths: &BTreeSet<String>) -> Self {
        let files = folder.read_dir().into_iter().flatten().flatten().map(|entry| entry.file_name());
        let paths = legacy_paths.iter().map(String::as_str).chain([public_url.path(), "/_auth"]);
        let first_segments = paths.filter_map(|path| path.split('/').nth(1)).map(String::from);
        Self(
            files
                .map(|name| name.to_string_lossy().into_owned())
                .chain(first_segments)
                .map(|name| name.to_lowercase())
                .collect(),
        )
    }

    /// Web AppBuilder cuts an address at the word `sharing`.
    fn claim(&mut self, wish: &str) -> String {
        let stem = names::plain(wish).replace("sharing", "gis");
        let is_unfit = matches!(&*stem, "" | "rest" | "services" | "admin" | "home" | "apps");
        names::claim(if is_unfit { "gis" } else { &stem }, &mut self.0)
    }
}

impl<'a> Proposal<'a> {
    /// `config` holds what the command line gave.
    pub fn new(config: &'a Config, portal: &'a Portal, folder: &'a Path, survey: &'a Survey) -> Self {
        let mut proposal = Self {
            config,
            portal,
            site: Site::of(folder, survey),
            portal_path: String::new(),
            portal_aliases: BTreeSet::new(),
            other_portals: BTreeMap::new(),
            routes: Vec::new(),
            legacy_paths: BTreeSet::new(),
            proxy_config: survey.proxy_config.as_deref(),
        };
        let mut mentions: Vec<_> = survey.mentions.iter().collect();
        mentions.sort_by_cached_key(|(mention, file)| (matches!(mention, Mention::Relayed(_)), rank(file)));
        let mut routes = BTreeMap::new();
        for (mention, file) in mentions {
            match mention {
                Mention::Server(root, service) => proposal.add_server(root, service, file, &mut routes),
                Mention::Portal(location) => proposal.add_portal(location, file),
                Mention::Relayed(target) => proposal.add_relayed(target, file, &mut routes),
                Mention::Proxy(path) => {
                    proposal.legacy_paths.extend(legacy_paths(path, file, survey, &config.public_url))
                }
            }
        }
        proposal.routes = routes.into_values().collect();
        // A path that the app already calls on its own host has first choice. Libraries and their tests name dozens
        // of servers that no app uses, so those from the app's settings come before them.
        proposal.routes.sort_by_cached_key(|route| (route.path.is_empty(), route.trust, rank(&route.file).0));
        let mut namespace = Namespace::beside(folder, &config.public_url, &proposal.legacy_paths);
        proposal.portal_path = format!("/{}", namespace.claim("portal"));
        for route in &mut proposal.routes {
            route.name = namespace.claim(&route.name);
            if route.path.is_empty() {
                route.path = format!("/{}", route.name);
            }
        }
        proposal
    }

    fn add_portal(&mut self, location: &Location, file: &Path) {
        let portal = &self.portal.url;
        let Some(named) = as_written(location, portal) else { return };
        let named = named.before(&["home", "apps", "sharing"]).unwrap_or(named);
        if url_key(&named) == url_key(portal) {
            return;
        }
        if named.host() == portal.host() && !named.path().is_empty() {
            self.portal_aliases.insert(named.to_string());
        } else {
            self.other_portals.entry(named.to_string()).or_insert_with(|| file.into());
        }
    }

    /// An old proxy's entry often covers far more than the app calls, so any route that overlaps it is better.
    fn add_relayed(&mut self, target: &Location, file: &Path, routes: &mut BTreeMap<String, ProposedRoute>) {
        let portal = &self.portal.url;
        let Some(written) = as_written(target, portal) else { return };
        let folder = |url: &BaseUrl| format!("{}{}/", url.host(), url.path()).to_lowercase();
        let overlaps = |url: &BaseUrl| {
            let (known, new) = (folder(url), folder(&written));
            known.starts_with(&new) || new.starts_with(&known)
        };
        let is_known = overlaps(portal) || routes.values().any(|route| overlaps(&route.upstream));
        let is_online_portal = written.is_arcgis_online() && !hosts::takes_online_tokens(written.host());
        if !is_known && !is_online_portal {
            self.add_server(target, "", file, routes);
        }
    }

    fn add_server(
        &mut self,
        root: &Location,
        service: &str,
        file: &Path,
        routes: &mut BTreeMap<String, ProposedRoute>,
    ) {
        let portal = &self.portal.url;
        let is_relative = root.authority.is_empty();
        let Some(mut written) = as_written(root, portal) else { return };
        if hosts::is_public_basemap(written.host()) || is_relative && portal.is_arcgis_online() {
            return;
        }
        let mut service = service;
        if url_key(&written) == url_key(portal) {
            // A server and a portal under one context differ by their next word.
            let Some(below) = service.strip_prefix("/rest").filter(|below| below.len() > "/services".len()) else {
                return;
            };
            written = written.join("/rest");
            service = below;
        }
        let secure = secure_form(&written, portal);
        let trust = secure.as_ref().map_or(Trust::Unknown, |url| trust_in(url.host(), portal));
        let upstream = secure.unwrap_or_else(|| written.clone());
        let context = upstream.server_root().path().rsplit('/').next().unwrap_or_default().to_owned();
        let name =
            if upstream.host() == portal.host() { &context } else { upstream.host().trim_end_matches(".arcgis.com") };
        let mut add = |name: &str, below: &str, prints: bool| {
            let upstream = upstream.join(below);
            let route = routes.entry(url_key(&upstream)).or_insert_with(|| ProposedRoute {
                name: if trust == Trust::NoToken && below.is_empty() {
                    name.split('.').next().unwrap_or(name).into()
                } else {
                    name.into()
                },
                path: String::new(),
                upstream: upstream.clone(),
                aliases: BTreeSet::new(),
                trust,
                prints: false,
                file: file.into(),
            });
            route.prints |= prints;
            route.aliases.extend(
                Some(written.join(below))
                    .filter(|alias| url_key(alias) != url_key(&upstream))
                    .map(|alias| alias.to_string()),
            );
            // The app calls this path below the site's origin, which only a site at the root can answer.
            if is_relative && self.config.public_url.path().is_empty() {
                route.path = local_path(written.join(below).path()).unwrap_or_default();
            }
        };
        let lower = service.to_ascii_lowercase();
        let print_service = lower.find("/gpserver").filter(|_| lower.contains("print") || lower.contains("export"));
        let task = print_service.map(|end| lower[end..].trim_start_matches("/gpserver").trim_matches('/'));
        // The portal names its own print service at run time, so any of its servers may have one.
        add(name, "", upstream.host() == portal.host() || task.is_some());
        // Under a name of its own, a print task is known only by a route to its service.
        if let (Some(end), Some(task)) = (print_service, task)
            && lower.contains("print")
            && !task.is_empty()
            && !is_print_task(task)
        {
            add("print", &service[..end + "/gpserver".len()], true);
        }
    }
}

/// The paths below `public_url` at which the pages near `file` reach a proxy that they call by `written`.
fn legacy_paths(written: &str, file: &Path, survey: &Survey, public_url: &BaseUrl) -> Option<String> {
    if written.starts_with('/') {
        let below = written.strip_prefix(public_url.path()).filter(|below| below.starts_with('/'));
        return local_path(below.unwrap_or(written)).ok();
    }
    let page =
        survey.page_folders.iter().filter(|folder| file.starts_with(folder)).max_by_key(|folder| folder.iter().count());
    let mut segments = Vec::new();
    for component in page.cloned().unwrap_or_default().join(written).components() {
        match component {
            Component::Normal(name) => segments.push(name.to_string_lossy().into_owned()),
            Component::ParentDir => drop(segments.pop()),
            _ => {}
        }
    }
    local_path(&segments.join("/")).ok()
}
