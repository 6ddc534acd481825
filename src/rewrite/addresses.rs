//! Which upstream URL stands for which public one.

use std::{collections::HashMap, sync::Arc};

use crate::{
    config::{BaseUrl, Config},
    crypto::hash_text,
    policy::url_map::UrlMap,
};

pub type AddressMap = UrlMap<BaseUrl>;

/// The URL prefixes of all routes, in both directions.
pub struct Addresses {
    pub to_public: Arc<AddressMap>,
    /// The part of that for each route, in the order of the settings.
    pub of_route: Vec<Arc<AddressMap>>,
    pub to_upstream: Arc<AddressMap>,
    /// Also maps the servers of the apps.
    pub with_apps: Arc<AddressMap>,
    /// The part of that for each such app, by its key.
    pub of_app: HashMap<String, Arc<AddressMap>>,
    /// Changes with whatever shapes an app's files. Added to an ETag, it outdates copies made under other settings.
    pub mark: String,
}

impl Addresses {
    pub fn new(config: &Config) -> Self {
        let (mut to_public, mut to_upstream, mut with_apps) = (UrlMap::default(), UrlMap::default(), UrlMap::default());
        let mut mapping = String::new();
        let mut of_route: Vec<_> = config.routes.iter().map(|_| UrlMap::default()).collect();
        for (route, own) in config.routes.iter().zip(&mut of_route) {
            let Some(path) = &route.path else { continue };
            let public = config.public_url.join(path);
            for spelling in route.spellings() {
                mapping += &format!("{spelling} {public} {}\n", route.exact);
                for map in [&mut to_public, &mut with_apps, own] {
                    map.insert(&spelling, route.exact, public.clone());
                }
                to_upstream.insert(&public, route.exact, spelling);
            }
        }
        let mut of_app = HashMap::new();
        for app in &config.apps {
            mapping += &format!("{} {} {:?}\n", app.path, app.inject, app.reply_headers);
            let Some(server) = app.upstream() else { continue };
            let mut own = UrlMap::default();
            for map in [&mut with_apps, &mut own] {
                map.insert(server, false, config.public_url.join(&app.path));
            }
            of_app.insert(app.key.clone(), own.into());
        }
        let mark = format!("-arcgate{:.8}", hash_text(mapping.as_bytes()));
        Self {
            to_public: to_public.into(),
            of_route: of_route.into_iter().map(Arc::new).collect(),
            to_upstream: to_upstream.into(),
            with_apps: with_apps.into(),
            of_app,
            mark,
        }
    }
}
