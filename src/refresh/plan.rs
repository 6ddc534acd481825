//! Finds out how a route's server wants its token obtained, by asking its `rest/info` once.

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

use arc_swap::ArcSwap;
use dashmap::DashMap;
use foldhash::{HashMap, HashSet};
use http::{HeaderValue, header};

use super::{Source, source::SharedSource};
use crate::{
    arcgis::{
        operation::context_length,
        portal::{CallError, Client, ServerInfo},
    },
    clock::{self, MINUTE, Millis, SECOND},
    config::{BaseUrl, Binding, Credential, Route, SharedKind},
    flights::Flights,
    http::{Kind, Problem, headers},
    policy::{routing::Target, url_map::url_key},
    session::{Entry, Key, Owner, Sessions},
};

/// How long a request waits for a server's `rest/info` before it goes on with a guess.
const MAX_FIRST_WAIT: Duration = Duration::from_secs(1);
const INFO_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_BACKOFF: Millis = 5 * MINUTE;
/// Under a route for a whole host, clients choose the servers' names.
const MAX_SERVERS: usize = 64;
const MAX_SERVER_NAME_LEN: usize = 200;

/// How to get the token for one server.
pub struct TokenPlan {
    pub source: Arc<dyn Source>,
    /// None: the caller's session holds the token.
    pub shared: Option<Arc<Entry>>,
    /// The name under which the portal knows a federated server.
    pub server: Option<Arc<str>>,
    /// What the token is bound to.
    pub referer: Option<HeaderValue>,
    /// Why the server may reject every token, if its answer gave a reason to think so.
    pub doubt: Option<String>,
    /// Whether the plan was made without the server's `rest/info`.
    pub is_guess: bool,
}

/// What the planners of all routes share.
pub struct PlannerContext {
    pub client: Client,
    pub sessions: Arc<Sessions>,
    pub user: Option<Arc<dyn Source>>,
    pub public_url: BaseUrl,
    /// The records that hold tokens, by their credential's name.
    pub shared_records: DashMap<String, HashSet<Key>>,
}

pub struct Planner {
    route: Arc<Route>,
    context: Arc<PlannerContext>,
    /// The settled plan of the route's own server, which most requests need.
    own: OnceLock<Arc<TokenPlan>>,
    /// By the part of the server's root that lies below the route's upstream: mostly empty.
    /// Requests read it without a lock. A change copies it, which is rare and bounded by `MAX_SERVERS`.
    servers: ArcSwap<HashMap<String, CachedPlan>>,
    fetches: Flights<String, ()>,
}

#[derive(Clone)]
struct CachedPlan {
    plan: Result<Arc<TokenPlan>, Problem>,
    /// While `rest/info` fails: when it last did by the monotonic clock, and how long to pause.
    failure: Option<(Millis, Millis)>,
}

impl Planner {
    pub fn new(route: Arc<Route>, context: Arc<PlannerContext>) -> Arc<Self> {
        // These tasks are not tracked, because a fetch of `rest/info` is no reason to delay an exit.
        let fetches = Flights::new(Default::default());
        Arc::new(Self { route, context, own: OnceLock::new(), servers: ArcSwap::default(), fetches })
    }

    /// `must_refetch` waits for a failed `rest/info` to be fetched again, as after a rejection.
    pub async fn plan(self: &Arc<Self>, target: &Target<'_>, must_refetch: bool) -> Result<Arc<TokenPlan>, Problem> {
        let is_api = |at: &usize| matches!(target.segments[*at], "rest" | "services" | "ws" | "sharing" | "admin");
        let api = (context_length(&target.segments)..target.segments.len()).find(is_api);
        let end = api.map_or(target.base, |at| at + usize::from(target.segments[at] == "sharing"));
        let below = target.segments.get(target.base..end).unwrap_or_default();
        // A server's name is stored and logged, so it can be neither long nor a parameter glued to the path.
        let is_name = below.iter().map(|segment| segment.len() + 1).sum::<usize>() <= MAX_SERVER_NAME_LEN
            && !below.iter().any(|segment| segment.contains(['=', '&', '%']));
        let (below, end) = if is_name { (below, end) } else { (&[][..], target.base) };
        if let Some(plan) = self.own.get().filter(|_| below.is_empty()) {
            return Ok(plan.clone());
        }
        let name = below.join("/");
        let known = self.servers.load().get(&name).cloned();
        match known {
            Some(CachedPlan { plan, failure: None }) => plan,
            known => Box::pin(self.plan_after_fetch(target.spelled(0..end)?, name, known, must_refetch)).await,
        }
    }

