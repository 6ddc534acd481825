//! Which upstream URL stands for which public one.

use std::sync::Arc;

use crate::{
    config::{BaseUrl, Config, FrontendSource},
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
    /// Also maps the frontend's own address.
    pub for_frontend: Arc<AddressMap>,
    /// Changes with the mapping and with `frontend.inject`. Added to an ETag, it outdates copies made under other settings.
    pub mark: String,
}

impl Addresses {
    pub fn new(config: &Config) -> Self {
        let (mut to_public, mut to_upstream, mut for_frontend) =
            (UrlMap::default(), UrlMap::default(), UrlMap::default());
        let mut mapping = format!("{}\n", config.frontend.as_ref().is_some_and(|frontend| frontend.inject));
        let mut of_route: Vec<_> = config.routes.iter().map(|_| UrlMap::default()).collect();
        for (route, own) in config.routes.iter().zip(&mut of_route) {
            let Some(path) = &route.path else { continue };
            let public = config.public_url.join(path);
            for spelling in route.spellings() {
                mapping += &format!("{spelling} {public} {}\n", route.exact);
                for map in [&mut to_public, &mut for_frontend, own] {
                    map.insert(&spelling, route.exact, public.clone());
                }
                to_upstream.insert(&public, route.exact, spelling);
            }
        }
        if let Some(FrontendSource::Upstream(frontend)) = config.frontend.as_ref().map(|frontend| &frontend.source) {
            for_frontend.insert(frontend, false, config.public_url.clone());
        }
        let mark = format!("-arcgate{:.8}", hash_text(mapping.as_bytes()));
        Self {
            to_public: to_public.into(),
            of_route: of_route.into_iter().map(Arc::new).collect(),
            to_upstream: to_upstream.into(),
            for_frontend: for_frontend.into(),
            mark,
        }
    }
}
