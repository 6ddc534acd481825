//! The state that each worker thread has to itself.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use http::HeaderValue;

use super::state::Gateway;
use crate::{
    config::BaseUrl,
    crypto::random_text,
    http::{client::pool::Pool, headers},
};

/// One thread's view of the gateway. Its connections never cross to another thread.
pub struct Worker {
    pub gateway: Arc<Gateway>,
    pub pools: Pools,
    id_prefix: String,
    requests: AtomicU64,
}

pub struct Pools {
    /// In the order of the settings. Routes to one server share a pool.
    pub routes: Vec<Arc<Pool>>,
    /// Likewise. An app that is a folder has none.
    pub apps: Vec<Option<Arc<Pool>>>,
}

impl Worker {
    /// Takes over the open connections of the worker that it replaces.
    pub fn new(gateway: Arc<Gateway>, previous: Option<&Self>) -> Arc<Self> {
        let mut known: Vec<_> = previous.into_iter().flat_map(Self::all_pools).cloned().collect();
        let mut pool = |server: &BaseUrl| {
            let upstream = gateway.process.upstream(server, &gateway.config);
            let found = known.iter().find(|pool| pool.is_for(&upstream)).cloned();
            found.unwrap_or_else(|| known.push_mut(Pool::new(upstream)).clone())
        };
        let routes = gateway.config.routes.iter().map(|route| pool(&route.upstream)).collect();
        let apps = gateway.config.apps.iter().map(|app| app.upstream().map(&mut pool)).collect();
        let id_prefix = random_text().chars().filter(char::is_ascii_alphanumeric).take(10).chain(['-']).collect();
        Arc::new(Self { gateway, pools: Pools { routes, apps }, id_prefix, requests: 0.into() })
    }

    pub fn next_request_id(&self) -> HeaderValue {
        let mut id =
            headers::value([&self.id_prefix, itoa::Buffer::new().format(self.requests.fetch_add(1, Relaxed))].concat());
        // Keeps a value that never recurs from pushing others out of HPACK's table.
        id.set_sensitive(true);
        id
    }

    fn all_pools(&self) -> impl Iterator<Item = &Arc<Pool>> {
        self.pools.routes.iter().chain(self.pools.apps.iter().flatten())
    }

    pub fn close_idle_connections(&self) {
        self.all_pools().for_each(|pool| pool.close_idle());
    }
}
