//! The one body type that arcgate sends, in either direction.

use std::{
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};

use bytes::Bytes;
use futures_util::{Stream, StreamExt};
use hyper::body::{Body as _, Frame, SizeHint};
use tokio::time::timeout;

use super::BoxError;

/// Carries no trailers: they could smuggle a header past every filter.
#[derive(Default)]
pub struct Body {
    /// Bytes in hand, which go before the rest.
    head: Bytes,
    rest: Option<Box<dyn ChunkSource>>,
}

/// Where the bytes of a body come from that are not yet in hand.
pub trait ChunkSource: Send {
    fn poll_chunk(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Bytes, BoxError>>>;

    /// How many bytes are still to come, if that is known.
    fn remaining(&self) -> Option<u64> {
        None
    }

    /// Keeps the connection that brings these bytes from carrying another request.
    fn retire_connection(&mut self) {}
}

impl<S: Stream<Item = Result<Bytes, BoxError>> + Send> ChunkSource for Pin<Box<S>> {
    fn poll_chunk(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Bytes, BoxError>>> {
        self.poll_next_unpin(cx)
    }
}

impl Body {
    pub fn from_source(source: impl ChunkSource + 'static) -> Self {
        Self { head: Bytes::new(), rest: Some(Box::new(source)) }
    }

    pub fn stream(chunks: impl Stream<Item = Result<Bytes, BoxError>> + Send + 'static) -> Self {
        Self::from_source(Box::pin(chunks.fuse()))
    }

    /// For a stream that is known to bring exactly so many bytes.
    pub fn of_length(self, length: u64) -> Self {
        struct Counted(Body, u64);
        impl ChunkSource for Counted {
            fn poll_chunk(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Bytes, BoxError>>> {
                self.0.poll_chunk(cx).map_ok(|chunk| {
                    self.1 = self.1.saturating_sub(chunk.len() as u64);
                    chunk
                })
            }

            fn remaining(&self) -> Option<u64> {
                Some(self.1)
            }
        }
        Self::from_source(Counted(self, length))
    }

    pub async fn chunk(&mut self) -> Result<Option<Bytes>, BoxError> {
        std::future::poll_fn(|cx| self.poll_chunk(cx)).await.transpose()
    }

    /// Returns to the front what was taken with [`Self::chunk`].
    pub fn put_back(&mut self, taken: Bytes) {
        self.head = if self.head.is_empty() { taken } else { [taken, std::mem::take(&mut self.head)].concat().into() };
    }

    /// Takes the rest in hand, unless that comes to more than `max_len` bytes or takes longer than `max_wait`.
    pub async fn gather(&mut self, max_len: usize, max_wait: Duration) -> Result<(), BoxError> {
        let mut gathered = Vec::with_capacity(self.length().unwrap_or(0).min(max_len as u64) as usize);
        let read = async {
            while gathered.len() <= max_len {
                let Some(chunk) = self.chunk().await? else {
                    self.rest = None;
                    break;
                };
                gathered.extend_from_slice(&chunk);
            }
            Ok(())
        };
        let outcome = timeout(max_wait, read).await.unwrap_or(Ok(()));
        self.put_back(gathered.into());
        outcome
    }

    /// The bytes that have arrived and are not yet read.
    pub fn in_hand(&self) -> &[u8] {
        &self.head
    }

    pub fn take_in_hand(&mut self) -> Bytes {
        std::mem::take(&mut self.head)
    }

    pub fn is_all_in_hand(&self) -> bool {
        self.length() == Some(self.head.len() as u64)
    }

    pub fn poll_chunk(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Bytes, BoxError>>> {
        if !self.head.is_empty() {
            return Poll::Ready(Some(Ok(self.take_in_hand())));
        }
        self.rest.as_mut().map_or(Poll::Ready(None), |rest| rest.poll_chunk(cx))
    }

    /// Keeps the connection that brought this body from carrying another request.
    pub fn retire_connection(&mut self) {
        self.rest.iter_mut().for_each(|rest| rest.retire_connection());
    }

    /// Reads a short rest in the background, because an unread one costs its connection.
    pub fn discard(mut self) {
        const MAX_CHUNKS: usize = 64;
        self.head.clear();
        if !self.is_end_stream() {
            tokio::spawn(timeout(Duration::from_secs(1), async move {
                for _ in 0..MAX_CHUNKS {
                    let Ok(Some(_)) = self.chunk().await else { break };
                }
            }));
        }
    }

    /// The length, if it is known.
    pub fn length(&self) -> Option<u64> {
        self.size_hint().exact()
    }
}

impl From<Bytes> for Body {
    fn from(head: Bytes) -> Self {
        Self { head, rest: None }
    }
}

impl From<String> for Body {
    fn from(text: String) -> Self {
        Bytes::from(text).into()
    }
}

impl hyper::body::Body for Body {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        self.poll_chunk(cx).map_ok(Frame::data)
    }

    fn is_end_stream(&self) -> bool {
        self.length() == Some(0)
    }

    fn size_hint(&self) -> SizeHint {
        let rest = self.rest.as_ref().map_or(Some(0), |rest| rest.remaining());
        rest.map_or_else(SizeHint::new, |rest| SizeHint::with_exact(rest.saturating_add(self.head.len() as u64)))
    }
}
