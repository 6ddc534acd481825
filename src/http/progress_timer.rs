//! Ends the wait for a peer that makes no progress, with one timer for a connection's whole life.

use std::{
    io,
    pin::Pin,
    task::{Context, Poll, Waker, ready},
    time::Duration,
};

use tokio::time::{Instant, Sleep};

/// The system announces room in a socket only once much of its buffer is free, which can take a slow
/// reader minutes. So a blocked write is tried again this many times within its timeout.
pub const TRIES: u32 = 4;

pub struct ProgressTimer {
    max_wait: Duration,
    waiting_since: Option<Instant>,
    /// Is set again only when it fires, which spares each request a timer of its own.
    sleep: Pin<Box<Sleep>>,
    /// The waker that `sleep` has already.
    registered: Waker,
}

impl ProgressTimer {
    pub fn new(max_wait: Duration) -> Self {
        let sleep = Box::pin(tokio::time::sleep(max_wait / TRIES));
        Self { max_wait, waiting_since: None, sleep, registered: Waker::noop().clone() }
    }

    pub fn start_waiting(&mut self) {
        self.waiting_since = Some(Instant::now());
    }

    pub fn stop_waiting(&mut self) {
        self.waiting_since = None;
    }

    /// Passes `progress` on, or fails if it has been pending for too long.
    pub fn watch<T>(&mut self, cx: &mut Context<'_>, progress: Poll<io::Result<T>>) -> Poll<io::Result<T>> {
        if progress.is_ready() {
            self.waiting_since = None;
            return progress;
        }
        let deadline = *self.waiting_since.get_or_insert_with(Instant::now) + self.max_wait;
        if self.registered.will_wake(cx.waker()) && !self.sleep.is_elapsed() {
            return Poll::Pending;
        }
        self.registered.clone_from(cx.waker());
        loop {
            ready!(self.sleep.as_mut().poll(cx));
            let now = Instant::now();
            if now >= deadline {
                return Poll::Ready(Err(io::ErrorKind::TimedOut.into()));
            }
            self.sleep.as_mut().reset(deadline.min(now + self.max_wait / TRIES));
        }
    }
}
