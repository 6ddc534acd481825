//! One worker's connections to a server, and the choice between HTTP/2 and HTTP/1.1 for each request.

use std::{sync::Arc, time::Duration};

use http::{Request, StatusCode};
use tokio::time::Instant;

use super::{
    connect::Protocol,
    http1::{Http1Connection, settle_framing},
    http1_pool::{IdleConnections, ReplyBody},
    http2::{Http2Connection, Sender, StreamPermit},
    http2_pool::{Http2Connections, PathHash, QuickPaths, reserve_window},
    http2_reply::Permits,
    http2_state::Work,
    http2_stream,
    send::{Reuse, SendError, SendOptions},
    upstream::{HasIdleConnections, Upstream},
};
use crate::http::{Body, BoxError, CallerId, Problem, Response, budget::Reservation};

/// Below the minute that load balancers commonly allow.
const IDLE_LIMIT: Duration = Duration::from_secs(50);

pub struct Pool {
    upstream: Arc<Upstream>,
    http1: Arc<IdleConnections>,
    http2: Http2Connections,
    quick_paths: QuickPaths,
}

/// A place on an HTTP/2 connection, which may still be connecting.
struct Http2Place {
    stream: StreamPermit,
    sender: Sender,
    window: Reservation,
    /// None for a tile, whose path will hardly come again.
    path: Option<PathHash>,
}

impl Pool {
    pub fn new(upstream: Arc<Upstream>) -> Arc<Self> {
        let (http1, http2, quick_paths) = Default::default();
        let pool = Arc::new(Self { upstream, http1, http2, quick_paths });
        pool.upstream.add_pool(Arc::<Self>::downgrade(&pool));
        pool
    }

    pub fn is_for(&self, upstream: &Arc<Upstream>) -> bool {
        Arc::ptr_eq(&self.upstream, upstream)
    }

    /// Waits for the right to have one request under way.
    pub fn permit(&self, caller: CallerId) -> impl Future<Output = Result<Reservation, Problem>> {
        self.upstream.request_permit(caller)
    }

    /// The permit lasts for as long as the reply needs its connection.
    pub async fn send(
        &self,
        request: Request<Body>,
        options: SendOptions,
        permit: Reservation,
    ) -> Result<Response, SendError> {
        let mut reply = match self.http2_place(&request, options, permit.caller()) {
            Some(place) => Box::pin(self.send_by_http2(request, place, permit)).await?,
            None => self.send_by_http1(request, options.reuse, permit).await?,
        };
        settle_framing(reply.status(), reply.headers_mut()).map_err(SendError::Broken)?;
        Ok(reply)
    }

    fn http2_place(&self, request: &Request<Body>, options: SendOptions, caller: CallerId) -> Option<Http2Place> {
        if !(options.may_use_http2 && self.upstream.may_speak_http2() && http2_stream::suits(request)) {
            return None;
        }
        let path = (!options.is_tile).then(|| self.quick_paths.hash(request.uri().path()));
        // The bodies of queued streams would use up the connection's window, and starve those that Tomcat works on.
        let has_no_body = request.body().in_hand().is_empty();
        let work = match options.reuse {
            Reuse::Any if has_no_body && path.is_none_or(|path| self.quick_paths.contains(path)) => Work::QuickRead,
            Reuse::Any => Work::Read,
            Reuse::RecentOnly => Work::Write,
            Reuse::None => return None,
        };
        let window = reserve_window(caller)?;
        let (stream, sender) = self.http2.take(caller, work, || self.open_http2())?;
        Some(Http2Place { stream, sender, window, path })
    }

    fn open_http2(&self) -> Http2Connection {
        let (upstream, http1) = (self.upstream.clone(), self.http1.clone());
        Http2Connection::open(self.upstream.clone(), async move {
            let (socket, protocol, permit) = upstream.connect(Protocol::Http2).await?;
            if protocol == Protocol::Http2 {
                return Ok(Some((socket, permit)));
            }
            http1.release(Http1Connection::new(socket, permit).await?);
            Ok(None)
        })
    }

    async fn send_by_http2(
        &self,
        request: Request<Body>,
        Http2Place { stream, sender, window, path }: Http2Place,
        permit: Reservation,
    ) -> Result<Response, SendError> {
        let Some(sender) = sender.connected().await.map_err(SendError::Unreachable)? else {
            drop((stream, window));
            // Only a read waits for a handshake.
            return Box::pin(self.send_by_http1(request, Reuse::Any, permit)).await;
        };
        let (permits, began) = (Permits { stream, window, request: permit }, Instant::now());
        let sent = http2_stream::send(sender, request, permits, self.upstream.max_wait_for_progress).await;
        match (&sent, path) {
            (Ok(_), Some(path)) => self.quick_paths.learn(path, began.elapsed()),
            (Err(error), _) if http2_stream::calls_for_http1(error) => {
                self.upstream.stop_offering_http2(&error.cause().to_string());
            }
            _ => {}
        }
        sent
    }

    async fn send_by_http1(
        &self,
        mut request: Request<Body>,
        reuse: Reuse,
        permit: Reservation,
    ) -> Result<Response, SendError> {
        let keep_alive = &self.upstream.keep_alive;
        let is_fit = |idle| reuse == Reuse::Any || reuse == Reuse::RecentOnly && keep_alive.is_safe_after(idle);
        loop {
            let (mut connection, idle) = match self.http1.take(is_fit) {
                Some((connection, idle)) => (connection, Some(idle)),
                None => (Box::pin(self.open_http1()).await.map_err(SendError::Unreachable)?, None),
            };
            match connection.send(request).await {
                Ok(reply) if reply.status() == StatusCode::SWITCHING_PROTOCOLS => {
                    connection.driver.detach();
                    return Ok(reply.map(|_| Body::default()));
                }
                Ok(reply) => {
                    keep_alive.learn(reply.headers(), idle.unwrap_or_default());
                    let pool = self.http1.clone();
                    return Ok(reply.map(|body| Body::from_source(ReplyBody::new(body, pool, connection, permit))));
                }
                Err(mut error) => match error.take_message() {
                    Some(unsent) if idle.is_some() => request = unsent,
                    Some(_) => return Err(SendError::Unreachable(error.into_error().into())),
                    None => {
                        keep_alive.forget();
                        return Err(SendError::Broken(error.into_error().into()));
                    }
                },
            }
        }
    }

    async fn open_http1(&self) -> Result<Box<Http1Connection>, BoxError> {
        let (socket, _, permit) = self.upstream.connect(Protocol::Http1).await?;
        Ok(Http1Connection::new(socket, permit).await?)
    }

    pub fn close_idle(&self) {
        self.http1.close_after(IDLE_LIMIT);
        self.http2.close_after(IDLE_LIMIT);
    }
}

impl HasIdleConnections for Pool {
    fn close_one_idle(&self) -> bool {
        self.http1.close_oldest() || self.http2.close_one_idle()
    }
}

#[cfg(test)]
mod tests {
    use tokio::{
        io::{AsyncReadExt, AsyncWriteExt},
        net::TcpListener,
    };

    use super::*;
    use crate::{
        config::Outbound,
        http::client::connect::{Connector, MAX_CONNECTION_AGE},
    };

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
            let permit = pool.permit(CallerId::of_person("ann")).await.unwrap();
            let options = SendOptions { reuse: Reuse::Any, may_use_http2: true, is_tile: false };
            assert_eq!(pool.send(Request::default(), options, permit).await.unwrap().headers()["number"], number);
            tokio::time::pause();
            tokio::time::advance(MAX_CONNECTION_AGE / 2).await;
            tokio::time::resume();
        }
    }
}
