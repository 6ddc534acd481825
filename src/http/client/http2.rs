//! One HTTP/2 connection to a server, and the task that runs it.

use std::{
    future::poll_fn,
    io::{self, IoSlice},
    pin::{Pin, pin},
    sync::{Arc, Mutex},
    task::{Context, Poll, Waker, ready},
    time::Duration,
};

use bytes::Bytes;
use h2::{
    Ping, PingPong,
    client::{Builder, SendRequest},
};
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    sync::{Notify, OwnedSemaphorePermit, watch},
    time::{Instant, sleep, timeout},
};

use super::{
    connect::Socket,
    http2_state::{Http2State, MAX_STREAMS, PING_AFTER, StreamNumber, Work},
    lenient_head::READ_BUFFER,
    send::SharedFailure,
    upstream::Upstream,
};
use crate::{
    http::{BoxError, CallerId},
    system::lock,
};

/// Bounds what is held of a reply that its client is slow to take.
pub const STREAM_WINDOW: u32 = 512 << 10;
/// h2 announces free room only once it is half of what is left, so stalled streams must not be able to fill this.
const CONNECTION_WINDOW: u32 = 2 * MAX_STREAMS as u32 * STREAM_WINDOW;
/// h2 keeps some 250 bytes for each frame, however short. So after this much the streams get a turn to join theirs.
const MAX_READ_AT_ONCE: usize = 64 << 10;

/// None if the server chose HTTP/1.1.
type Handshake = Result<Option<SendRequest<Bytes>>, SharedFailure>;

/// It takes streams from the start, and they wait for its handshake. It closes after this and its last stream.
pub struct Http2Connection {
    shared: Arc<Shared>,
    handshake: watch::Receiver<Option<Handshake>>,
}

struct Shared {
    state: Mutex<Http2State>,
    /// Tells the task to ask the state whether it should close.
    may_close: Notify,
}

/// The right to one stream. It ends on drop.
pub struct StreamPermit {
    shared: Arc<Shared>,
    number: StreamNumber,
}

/// A stream's way to its connection.
pub enum Sender {
    Ready(SendRequest<Bytes>),
    Connecting(watch::Receiver<Option<Handshake>>),
}

impl Http2Connection {
    /// `connect` gives None if the server does not speak HTTP/2.
    pub fn open(
        upstream: Arc<Upstream>,
        connect: impl Future<Output = Result<Option<(Box<dyn Socket>, OwnedSemaphorePermit)>, BoxError>> + Send + 'static,
    ) -> Self {
        let state = Http2State::new(upstream.stream_limit(), Instant::now());
        let shared = Arc::new(Shared { state: Mutex::new(state), may_close: Notify::new() });
        let (announce, handshake) = watch::channel(None);
        let running = scopeguard::guard(shared.clone(), |shared| lock(&shared.state).retire());
        tokio::spawn(async move {
            match connect.await {
                Ok(Some((socket, _permit))) => run(socket, &running, &upstream, announce).await,
                Ok(None) => drop(announce.send(Some(Ok(None)))),
                Err(cause) => drop(announce.send(Some(Err(SharedFailure(cause.into()))))),
            }
        });
        Self { shared, handshake }
    }

    /// None if the rules in [`Http2State`] forbid it, or the server has sent a GOAWAY.
    pub fn try_stream(&self, caller: CallerId, work: Work, now: Instant) -> Option<(StreamPermit, Sender)> {
        if !lock(&self.shared.state).admits(caller, work, now) {
            return None;
        }
        let sender = match &*self.handshake.borrow() {
            None => Sender::Connecting(self.handshake.clone()),
            Some(handshake) => {
                let mut sender = handshake.as_ref().ok()?.clone()?;
                let readiness = sender.poll_ready(&mut Context::from_waker(Waker::noop()));
                matches!(readiness, Poll::Ready(Ok(()))).then_some(Sender::Ready(sender))?
            }
        };
        let number = lock(&self.shared.state).begin(caller, work, now);
        Some((StreamPermit { shared: self.shared.clone(), number }, sender))
    }

    /// None while it has streams.
    pub fn idle_for(&self, now: Instant) -> Option<Duration> {
        lock(&self.shared.state).idle_for(now)
    }

    pub fn is_finished(&self, now: Instant) -> bool {
        lock(&self.shared.state).is_finished(now)
    }
}

