//! What the pools of all workers share for one server: its limits, and what has been learnt about it.

use std::{
    sync::{
        Arc, Mutex, Weak,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::timeout,
};

use super::{
    connect::{Connector, Protocol, Socket},
    http2_state::MAX_STREAMS,
    keep_alive::KeepAlive,
};
use crate::{
    config::{BaseUrl, Outbound},
    http::{
        BoxError, CallerId, Kind, Problem,
        budget::{Budget, Reservation},
    },
    system::lock,
};

const CLOSE_ANOTHER_AFTER: Duration = Duration::from_millis(10);

/// A pool, as far as another worker may touch it.
pub(super) trait HasIdleConnections: Send + Sync {
    /// Tells whether it had one.
    fn close_one_idle(&self) -> bool;
}

pub struct Upstream {
    server: BaseUrl,
    connector: Arc<Connector>,
    requests: Budget,
    max_wait_for_permit: Duration,
    pub(super) max_wait_for_progress: Duration,
    /// One permit for each open connection, idle ones too.
    connections: Arc<Semaphore>,
    pools: Mutex<Vec<Weak<dyn HasIdleConnections>>>,
    may_speak_http2: AtomicBool,
    /// The last that the server announced, which a new connection assumes.
    stream_limit: AtomicUsize,
    pub(super) keep_alive: KeepAlive,
}

impl Upstream {
    pub fn new(
        server: BaseUrl,
        connector: Arc<Connector>,
        settings: &Outbound,
        max_wait_for_permit: Duration,
    ) -> Arc<Self> {
        Arc::new(Self {
            may_speak_http2: (settings.http2 && server.is_https()).into(),
            server,
            connector,
            requests: Budget::new(settings.max_connections as u64),
            max_wait_for_permit,
            max_wait_for_progress: settings.timeout,
            connections: Arc::new(Semaphore::new(settings.max_connections)),
            pools: Mutex::default(),
            stream_limit: MAX_STREAMS.into(),
            keep_alive: KeepAlive::default(),
        })
    }

    pub(super) fn add_pool(&self, pool: Weak<dyn HasIdleConnections>) {
        let mut pools = lock(&self.pools);
        pools.retain(|pool| pool.strong_count() > 0);
        pools.push(pool);
    }

    /// The right to have one request under way.
    pub(super) async fn request_permit(&self, caller: CallerId) -> Result<Reservation, Problem> {
        if let Some(permit) = self.requests.try_reserve(caller, 1) {
            return Ok(permit);
        }
        Box::pin(timeout(self.max_wait_for_permit, self.requests.reserve(caller, 1))).await.map_err(|_| {
            Problem::new(Kind::NoRoom, "Too many requests are waiting for this server. Nothing was sent.")
                .detail("outbound.max_connections is reached, or one person's share of it.")
                .detail("Find out why the server is slow, or raise that setting.")
        })
    }

    /// The permit must live as long as the socket.
    pub(super) async fn connect(
        &self,
        best: Protocol,
    ) -> Result<(Box<dyn Socket>, Protocol, OwnedSemaphorePermit), BoxError> {
        let permit = self.connection_permit().await?;
        let (socket, protocol) = self.connector.connect(&self.server, best).await?;
        if protocol != best {
            self.may_speak_http2.store(false, Relaxed);
        }
        Ok((socket, protocol, permit))
    }

    /// There may be as many connections as requests. So if a request finds no room, some connection is idle or closing.
    async fn connection_permit(&self) -> Result<OwnedSemaphorePermit, BoxError> {
        loop {
            if self.connections.available_permits() == 0 {
                for pool in lock(&self.pools).iter().filter_map(Weak::upgrade) {
                    if pool.close_one_idle() {
                        break;
                    }
                }
            }
            if let Ok(permit) = timeout(CLOSE_ANOTHER_AFTER, self.connections.clone().acquire_owned()).await {
                return Ok(permit?);
            }
        }
    }

    pub(super) fn may_speak_http2(&self) -> bool {
        self.may_speak_http2.load(Relaxed)
    }

    pub(super) fn stop_offering_http2(&self, cause: &str) {
        if self.may_speak_http2.swap(false, Relaxed) {
            let server = self.server.origin();
            tracing::warn!(server, cause, "HTTP/2 fails with this server, so it gets HTTP/1.1 until a restart");
        }
    }

    pub(super) fn stream_limit(&self) -> usize {
        self.stream_limit.load(Relaxed)
    }

    /// A server may wind a connection down with a limit of 0. One that begins so takes no request at all.
    pub(super) fn note_stream_limit(&self, announced: usize, has_connection_answered: bool) {
        match announced {
            0 if has_connection_answered => {}
            0 => self.stop_offering_http2("it allows no stream"),
            _ => self.stream_limit.store(announced.min(MAX_STREAMS), Relaxed),
        }
    }
}
