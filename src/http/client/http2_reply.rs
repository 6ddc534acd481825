//! The receiving half of an HTTP/2 stream, and how it ends when nobody wants the rest.

use std::{
    collections::VecDeque,
    future::poll_fn,
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::Bytes;
use h2::{RecvStream, client::ResponseFuture};
use http::response::Parts;
use scopeguard::ScopeGuard;
use tokio::{runtime::Handle, sync::mpsc, time::timeout};

use super::http2::StreamPermit;
use crate::http::{
    Body, BoxError,
    body::ChunkSource,
    budget::{Reservation, charged},
    reply_memory::MAX_UNCHARGED_LEN,
};

/// Frames are copied into chunks of these sizes. Left to h2, each would pin a read buffer, and many short ones would
/// make it close the connection.
const MIN_CHUNK_LEN: usize = 1 << 10;
const MAX_CHUNK_LEN: usize = 64 << 10;
const MAX_DISCARDED_LEN: usize = 256 << 10;
const MAX_DISCARD_TIME: Duration = Duration::from_secs(1);

/// What a stream holds while somebody wants it.
pub struct Permits {
    pub stream: StreamPermit,
    /// The memory for all that the server may send before any of it is taken.
    pub window: Reservation,
    /// Last, so that whoever gets it next finds the stream's place free.
    pub request: Reservation,
}

/// Dropping it before its end abandons the stream.
pub struct Reply(ScopeGuard<Stream, fn(Stream)>);

struct Stream {
    receiver: Receiver,
    permits: Permits,
}

struct Receiver {
    head: ResponseFuture,
    /// None until the head has arrived.
    frames: Option<RecvStream>,
    chunks: VecDeque<Vec<u8>>,
    /// How much of what has arrived is in `chunks`, or was dropped without making room for more.
    copied: usize,
    end: Option<Result<(), h2::Error>>,
}

impl Reply {
    pub fn new(head: ResponseFuture, permits: Permits) -> Self {
        let receiver = Receiver { head, frames: None, chunks: VecDeque::new(), copied: 0, end: None };
        Self(scopeguard::guard(Stream { receiver, permits }, Stream::abandon))
    }

    pub async fn head(&mut self) -> Result<Parts, h2::Error> {
        let Stream { receiver, permits } = &mut *self.0;
        let head = poll_fn(|cx| {
            let head = ready!(receiver.poll_head(cx));
            let _ = receiver.poll_frames(cx);
            Poll::Ready(head)
        });
        head.await.inspect(|_| permits.stream.reply_began())
    }

    /// `max_wait` is how long the server may send nothing.
    pub fn into_body(self, length: Option<u64>, max_wait: Duration) -> Body {
        let receiver = &self.0.receiver;
        if matches!(receiver.end, Some(Ok(()))) && receiver.chunks.len() <= 1 {
            let Stream { mut receiver, permits } = ScopeGuard::into_inner(self.0);
            let whole = Bytes::from(receiver.chunks.pop_front().unwrap_or_default());
            return if whole.len() as u64 > MAX_UNCHARGED_LEN { charged(whole, permits.window) } else { whole }.into();
        }
        if length == Some(0) {
            return Body::default();
        }
        let (sender, chunks) = mpsc::channel(1);
        tokio::spawn(self.pass_on(sender, max_wait));
        Body::from_source(ReplyBody { chunks, remaining: length })
    }

    /// Runs as a task of its own, so that frames are joined while the reply's reader stalls.
    async fn pass_on(mut self, reader: mpsc::Sender<Piece>, max_wait: Duration) {
        let receiver = &mut self.0.receiver;
        loop {
            let has_news = !receiver.chunks.is_empty() || receiver.end.is_some();
            let piece = tokio::select! {
                biased;
                () = poll_fn(|cx| receiver.poll_frames(cx)), if receiver.end.is_none() => continue,
                room = reader.reserve(), if has_news => match room {
                    Ok(room) => (room, receiver.take_piece()),
                    Err(_) => return,
                },
                waited = timeout(max_wait, reader.closed()), if !has_news => {
                    if waited.is_err() {
                        let _ = reader.send(Err(std::io::Error::from(std::io::ErrorKind::TimedOut).into())).await;
                    }
                    return;
                }
            };
            let (room, piece) = piece;
            let is_last = piece.as_ref().map_or(true, |(_, is_last)| *is_last);
            room.send(piece);
            if is_last {
                // The permits cover this last piece too.
                let _ = reader.reserve().await;
                return;
            }
        }
    }
}

impl Stream {
    /// Dropping a stream would reset it. A map that is panned cancels its tiles by the hundred, so a reply that is
    /// soon over is read to its end instead. Any other is left open until its connection closes.
    fn abandon(self) {
        let Self { mut receiver, permits } = self;
        let Some(runtime) = receiver.end.is_none().then(Handle::try_current).and_then(Result::ok) else { return };
        runtime.spawn(async move {
            let _ = timeout(MAX_DISCARD_TIME, receiver.discard(MAX_DISCARDED_LEN)).await;
            if receiver.end.is_some() {
                return;
            }
            permits.stream.retire_connection();
            drop((permits.window, permits.request));
            while receiver.end.is_none() {
                receiver.chunks.clear();
                poll_fn(|cx| receiver.poll_frames(cx)).await;
            }
        });
    }
}

impl Receiver {
    fn poll_head(&mut self, cx: &mut Context<'_>) -> Poll<Result<Parts, h2::Error>> {
        // Without a head there is nothing more to wait for.
        let reply = ready!(Pin::new(&mut self.head).poll(cx)).inspect_err(|_| self.end = Some(Ok(())))?;
        let (head, frames) = reply.into_parts();
        self.frames = Some(frames);
        Poll::Ready(Ok(head))
    }

    /// Copies all frames that have arrived. It is ready if there were any, or the stream is over.
    fn poll_frames(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if self.frames.is_none() && self.end.is_none() {
            let _ = ready!(self.poll_head(cx));
        }
        let copied_before = self.copied;
        while self.end.is_none()
            && let Some(frames) = &mut self.frames
            && let Poll::Ready(frame) = frames.poll_data(cx)
        {
            match frame {
                Some(Ok(frame)) => {
                    let uncopied = frames.flow_control().used_capacity().saturating_sub(self.copied);
                    self.copy(&frame, uncopied);
                }
                Some(Err(error)) => self.end = Some(Err(error)),
                None => self.end = Some(Ok(())),
            }
        }
        if self.end.is_some() || self.copied > copied_before { Poll::Ready(()) } else { Poll::Pending }
    }

    /// `uncopied` counts this frame and those that have arrived after it.
    fn copy(&mut self, frame: &[u8], uncopied: usize) {
        self.copied += frame.len();
        let room = self.chunks.back().map_or(0, |last| last.capacity() - last.len());
        let (fitting, rest) = frame.split_at(room.min(frame.len()));
        if let Some(last) = self.chunks.back_mut() {
            last.extend_from_slice(fitting);
        }
        if !rest.is_empty() {
            let mut chunk = Vec::with_capacity(uncopied.saturating_sub(room).clamp(MIN_CHUNK_LEN, MAX_CHUNK_LEN));
            chunk.extend_from_slice(rest);
            self.chunks.push_back(chunk);
        }
    }

    /// Takes the next chunk, or else the end, and lets the server send as much again.
    fn take_piece(&mut self) -> Piece {
        let Some(chunk) = self.chunks.pop_front() else {
            return self.end.replace(Ok(())).transpose().map(|_| (Bytes::new(), true)).map_err(cause);
        };
        self.copied -= chunk.len();
        if let Some(frames) = &mut self.frames {
            // It fails only for more than has arrived.
            let _ = frames.flow_control().release_capacity(chunk.len());
        }
        Ok((chunk.into(), self.chunks.is_empty() && matches!(self.end, Some(Ok(())))))
    }

    async fn discard(&mut self, max_len: usize) {
        let mut discarded = 0;
        while self.end.is_none() && discarded < max_len {
            match self.chunks.is_empty() {
                true => poll_fn(|cx| self.poll_frames(cx)).await,
                false => discarded += self.take_piece().map_or(0, |(chunk, _)| chunk.len()),
            }
        }
    }
}

/// h2 does not name an I/O error as its source.
pub fn cause(error: h2::Error) -> BoxError {
    match error.get_io() {
        Some(io) => std::io::Error::new(io.kind(), io.to_string()).into(),
        None => error.into(),
    }
}

/// Some bytes, and whether they are the last.
type Piece = Result<(Bytes, bool), BoxError>;

struct ReplyBody {
    chunks: mpsc::Receiver<Piece>,
    remaining: Option<u64>,
}

impl ChunkSource for ReplyBody {
    fn remaining(&self) -> Option<u64> {
        self.remaining
    }

    fn poll_chunk(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Bytes, BoxError>>> {
        if self.remaining == Some(0) {
            return Poll::Ready(None);
        }
        let (chunk, is_last) = ready!(self.chunks.poll_recv(cx)).ok_or("the reply has already failed")??;
        self.remaining = if is_last { Some(0) } else { self.remaining.map(|it| it.saturating_sub(chunk.len() as u64)) };
        Poll::Ready((!chunk.is_empty()).then_some(Ok(chunk)))
    }
}
