//! One worker's HTTP/2 connections to a server, and which of the server's paths answer quickly.

use std::{
    hash::BuildHasher,
    sync::{
        LazyLock, Mutex,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use tokio::time::Instant;

use super::{
    http2::{Http2Connection, STREAM_WINDOW, Sender, StreamPermit},
    http2_state::{QUICK, Work},
};
use crate::{
    http::{
        CallerId,
        budget::{Budget, Reservation},
    },
    system::lock,
};

/// For the windows of all streams to all servers. It lets one caller have a first view of over a hundred tiles.
const MEMORY_FOR_WINDOWS: u64 = 112 << 20;
const REMEMBERED_PATHS: usize = 256;

/// None if the request should go by HTTP/1.1, where what its client does not take stays with the server.
pub fn reserve_window(caller: CallerId) -> Option<Reservation> {
    static WINDOWS: LazyLock<Budget> = LazyLock::new(|| Budget::new(MEMORY_FOR_WINDOWS));
    WINDOWS.try_reserve(caller, STREAM_WINDOW.into())
}

/// Busy ones too, oldest first.
#[derive(Default)]
pub struct Http2Connections(Mutex<Vec<Http2Connection>>);

impl Http2Connections {
    /// A write opens no connection, because a new one has not shown that the server takes HTTP/2 on it.
    pub fn take(
        &self,
        caller: CallerId,
        work: Work,
        open: impl FnOnce() -> Http2Connection,
    ) -> Option<(StreamPermit, Sender)> {
        let (mut connections, now) = (lock(&self.0), Instant::now());
        let found = connections.iter().find_map(|connection| connection.try_stream(caller, work, now));
        if found.is_some() || work == Work::Write {
            return found;
        }
        connections.retain(|connection| !connection.is_finished(now));
        connections.push_mut(open()).try_stream(caller, work, now)
    }

    pub fn close_one_idle(&self) -> bool {
        let now = Instant::now();
        lock(&self.0).extract_if(.., |connection| connection.idle_for(now).is_some()).next().is_some()
    }

    pub fn close_after(&self, max_idle: Duration) {
        let now = Instant::now();
        lock(&self.0).retain(|connection| {
            !connection.is_finished(now) && connection.idle_for(now).is_none_or(|idle| idle < max_idle)
        });
    }
}

/// The hashes of paths whose last reply began quickly. A path that is pushed out only counts as slow again.
pub struct QuickPaths {
    hasher: foldhash::quality::RandomState,
    hashes: Box<[AtomicU64]>,
}

#[derive(Clone, Copy)]
pub struct PathHash(u64);

impl Default for QuickPaths {
    fn default() -> Self {
        Self { hasher: Default::default(), hashes: (0..REMEMBERED_PATHS).map(|_| 0.into()).collect() }
    }
}

impl QuickPaths {
    pub fn hash(&self, path: &str) -> PathHash {
        PathHash(self.hasher.hash_one(path))
    }

    fn place_of(&self, path: PathHash) -> &AtomicU64 {
        &self.hashes[path.0 as usize % REMEMBERED_PATHS]
    }

    pub fn contains(&self, path: PathHash) -> bool {
        self.place_of(path).load(Relaxed) == path.0
    }

    pub fn learn(&self, path: PathHash, took: Duration) {
        self.place_of(path).store(if took < QUICK { path.0 } else { 0 }, Relaxed);
    }
}
