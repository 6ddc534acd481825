//! Keeps connections to one server open between requests, and bounds how many there are.

use std::{
    sync::{Arc, Mutex, Weak},
    time::Duration,
};

use http::{Request, StatusCode};
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::timeout,
};
use tokio_util::task::TaskTracker;

use super::{
    connect::{Connector, Protocol},
    http1::{Http1Connection, settle_framing},
    http1_pool::{IdleConnections, ReplyBody},
    http2::{Http2Connection, MAX_STREAMS, Slot, StreamNeeds},
    http2_stream,
    keep_alive::KeepAlive,
    send::{Reuse, SendError, SharedFailure},
    turns::{Turn, Turns},
};
use crate::{
    config::{BaseUrl, Outbound},
    flights::Flights,
    http::{Body, BoxError, CallerId, Kind, Problem, Response},
    system::lock,
};

/// Below the minute that load balancers commonly allow.
const IDLE_LIMIT: Duration = Duration::from_secs(50);
/// How often a request waits for a shared connection that others then fill, before it opens its own.
const MAX_SHARED_OPENINGS: usize = 12;
const CLOSE_ANOTHER_AFTER: Duration = Duration::from_millis(10);

/// What the pools of all workers share for one server.
pub struct Upstream {
    server: BaseUrl,
    connector: Arc<Connector>,
    turns: Arc<Turns>,
    max_wait_for_turn: Duration,
    max_wait_for_progress: Duration,
    /// One for each open connection, idle ones too.
    permits: Arc<Semaphore>,
    pools: Mutex<Vec<Weak<Pool>>>,
    /// What the next connection is expected to speak. None if HTTP/2 is not even offered.
    expected: Mutex<Option<Protocol>>,
    keep_alive: KeepAlive,
}

/// One worker's connections to a server.
pub struct Pool {
    upstream: Arc<Upstream>,
    http1: Arc<IdleConnections>,
    /// Busy ones too, oldest first.
    http2: Mutex<Vec<Http2Connection>>,
    /// Requests that arrive together share one handshake, and its failure.
    opening: Flights<(), Result<(), SharedFailure>>,
}

enum Connection {
    Http1(Box<Http1Connection>),
    Http2(Http2Connection),
}

enum Lease {
    /// With how long it has been idle, unless it is new.
    Http1(Box<Http1Connection>, Option<Duration>),
    Http2(Slot),
}

impl Upstream {
    pub fn new(
        server: BaseUrl,
        connector: Arc<Connector>,
        settings: &Outbound,
        max_wait_for_turn: Duration,
    ) -> Arc<Self> {
        Arc::new(Self {
            expected: Mutex::new((settings.http2 && server.is_https()).then_some(Protocol::Http2)),
            server,
            connector,
            turns: Turns::new(settings.max_connections),
            max_wait_for_turn,
            max_wait_for_progress: settings.timeout,
            permits: Arc::new(Semaphore::new(settings.max_connections)),
            pools: Mutex::default(),
            keep_alive: KeepAlive::default(),
        })
    }

    /// There are as many permits as turns. So if the holder of a turn finds none, some connection is idle or closing.
    async fn permit(&self) -> Result<OwnedSemaphorePermit, BoxError> {
        loop {
            if self.permits.available_permits() == 0 {
                lock(&self.pools).iter().filter_map(Weak::upgrade).any(|pool| pool.close_one_idle());
            }
            if let Ok(permit) = timeout(CLOSE_ANOTHER_AFTER, self.permits.clone().acquire_owned()).await {
                return Ok(permit?);
            }
        }
    }

    fn stop_offering_http2(&self, error: &SendError) {
        if lock(&self.expected).take().is_some() {
            let (server, cause) = (self.server.origin(), error.cause().to_string());
            tracing::warn!(server, cause, "HTTP/2 fails with this server, so it gets HTTP/1.1 until a restart");
        }
    }
}

impl Pool {
    pub fn new(upstream: Arc<Upstream>) -> Arc<Self> {
        let opening = Flights::new(TaskTracker::new());
        let pool = Arc::new(Self { upstream, http1: Arc::default(), http2: Mutex::default(), opening });
        let mut pools = lock(&pool.upstream.pools);
        pools.retain(|pool| pool.strong_count() > 0);
        pools.push(Arc::downgrade(&pool));
        pool.clone()
    }

