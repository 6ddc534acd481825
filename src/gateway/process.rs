//! The parts of a running proxy that a reload leaves as they are.

use std::sync::{
    Arc, Mutex, Weak,
    atomic::{AtomicU64, Ordering},
};

use arc_swap::ArcSwap;
use foldhash::HashMap;
use tokio::sync::{Notify, Semaphore};

use crate::{
    arcgis::portal::{Client, OAuth},
    clock::{self, Millis},
    config::{BaseUrl, Config},
    http::{
        budget::Budget,
        client::{connect::Connector, upstream::Upstream},
        spool::Spool,
    },
    policy::routing::Router,
    refresh::{Coordinator, PlannerContext, Source, UserSource},
    session::{Entry, Sessions, cookie::Cookies},
    signin::Authenticator,
    system::lock,
    telemetry::{Metrics, Recorder},
};

/// For all the web maps and print jobs that are being edited at one time.
const PARAMETER_MEMORY: u64 = 256 << 20;
/// For the app's files. One that has left the cache, or whose cache a reload has replaced, lives on while it is read.
const FILE_MEMORY: usize = 96 << 20;

pub struct ProcessState {
    /// The current settings, by which a request that began before the last reload is judged again.
    policy: ArcSwap<Policy>,
    generation: AtomicU64,
    pub(super) reloaded: Notify,
    /// The same settings for the sign-in and the token calls, which know nothing of routing.
    config_for_portal: Arc<ArcSwap<Config>>,
    pub started_at: Millis,
    pub last_reload: Mutex<Option<Reload>>,
    pub sessions: Arc<Sessions>,
    pub metrics: Arc<Metrics>,
    pub recorder: Arc<Recorder>,
    pub coordinator: Arc<Coordinator>,
    pub authenticator: Option<Arc<Authenticator>>,
    pub cookies: Cookies,
    pub spool: Spool,
    pub parameter_memory: Budget,
    pub(super) reply_memory: Budget,
    /// A permit for each byte. No caller is charged, because everyone reads the same copy.
    pub file_memory: Arc<Semaphore>,
    /// Counts WebSockets, each of which holds a client's connection for as long as it likes.
    pub websockets: Budget,
    pub(super) planner_context: Arc<PlannerContext>,
    pub portal_client: Client,
    pub connector: Arc<Connector>,
    /// By origin.
    upstreams: Mutex<HashMap<String, Weak<Upstream>>>,
}

/// The part of the settings that says where a request goes, and who may send it.
#[derive(Clone)]
pub struct Policy {
    pub config: Arc<Config>,
    pub router: Arc<Router>,
}

#[derive(Clone)]
pub struct Reload {
    pub at: Millis,
    /// Why nothing changed.
    pub error: Option<String>,
    /// Keys that changed and were not applied.
    pub needs_restart: Vec<String>,
}

impl ProcessState {
    pub fn new(policy: Policy) -> anyhow::Result<Arc<Self>> {
        let config = policy.config.clone();
        let connector = Arc::new(Connector::new(&config.outbound)?);
        let sessions = Sessions::open(&config)?;
        let metrics = Arc::new(Metrics::default());
        let coordinator = Coordinator::new(sessions.clone(), metrics.clone(), config.outbound.token_timeout);
        let latest_config = Arc::new(ArcSwap::new(config.clone()));
        let client = Client::new(connector.clone(), latest_config.clone());

        let oauth = config.portal.clone().map(|portal| OAuth::new(client.clone(), portal, config.redirect_uri()));
        let user = oauth.clone().map(|oauth| Arc::new(UserSource { oauth, client: client.clone() }) as Arc<dyn Source>);
        let authenticator = oauth.zip(user.clone()).map(|(oauth, user)| {
            Authenticator::new(latest_config.clone(), oauth, user, sessions.clone(), coordinator.clone())
        });
        let planner_context = Arc::new(PlannerContext {
            client: client.clone(),
            sessions: sessions.clone(),
            user,
            public_url: config.public_url.clone(),
            shared_records: Default::default(),
        });
        let recorder = Arc::new(Recorder {
            writes_lines: config.log.requests,
            json: config.log.json,
            metrics: config.monitoring.map(|_| metrics.clone()),
            ..Recorder::default()
        });
        recorder.activity.set_on(config.admins.is_some());
        Ok(Arc::new(Self {
            cookies: Cookies::new(&config),
            spool: Spool::new(&config),
            parameter_memory: Budget::new(PARAMETER_MEMORY),
            websockets: Budget::new(config.limits.max_connections as u64),
            reply_memory: Budget::new(config.limits.max_reply_memory),
            file_memory: Arc::new(Semaphore::new(FILE_MEMORY)),
            policy: ArcSwap::from_pointee(policy),
            generation: 0.into(),
            reloaded: Notify::new(),
            config_for_portal: latest_config,
            portal_client: client,
            started_at: clock::now(),
            last_reload: Mutex::default(),
            sessions,
            metrics,
            recorder,
            coordinator,
            authenticator,
            planner_context,
            connector,
            upstreams: Mutex::default(),
        }))
    }

    pub(super) fn policy(&self) -> arc_swap::Guard<Arc<Policy>> {
        self.policy.load()
    }

    pub(super) fn generation(&self) -> u64 {
        self.generation.load(Ordering::Acquire)
    }

    pub(super) fn set_policy(&self, generation: u64, policy: Policy) {
        self.config_for_portal.store(policy.config.clone());
        self.policy.store(Arc::new(policy));
        self.generation.store(generation, Ordering::Release);
        self.reloaded.notify_waiters();
    }

    /// The records that hold this shared credential's tokens, as far as it has been used.
    pub fn credential_records(&self, name: &str) -> Vec<Arc<Entry>> {
        let keys = self.planner_context.shared_records.get(name);
        keys.iter().flat_map(|keys| keys.iter()).map(|key| self.sessions.shared(*key)).collect()
    }

    /// Routes to one server share its limit, before and after a reload.
    pub(super) fn upstream(&self, server: &BaseUrl, Config { outbound, limits, .. }: &Config) -> Arc<Upstream> {
        let mut upstreams = lock(&self.upstreams);
        upstreams.get(server.origin()).and_then(Weak::upgrade).unwrap_or_else(|| {
            let max_wait = limits.request_timeout.min(outbound.timeout);
            let upstream = Upstream::new(server.clone(), self.connector.clone(), outbound, max_wait);
            upstreams.retain(|_, upstream| upstream.strong_count() > 0);
            upstreams.insert(server.origin().into(), Arc::downgrade(&upstream));
            upstream
        })
    }
}