    async fn plan_after_fetch(
        self: &Arc<Self>,
        root_path: String,
        name: String,
        known: Option<CachedPlan>,
        must_refetch: bool,
    ) -> Result<Arc<TokenPlan>, Problem> {
        let root = self.route.upstream.with_path(&root_path);
        let (is_new, now) = (known.is_none(), clock::monotonic());
        let CachedPlan { plan: guess, failure } =
            known.unwrap_or_else(|| CachedPlan { plan: self.make(&root, None), failure: None });
        if !self.needs_server_info(&root) {
            self.cache(name, CachedPlan { plan: guess.clone(), failure: None });
            return guess;
        }
        if must_refetch && self.may_be_made_up(&root) {
            // It has rejected a token, so it exists, whatever becomes of its rest/info.
            let plan = self.make(&root, Some(&ServerInfo::default()));
            self.cache(name, CachedPlan { plan: plan.clone(), failure: None });
            return plan;
        }
        let must_wait = must_refetch || guess.is_err();
        if failure.is_some_and(|(failed_at, pause)| now < failed_at + if must_wait { 0 } else { pause }) {
            return guess;
        }
        let flight = self.fetches.join(name.clone(), || self.clone().fetch_plan(root, name.clone(), failure));
        if must_wait || is_new {
            let max_wait = if must_wait { INFO_TIMEOUT } else { MAX_FIRST_WAIT };
            if tokio::time::timeout(max_wait, flight.outcome()).await.is_err() {
                self.change_servers(|servers| {
                    servers
                        .entry(name.clone())
                        .or_insert(CachedPlan { plan: guess.clone(), failure: Some((now, SECOND)) });
                });
            }
        }
        self.servers.load().get(&name).map_or(guess, |known| known.plan.clone())
    }

    async fn fetch_plan(self: Arc<Self>, root: BaseUrl, name: String, failure: Option<(Millis, Millis)>) {
        // Another worker may have fetched `rest/info` since this fetch was decided on.
        if self.servers.load().get(&name).is_some_and(|known| known.failure.is_none()) {
            return;
        }
        let answer = self.info(&root).await;
        let mut plan = self.make(&root, answer.as_ref().ok());
        if let Err(error) = &answer {
            tracing::warn!(route = self.route.name, %error, "{root}/rest/info did not say who issues this \
                server's tokens; it will be asked again, unless the route sets federated");
            plan = plan.map_err(|problem| problem.detail(error.to_string()));
        }
        let pause = failure.map_or(SECOND, |(_, pause)| MAX_BACKOFF.min(2 * pause));
        let failure = (answer.is_err() || plan.is_err()).then(|| (clock::monotonic(), pause));
        self.cache(name, CachedPlan { plan, failure });
    }

    pub async fn info(&self, root: &BaseUrl) -> Result<ServerInfo, CallError> {
        let client = self.context.client.for_route(self.route.clone());
        client.server_info(root.as_str(), &self.route.headers, INFO_TIMEOUT).await
    }

    fn cache(&self, name: String, known: CachedPlan) {
        if let ("", CachedPlan { plan: Ok(plan), failure: None }) = (&*name, &known) {
            self.own.get_or_init(|| plan.clone());
        }
        self.change_servers(|servers| {
            if servers.len() >= MAX_SERVERS {
                servers.retain(|_, known| known.failure.is_none());
            }
            if servers.len() >= MAX_SERVERS {
                servers.clear();
            }
            servers.insert(name.clone(), known.clone());
        });
    }

    fn change_servers(&self, change: impl Fn(&mut HashMap<String, CachedPlan>)) {
        self.servers.rcu(|old| {
            let mut servers = HashMap::clone(old);
            change(&mut servers);
            servers
        });
    }

    fn needs_server_info(&self, root: &BaseUrl) -> bool {
        let on_online = match &self.route.credential {
            Credential::User => {
                self.context.user.as_ref().and_then(|user| user.portal()).is_some_and(BaseUrl::is_arcgis_online)
            }
            Credential::None => return false,
            Credential::Shared(shared) => match &shared.kind {
                SharedKind::Password { token_url: None, .. } => return true,
                SharedKind::App { token_url, .. } | SharedKind::Password { token_url: Some(token_url), .. } => {
                    token_url.is_arcgis_online() || token_url.before(&["sharing"]).is_none()
                }
                SharedKind::ApiKey { .. } => return false,
            },
        };
        let is_in_doubt = self.route.federated.is_none() || self.may_be_made_up(root);
        is_in_doubt && !on_online && !root.is_arcgis_online() && !is_portal(root)
    }