    pub fn is_for(&self, upstream: &Arc<Upstream>) -> bool {
        Arc::ptr_eq(&self.upstream, upstream)
    }

    pub async fn turn(&self, caller: CallerId) -> Result<Turn, Problem> {
        let queued = match self.upstream.turns.take(caller) {
            Ok(turn) => return Ok(turn),
            Err(queued) => queued,
        };
        Box::pin(timeout(self.upstream.max_wait_for_turn, queued)).await.ok().and_then(Result::ok).ok_or_else(|| {
            Problem::new(Kind::NoRoom, "Too many requests are waiting for this server. Nothing was sent.")
                .detail("outbound.max_connections is reached, or one person's half of it.")
                .detail("Find out why the server is slow, or raise that setting.")
        })
    }

    /// The turn lasts until the reply's body is dropped.
    pub async fn send(
        self: &Arc<Self>,
        mut request: Request<Body>,
        reuse: Reuse,
        turn: Turn,
    ) -> Result<Response, SendError> {
        let upstream = &self.upstream;
        let mut reply = loop {
            let lease = match self.take(|| needs_of(&request, reuse), reuse) {
                Some(lease) => lease,
                None => {
                    Box::pin(self.open_for(needs_of(&request, reuse), reuse)).await.map_err(SendError::Unreachable)?
                }
            };
            let (mut connection, idle) = match lease {
                Lease::Http1(connection, idle) => (connection, idle),
                Lease::Http2(slot) => {
                    let sent = Box::pin(http2_stream::send(slot, request, upstream.max_wait_for_progress, turn)).await;
                    if let Err(error) = &sent
                        && http2_stream::calls_for_http1(error)
                    {
                        upstream.stop_offering_http2(error);
                    }
                    break sent?;
                }
            };
            match connection.send(request).await {
                Ok(reply) if reply.status() == StatusCode::SWITCHING_PROTOCOLS => {
                    connection.driver.detach();
                    return Ok(reply.map(|_| Body::default()));
                }
                Ok(reply) => {
                    upstream.keep_alive.learn(reply.headers(), idle.unwrap_or_default());
                    break reply
                        .map(|body| Body::from_source(ReplyBody::new(body, self.http1.clone(), connection, turn)));
                }
                Err(mut error) => match error.take_message() {
                    Some(unsent) if idle.is_some() => request = unsent,
                    Some(_) => return Err(SendError::Unreachable(error.into_error().into())),
                    None => {
                        upstream.keep_alive.forget();
                        return Err(SendError::Broken(error.into_error().into()));
                    }
                },
            }
        };
        settle_framing(reply.status(), reply.headers_mut()).map_err(SendError::Broken)?;
        Ok(reply)
    }

    /// What is expected for a request with these needs. It has none if it does not suit HTTP/2.
    fn expected(&self, needs: Option<StreamNeeds>) -> Option<(Protocol, StreamNeeds)> {
        lock(&self.upstream.expected).zip(needs)
    }

    fn take(&self, needs: impl Fn() -> Option<StreamNeeds>, reuse: Reuse) -> Option<Lease> {
        if reuse == Reuse::None {
            return None;
        }
        if *lock(&self.upstream.expected) == Some(Protocol::Http2)
            && let Some(needs) = needs()
        {
            return lock(&self.http2).iter().find_map(|connection| connection.try_slot(needs)).map(Lease::Http2);
        }
        let (connection, idle) =
            self.http1.take(|idle| reuse == Reuse::Any || self.upstream.keep_alive.is_safe_after(idle))?;
        Some(Lease::Http1(connection, Some(idle)))
    }