impl Sender {
    /// None if the server chose HTTP/1.1.
    pub async fn connected(self) -> Result<Option<SendRequest<Bytes>>, BoxError> {
        match self {
            Self::Ready(sender) => Ok(Some(sender)),
            Self::Connecting(mut handshake) => {
                let outcome = Box::pin(handshake.wait_for(Option::is_some)).await?.clone();
                Ok(outcome.transpose()?.flatten())
            }
        }
    }
}

impl StreamPermit {
    pub fn reply_began(&self) {
        lock(&self.shared.state).reply_began(self.number);
    }

    /// For a stream that nobody wants and that has not ended.
    pub fn retire_connection(self) {
        lock(&self.shared.state).retire();
    }
}

impl Drop for StreamPermit {
    fn drop(&mut self) {
        let (mut state, now) = (lock(&self.shared.state), Instant::now());
        state.end(self.number, now);
        if state.should_close(now) {
            self.shared.may_close.notify_one();
        }
    }
}

async fn run(
    socket: Box<dyn Socket>,
    shared: &Arc<Shared>,
    upstream: &Upstream,
    announce: watch::Sender<Option<Handshake>>,
) {
    let mut stream_limit = upstream.stream_limit();
    let handshake = Builder::new()
        .enable_push(false)
        .initial_max_send_streams(stream_limit)
        .initial_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_header_list_size(READ_BUFFER as u32)
        .handshake(WatchedSocket { socket, shared: shared.clone(), read_since_pause: 0 });
    let (sender, mut connection) = match handshake.await {
        Ok(halves) => halves,
        Err(cause) => return drop(announce.send(Some(Err(SharedFailure(Arc::new(cause.into())))))),
    };
    lock(&shared.state).connected(Instant::now());
    // The channel holds the sender, and h2 ends the connection only once no sender is left.
    drop((announce.send(Some(Ok(Some(sender)))), announce));

    let pings = connection.ping_pong();
    let drive = poll_fn(|cx| {
        // Its errors reach the streams that they concern.
        let progress = Pin::new(&mut connection).poll(cx).map(drop);
        let announced = connection.max_concurrent_send_streams();
        if announced != stream_limit {
            stream_limit = announced;
            let mut state = lock(&shared.state);
            state.set_stream_limit(announced);
            upstream.note_stream_limit(announced, state.has_answered());
            shared.may_close.notify_one();
        }
        progress
    });
    let until_useless = async {
        while !lock(&shared.state).should_close(Instant::now()) {
            shared.may_close.notified().await;
        }
    };
    tokio::select! {
        biased;
        () = drive => {}
        () = until_useless => {}
        Some(()) = ping_while_silent(pings, shared) => {}
    }
}

/// Pings a silent server, so that a request after a pause finds a connection that is known to be alive.
async fn ping_while_silent(pings: Option<PingPong>, shared: &Shared) -> Option<()> {
    let mut pings = pings?;
    let silence = || lock(&shared.state).silence(Instant::now());
    loop {
        while let Some(rest) = PING_AFTER.checked_sub(silence()) {
            sleep(rest).await;
        }
        if !lock(&shared.state).try_ping() {
            sleep(PING_AFTER).await;
            continue;
        }
        let mut pong = pin!(pings.ping(Ping::opaque()));
        let answer = loop {
            match timeout(PING_AFTER, &mut pong).await {
                Ok(answer) => break answer,
                Err(_) => shared.may_close.notify_one(),
            }
        };
        answer.ok()?;
        lock(&shared.state).pong();
    }
}

/// Notes when the server was last heard, and pauses after each [`MAX_READ_AT_ONCE`].
struct WatchedSocket {
    socket: Box<dyn Socket>,
    shared: Arc<Shared>,
    read_since_pause: usize,
}

impl AsyncRead for WatchedSocket {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let (read_before, filled_before) = (std::mem::take(&mut self.read_since_pause), buffer.filled().len());
        if read_before >= MAX_READ_AT_ONCE {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        ready!(Pin::new(&mut self.socket).poll_read(cx, buffer))?;
        self.read_since_pause = read_before + buffer.filled().len() - filled_before;
        lock(&self.shared.state).heard(Instant::now());
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for WatchedSocket {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write_vectored(cx, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.socket.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(cx)
    }
}