    /// Whether a client has named this federated server, so that a token for it would cost a call that nothing bounds.
    fn may_be_made_up(&self, root: &BaseUrl) -> bool {
        let is_below = root.path().len() > self.route.upstream.path().len();
        is_below && self.route.federated == Some(true) && self.route.server_url.is_none()
    }

    /// `info` is None until the server has answered.
    pub fn make(&self, root: &BaseUrl, info: Option<&ServerInfo>) -> Result<Arc<TokenPlan>, Problem> {
        let plan = self.without_exchange(root, info)?;
        let source = &plan.source;
        let owner = info.and_then(|info| info.owning_portal.as_ref());
        let is_ours = owner.zip(source.portal()).is_some_and(|(owner, portal)| url_key(owner) == url_key(portal));
        let is_federated = self.route.federated.unwrap_or(is_ours && !owner.is_some_and(BaseUrl::is_arcgis_online));
        let name = self.route.server_url.as_ref().unwrap_or(root);
        let is_guess = info.is_none() && self.needs_server_info(root);
        let needs_exchange = is_federated && source.portal().is_some() && !is_portal(root);
        let server = (needs_exchange && !(is_guess && self.may_be_made_up(root))).then(|| name.as_str().into());
        let doubt = match (info, owner, source.portal()) {
            (Some(_), Some(owner), Some(portal)) if !is_ours && !is_federated => Some(format!(
                "The server belongs to the portal {owner}, but the token is from {portal}. \
                 Make that portal.url or the credential's token_url, \
                 or set federated = true if both names mean the same one."
            )),
            (Some(_), None, Some(portal)) if !is_portal(root) => Some(format!(
                "The server names no portal as its owner, so it may not take tokens from {portal}. \
                 A stand-alone server needs a credential of kind \"password\"."
            )),
            _ => None,
        };
        Ok(Arc::new(TokenPlan { server, doubt, is_guess, ..plan }))
    }

    fn without_exchange(&self, root: &BaseUrl, info: Option<&ServerInfo>) -> Result<TokenPlan, Problem> {
        let plan =
            |source, shared, referer| TokenPlan { source, shared, server: None, referer, doubt: None, is_guess: false };
        let Credential::Shared(credential) = &self.route.credential else {
            return Ok(plan(self.context.user.clone().ok_or_else(Problem::signed_out)?, None, None));
        };
        let mut referer = headers::text(&self.route.headers, header::REFERER).map(String::from);
        let token_url = match &credential.kind {
            SharedKind::App { token_url, .. } => token_url.clone(),
            SharedKind::Password { token_url, binding, .. } => {
                if *binding == Binding::Referer {
                    referer.get_or_insert_with(|| self.context.public_url.to_string());
                }
                token_url.clone().map_or_else(|| self.discovered(root, info), Ok)?
            }
            SharedKind::ApiKey { .. } => {
                return Err(Problem::new(Kind::CredentialRefused, "An API key has no token service."));
            }
        };
        let client = self.context.client.for_route(self.route.clone());
        let source = SharedSource::new(credential.clone(), token_url, referer.clone(), client);
        let key = Key::hashing(Owner::SharedCredential, source.identity().as_bytes());
        self.context.shared_records.entry(credential.name.clone()).or_default().insert(key);
        Ok(plan(Arc::new(source), Some(self.context.sessions.shared(key)), referer.map(headers::value)))
    }

    /// The password goes where this says, so only a host that is trusted already is believed.
    fn discovered(&self, root: &BaseUrl, info: Option<&ServerInfo>) -> Result<BaseUrl, Problem> {
        let unknown = |why: String| {
            Problem::new(
                Kind::UpstreamUnreachable,
                "The server's token service is not known; set the credential's token_url.",
            )
            .detail(why)
        };
        let info = info.ok_or_else(|| unknown("Its rest/info could not be read.".into()))?;
        let of_owner = || info.owning_portal.as_ref().map(|portal| portal.join("/sharing/rest/generateToken"));
        let url =
            info.token_url.clone().or_else(of_owner).ok_or_else(|| unknown("Its rest/info names none.".into()))?;
        let portal = self.context.user.as_ref().and_then(|user| user.portal());
        if url.host() != root.host()
            && portal.is_none_or(|portal| portal.host() != url.host())
            && !url.is_arcgis_online()
        {
            return Err(unknown(format!(
                "Its rest/info names {url}, on a host that the password is not sent to unasked."
            )));
        }
        if url.is_https() || url.is_loopback() || url.origin() == root.origin() {
            return Ok(url);
        }
        format!("https://{}", url.without_scheme()).parse().map_err(|why: &str| unknown(why.into()))
    }
}

fn is_portal(root: &BaseUrl) -> bool {
    root.path().to_ascii_lowercase().ends_with("/sharing")
}