    async fn open_for(self: &Arc<Self>, needs: Option<StreamNeeds>, reuse: Reuse) -> Result<Lease, BoxError> {
        let may_share = || {
            let expected = self.expected(needs).filter(|_| reuse != Reuse::None);
            expected.is_some_and(|(protocol, needs)| protocol == Protocol::Http2 && !needs.is_exclusive)
        };
        for _ in (0..MAX_SHARED_OPENINGS).take_while(|_| may_share()) {
            let flight = self.opening.join((), || self.clone().open_shared());
            flight.outcome().await.ok_or("the handshake was abandoned")??;
            if let Some(lease) = self.take(|| needs, reuse) {
                return Ok(lease);
            }
        }
        let needs = self.expected(needs).map(|(_, needs)| needs);
        match (self.open(needs.is_some()).await?, needs) {
            (Connection::Http1(connection), _) => Ok(Lease::Http1(connection, None)),
            (Connection::Http2(connection), Some(needs)) => {
                let slot = connection.first_slot(needs);
                lock(&self.http2).push(connection);
                Ok(Lease::Http2(slot))
            }
            (Connection::Http2(_), None) => Err("it chose HTTP/2, which was not offered".into()),
        }
    }

    async fn open_shared(self: Arc<Self>) -> Result<(), SharedFailure> {
        match self.open(true).await.map_err(|cause| SharedFailure(cause.into()))? {
            Connection::Http1(connection) => self.http1.release(connection),
            Connection::Http2(connection) => lock(&self.http2).push(connection),
        }
        Ok(())
    }

    async fn open(&self, offers_http2: bool) -> Result<Connection, BoxError> {
        let upstream = &self.upstream;
        let permit = upstream.permit().await?;
        let best = if offers_http2 { Protocol::Http2 } else { Protocol::Http1 };
        let (socket, protocol) = upstream.connector.connect(&upstream.server, best).await?;
        if let Some(expected) = lock(&upstream.expected).as_mut().filter(|_| offers_http2) {
            *expected = protocol;
        }
        Ok(match protocol {
            Protocol::Http1 => Connection::Http1(Http1Connection::new(socket, permit).await?),
            Protocol::Http2 => {
                let known = lock(&self.http2).iter().map(Http2Connection::max_streams).min();
                Connection::Http2(Http2Connection::new(socket, permit, known.unwrap_or(MAX_STREAMS).max(1)).await?)
            }
        })
    }

    fn close_one_idle(&self) -> bool {
        let close_http2 = || lock(&self.http2).extract_if(.., |connection| connection.idle_for().is_some()).next();
        self.http1.close_oldest() || close_http2().is_some()
    }

    pub fn close_idle(&self) {
        self.http1.close_after(IDLE_LIMIT);
        lock(&self.http2).retain(|connection| {
            !connection.is_finished() && connection.idle_for().is_none_or(|idle| idle < IDLE_LIMIT)
        });
    }
}

/// None for a request that does not suit HTTP/2.
fn needs_of(request: &Request<Body>, reuse: Reuse) -> Option<StreamNeeds> {
    http2_stream::suits(request).then(|| StreamNeeds {
        is_exclusive: http2_stream::needs_own_connection(request),
        is_repeatable: reuse == Reuse::Any,
    })
}

#[cfg(test)]
mod tests {
    use tokio::{
        io::{AsyncReadExt, AsyncWriteExt},
        net::TcpListener,
    };

    use super::*;
    use crate::http::client::connect::MAX_CONNECTION_AGE;

    #[tokio::test]
    async fn a_connection_that_is_never_idle_for_long_is_still_replaced_with_age() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let server = format!("http://{}", listener.local_addr().unwrap()).parse().unwrap();
        tokio::spawn(async move {
            for number in 1.. {
                let mut socket = listener.accept().await.unwrap().0;
                while socket.read(&mut [0; 100]).await.is_ok_and(|length| length > 0) {
                    socket.write_all(format!("HTTP/1.1 204 OK\r\nnumber: {number}\r\n\r\n").as_bytes()).await.unwrap();
                }
            }
        });
        let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
        let hour = Duration::from_hours(1);
        let settings = Outbound {
            ca_file: None,
            timeout: hour,
            token_timeout: hour,
            allow_plain_http: false,
            http2: true,
            max_connections: 2,
        };
        let pool = Pool::new(Upstream::new(server, Connector::new(&settings).unwrap().into(), &settings, hour));
        for number in ["1", "1", "1", "2"] {
            let turn = pool.turn(CallerId(0)).await.unwrap();
            assert_eq!(pool.send(Request::default(), Reuse::Any, turn).await.unwrap().headers()["number"], number);
            tokio::time::pause();
            tokio::time::advance(MAX_CONNECTION_AGE / 2).await;
            tokio::time::resume();
        }
    }
}
