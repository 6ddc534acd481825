//! One worker's idle HTTP/1.1 connections to a server, and the reply's body that gives one back.

use std::{
    pin::Pin,
    sync::{Arc, Mutex},
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::Bytes;
use hyper::body::{Body as _, Incoming};
use tokio::time::Instant;

use super::http1::Http1Connection;
use crate::{
    http::{BoxError, body::ChunkSource, budget::Reservation},
    system::lock,
};

const MAX_IDLE: usize = 256;

/// Newest last, each with the time at which it fell idle.
#[derive(Default)]
pub struct IdleConnections(Mutex<Vec<(Box<Http1Connection>, Instant)>>);

impl IdleConnections {
    /// The newest one that is open, and how long it has been idle, if `is_fit` takes that.
    pub fn take(&self, is_fit: impl Fn(Duration) -> bool) -> Option<(Box<Http1Connection>, Duration)> {
        let (mut idle, now) = (lock(&self.0), Instant::now());
        loop {
            let (mut connection, since) = idle.pop_if(|(_, since)| is_fit(now - *since))?;
            if connection.is_ready() {
                return Some((connection, now - since));
            }
        }
    }

    pub fn release(&self, connection: Box<Http1Connection>) {
        let now = Instant::now();
        if !connection.is_too_old(now) {
            let mut idle = lock(&self.0);
            if idle.len() == MAX_IDLE {
                idle.remove(0);
            }
            idle.push((connection, now));
        }
    }

    pub fn close_oldest(&self) -> bool {
        let mut idle = lock(&self.0);
        (!idle.is_empty()).then(|| idle.remove(0)).is_some()
    }

    pub fn close_after(&self, max_idle: Duration) {
        let now = Instant::now();
        lock(&self.0).retain_mut(|(connection, since)| {
            connection.is_ready() && now < *since + max_idle && !connection.is_too_old(now)
        });
    }
}

/// A reply's body. Dropped at its end, it frees its connection; dropped before, it closes it.
pub struct ReplyBody {
    body: Incoming,
    ended: bool,
    borrowed: Option<(Arc<IdleConnections>, Box<Http1Connection>)>,
    may_reuse: bool,
    /// Last, so that whoever gets it next finds the connection idle or closed.
    _permit: Reservation,
}

impl ReplyBody {
    pub fn new(
        body: Incoming,
        pool: Arc<IdleConnections>,
        connection: Box<Http1Connection>,
        permit: Reservation,
    ) -> Self {
        Self { ended: body.is_end_stream(), body, borrowed: Some((pool, connection)), may_reuse: true, _permit: permit }
    }
}

impl ChunkSource for ReplyBody {
    fn retire_connection(&mut self) {
        self.may_reuse = false;
    }

    fn remaining(&self) -> Option<u64> {
        if self.ended { Some(0) } else { self.body.size_hint().exact() }
    }

    fn poll_chunk(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Bytes, BoxError>>> {
        while !self.ended
            && let Some((_, connection)) = &mut self.borrowed
        {
            let frame = ready!(connection.driver.poll(cx, |cx| Pin::new(&mut self.body).poll_frame(cx))).transpose()?;
            self.ended = frame.is_none() || self.body.is_end_stream();
            if let Some(chunk) = frame.and_then(|frame| frame.into_data().ok()) {
                return Poll::Ready(Some(Ok(chunk)));
            }
        }
        Poll::Ready(None)
    }
}

impl Drop for ReplyBody {
    fn drop(&mut self) {
        if let Some((pool, connection)) = self.borrowed.take_if(|_| self.ended && self.may_reuse) {
            pool.release(connection);
        }
    }
}
