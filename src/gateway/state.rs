//! What one reading of the settings gives all workers. A request keeps the one that it began with.

use std::sync::Arc;

use http::HeaderValue;

use super::{
    file_cache::FileCache,
    process::{Policy, ProcessState},
};
use crate::{
    config::{Config, Route},
    http::{CallerId, headers, reply_memory::ReplyMemory},
    policy::{rate::RateLimit, routing::Router},
    refresh::Planner,
    rewrite::{addresses::Addresses, unchanged::UnchangedDocuments},
};

pub struct Gateway {
    pub process: Arc<ProcessState>,
    /// Counts the reloads before it.
    pub(super) generation: u64,
    pub config: Arc<Config>,
    pub router: Arc<Router>,
    /// In the order of the settings.
    pub routes: Vec<Arc<RouteState>>,
    pub addresses: Addresses,
    pub files: FileCache,
    pub descriptions: UnchangedDocuments,
}

pub struct RouteState {
    pub name: Arc<str>,
    pub host: HeaderValue,
    planner: Arc<Planner>,
    planner_for_visitors: Option<Arc<Planner>>,
    pub rate_limit: Option<RateLimit>,
}

impl RouteState {
    /// `route` is this one, or its visitors'.
    pub fn planner(&self, route: &Route) -> &Arc<Planner> {
        self.planner_for_visitors.as_ref().filter(|_| route.is_for_visitors).unwrap_or(&self.planner)
    }
}

impl Gateway {
    pub fn new(config: Config) -> anyhow::Result<Arc<Self>> {
        let config = Arc::new(config);
        let policy = Policy { router: Router::new(&config).into(), config };
        Ok(Self::build(ProcessState::new(policy.clone())?, 0, policy, |_| None))
    }

    /// A route that has not changed keeps its rate limit, and what it has learnt about its server.
    pub fn with_config(&self, config: Config) -> Arc<Self> {
        let config = Arc::new(config);
        let policy = Policy { router: Router::new(&config).into(), config: config.clone() };
        Self::build(self.process.clone(), self.generation + 1, policy, |route| {
            let for_visitors = route.visitors.as_ref().map_or("none", |visitors| visitors.route.credential.name());
            let tables =
                [("routes", &*route.name), ("credentials", route.credential.name()), ("credentials", for_visitors)];
            let is_unchanged =
                tables.iter().all(|(section, name)| self.config.raw.agree_on(&config.raw, section, name));
            self.routes.iter().find(|old| *old.name == route.name && is_unchanged && !route.is_portal).cloned()
        })
    }

    fn build(
        process: Arc<ProcessState>,
        generation: u64,
        Policy { config, router }: Policy,
        kept: impl Fn(&Route) -> Option<Arc<RouteState>>,
    ) -> Arc<Self> {
        let new = |route: &Arc<Route>| RouteState {
            name: route.name.as_str().into(),
            host: headers::value(route.upstream.authority().to_owned()),
            planner: Planner::new(route.clone(), process.planner_context.clone()),
            planner_for_visitors: (route.visitors.as_ref())
                .map(|visitors| Planner::new(visitors.route.clone(), process.planner_context.clone())),
            rate_limit: route.rate_limit.and_then(RateLimit::new),
        };
        let routes = config.routes.iter().map(|route| kept(route).unwrap_or_else(|| Arc::new(new(route)))).collect();
        Arc::new(Self {
            routes,
            generation,
            router,
            addresses: Addresses::new(&config),
            files: FileCache::default(),
            descriptions: UnchangedDocuments::default(),
            process,
            config,
        })
    }

    /// From now on, what is under way is judged by these settings.
    pub fn take_effect(&self) {
        self.process.set_policy(self.generation, Policy { config: self.config.clone(), router: self.router.clone() });
    }

    /// Lets go of what belongs to the routes and credentials that `successor` no longer has.
    /// That is done at once. The future deletes their tokens from the store, which may be slow.
    pub fn retire(&self, successor: &Self) -> impl Future {
        let process = &self.process;
        for route in self.routes.iter().filter(|old| successor.routes.iter().all(|new| new.name != old.name)) {
            process.metrics.forget_route(&route.name);
            process.recorder.activity.forget_route(&route.name);
        }
        let mut stale = Vec::new();
        process.planner_context.shared_records.retain(|name, keys| {
            let is_unchanged = self.config.raw.agree_on(&successor.config.raw, "credentials", name);
            stale.extend(keys.iter().copied().filter(|_| !is_unchanged));
            is_unchanged
        });
        // The store logs its own failures, and a record expires in any case.
        futures_util::future::join_all(stale.into_iter().map(|key| process.sessions.discard_shared(key)))
    }

    pub fn reply_memory(&self, caller: CallerId) -> ReplyMemory<'_> {
        ReplyMemory::new(&self.process.reply_memory, caller, self.config.limits.request_timeout)
    }

    /// Lets go of whatever has expired or gone quiet.
    pub async fn sweep(&self) {
        self.routes.iter().filter_map(|route| route.rate_limit.as_ref()).for_each(RateLimit::evict_idle);
        self.process.authenticator.iter().for_each(|authenticator| authenticator.evict_old_failures());
        self.process.coordinator.evict_old_failures();
        self.process.sessions.sweep().await;
    }
}
