//! A reply on its way to a client: what it holds stays charged until it has left, and it must keep moving.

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
use crate::http::{
    Body, BoxError, Response, body::ChunkSource, budget::charged, progress_timer::ProgressTimer,
    reply_memory::ReplyCharge,
};

/// HTTP/2 shows a reader's progress only piece by piece.
const PIECE: usize = 16 << 10;

/// Hands its charge to the connection once hyper has let go of the last chunk, since TLS may still hold a copy.
struct Charge {
    charge: Option<ReplyCharge>,
    congestion: Arc<Congestion>,
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.charge.take().into_iter().for_each(|charge| self.congestion.hold_until_cleared(charge));
    }
}

struct ChargedBody {
    body: Body,
    charge: Arc<Charge>,
}

impl ChunkSource for ChargedBody {
    fn poll_chunk(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Bytes, BoxError>>> {
        self.body.poll_chunk(cx).map_ok(|chunk| charged(chunk, self.charge.clone()))
    }

    fn remaining(&self) -> Option<u64> {
        self.body.length()
    }
}

/// Ties a reply's charge to its bytes, which hyper keeps after it has dropped the body.
pub fn tie_charge(mut reply: Response, congestion: &Arc<Congestion>) -> Response {
    let Some(charge) = reply.extensions_mut().remove() else { return reply };
    let charge = Charge { charge: Some(charge), congestion: congestion.clone() };
    reply.map(|mut body| match body.is_all_in_hand() {
        true => charged(body.take_in_hand(), charge).into(),
        false => Body::from_source(ChargedBody { body, charge: charge.into() }),
    })
}

/// What the task of an HTTP/2 stream is waiting for.
#[derive(Clone, Copy, PartialEq)]
enum Wait {
    ForReply,
    /// hyper has just taken a piece.
    ForClientAnew,
    ForClient,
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
        WAIT.with(|wait| wait.set(if chunk.is_ready() { Wait::ForClientAnew } else { Wait::ForReply }));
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
        tokio::spawn(WAIT.scope(Cell::new(Wait::ForReply), async move {
            let (mut stream, mut timer, mut blocked_writes) = (pin!(stream), None, 0);
            poll_fn(|cx| {
                if stream.as_mut().poll(cx).is_ready() {
                    return Poll::Ready(());
                }
                let wait = WAIT.with(Cell::get);
                if wait == Wait::ForReply {
                    return Poll::Pending;
                }
                WAIT.with(|wait| wait.set(Wait::ForClient));
                let timer = timer.get_or_insert_with(|| ProgressTimer::new(max_wait));
                // On a slow link many streams take turns, and the socket's own timeout judges them all.
                let is_link_slow =
                    std::mem::replace(&mut blocked_writes, congestion.blocked_writes()) != blocked_writes;
                if wait == Wait::ForClientAnew || is_link_slow {
                    timer.start_waiting();
                }
                timer.watch::<()>(cx, Poll::Pending).map(drop)
            })
            .await;
        }));
    }
}
