//! Resets an HTTP/2 stream whose client takes nothing of its reply.

use std::{
    cell::Cell,
    future::poll_fn,
    pin::{Pin, pin},
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use bytes::Bytes;
use hyper::body::{Frame, SizeHint};

use super::client_stream::Congestion;
use crate::http::{Body, BoxError, progress_timer::ProgressTimer};

/// HTTP/2 shows a reader's progress only piece by piece.
const PIECE: usize = 16 << 10;

/// What the task of an HTTP/2 stream is waiting for.
#[derive(Clone, Copy, PartialEq)]
enum Wait {
    Reply,
    /// hyper has just taken a piece.
    ClientAnew,
    Client,
}

tokio::task_local! {
    static WAIT: Cell<Wait>;
}

/// Gives hyper a body in pieces, and tells the stream's task of each. `G` lives as long as the body.
pub struct Http2Body<G> {
    body: Body,
    _guard: G,
}

impl<G> Http2Body<G> {
    pub fn new(body: Body, guard: G) -> Self {
        Self { body, _guard: guard }
    }
}

impl<G: Unpin> hyper::body::Body for Http2Body<G> {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let chunk = self.body.poll_chunk(cx);
        WAIT.with(|wait| wait.set(if chunk.is_ready() { Wait::ClientAnew } else { Wait::Reply }));
        chunk.map_ok(|mut piece| {
            if piece.len() > PIECE {
                self.body.put_back(piece.split_off(PIECE));
            }
            Frame::data(piece)
        })
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

/// Runs the streams of one HTTP/2 connection, and resets each whose client takes nothing of it for `max_wait`.
/// One stream can stall while its socket goes on, which is all that `ClientStream` sees.
#[derive(Clone)]
pub struct StreamExecutor {
    pub max_wait: Duration,
    pub congestion: Arc<Congestion>,
}

impl<F: Future<Output = ()> + Send + 'static> hyper::rt::Executor<F> for StreamExecutor {
    fn execute(&self, stream: F) {
        let Self { max_wait, congestion } = self.clone();
        tokio::spawn(WAIT.scope(Cell::new(Wait::Reply), async move {
            let (mut stream, mut timer, mut blocked_writes) = (pin!(stream), None, 0);
            poll_fn(|cx| {
                if stream.as_mut().poll(cx).is_ready() {
                    return Poll::Ready(());
                }
                let wait = WAIT.with(Cell::get);
                if wait == Wait::Reply {
                    return Poll::Pending;
                }
                WAIT.with(|wait| wait.set(Wait::Client));
                let timer = timer.get_or_insert_with(|| ProgressTimer::new(max_wait));
                // On a slow link many streams take turns, and the socket's own timeout judges them all.
                let blocked_before = std::mem::replace(&mut blocked_writes, congestion.blocked_writes());
                let is_link_slow = blocked_before != blocked_writes;
                if wait == Wait::ClientAnew || is_link_slow {
                    timer.start_waiting();
                }
                timer.watch::<()>(cx, Poll::Pending).map(drop)
            })
            .await;
        }));
    }
}
