//! Compares the servers that a folder names with the routes that the settings have.

use std::{collections::BTreeMap, path::Path};

use super::{
    mention::{Location, Mention},
    scan::{Survey, rank, shown},
};
use crate::{
    arcgis::hosts,
    config::{Access, Config, Route},
    policy::{
        path::CleanPath,
        routing::{Destination, Router},
    },
};

fn route_of<'a>(config: &'a Config, router: &Router, root: &Location, below: &str) -> Option<&'a Route> {
    let full = [&root.path, below].concat();
    let path = CleanPath::parse(&full).ok()?;
    let target = match (root.authority.as_str(), router.destination(&path)) {
        ("", Destination::Route(target)) => target,
        ("", _) => return None,
        (authority, _) => router.target_of(authority, &path)?,
    };
    Some(&config.routes[target.index])
}

/// The table of each route that the folder names and that serves no visitor, with a file that names it.
pub fn closed_to_visitors(survey: &Survey, config: &Config) -> BTreeMap<String, String> {
    let (router, mut closed) = (Router::new(config), BTreeMap::new());
    for (mention, file) in &survey.mentions {
        let route = match mention {
            Mention::Server(root, service) => route_of(config, &router, root, service),
            Mention::Portal(root) => route_of(config, &router, root, "/sharing/rest"),
            Mention::Proxy(_) | Mention::Relayed(_) => None,
        };
        if let Some(route) = route.filter(|route| route.access == Access::SignedIn && route.visitors.is_none()) {
            let table = if route.is_portal { "portal".into() } else { format!("routes.{}", route.name) };
            closed.entry(table).or_insert_with(|| shown(file));
        }
    }
    closed
}

/// Each server that the folder names and no route covers, with a file that names it.
pub fn uncovered(survey: &Survey, config: &Config) -> Vec<(String, String)> {
    let (router, mut servers) = (Router::new(config), BTreeMap::<String, (String, &Path)>::new());
    for (mention, file) in &survey.mentions {
        let Mention::Server(root, service) = mention else { continue };
        if hosts::is_public_basemap(root.host()) || route_of(config, &router, root, service).is_some() {
            continue;
        }
        let scheme = match root.is_https {
            _ if root.authority.is_empty() => "",
            Some(false) => "http://",
            _ => "https://",
        };
        let address = [scheme, &root.authority, &root.path].concat();
        let known = servers
            .entry([root.authority.trim_end_matches(":443"), &root.path.to_lowercase()].concat())
            .or_insert((address, file));
        if rank(file) < rank(known.1) {
            known.1 = file;
        }
    }
    servers.into_values().map(|(address, file)| (address, shown(file))).collect()
}
