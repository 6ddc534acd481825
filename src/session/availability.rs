//! Whether the store answers, and whether what it lacks can be believed.
//!
//! After an outage or a failover, replicas need a few seconds to store what only they hold. Until the
//! store has *settled* in this way, nobody is signed out for what it lacks.

use std::sync::{
    Arc,
    atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
};

use crate::{
    clock::{self, MINUTE, Millis, SECOND},
    store::{DELETIONS_KEPT, MonitoredStore, Store, StoreError},
};

/// How long cached sessions go on while the store is away.
const GRACE: Millis = 10 * MINUTE;
/// Time for every replica to find the store again and save what it holds.
pub const SETTLING: Millis = 5 * SECOND;

pub struct Availability {
    store: Arc<MonitoredStore>,
    is_down: AtomicBool,
    /// When the store last told what was deleted, by the monotonic clock.
    polled_at: AtomicU64,
    /// The store's epoch then.
    polled_epoch: AtomicU64,
    /// An entry synced before this may have been deleted without this process learning of it.
    polling_since: AtomicU64,
    /// When the store last came back.
    recovered_at: AtomicU64,
    /// By the monotonic clock.
    settled_at: AtomicU64,
}

impl Availability {
    pub fn new(store: Arc<MonitoredStore>) -> Self {
        Self {
            store,
            is_down: false.into(),
            polled_at: clock::monotonic().into(),
            polled_epoch: 0.into(),
            polling_since: 0.into(),
            recovered_at: 0.into(),
            settled_at: 0.into(),
        }
    }

    /// Whether the store does not answer at all.
    pub fn is_down(&self) -> bool {
        self.is_down.load(Relaxed)
    }

    /// Why the store cannot be both read and written.
    pub fn fault(&self) -> Option<String> {
        self.store.fault().or_else(|| self.is_down().then(|| "the session store does not answer".into()))
    }

    /// Whether an entry that was synced at that time may be used without asking the store.
    pub fn may_trust_cache(&self, synced_at: Millis) -> bool {
        match self.is_down() {
            true => clock::monotonic() < self.polled_at.load(Relaxed) + GRACE,
            false => synced_at >= self.polling_since.load(Relaxed),
        }
    }

    fn has_new_epoch(&self) -> bool {
        self.store.epoch() != self.polled_epoch.load(Relaxed)
    }

    pub fn is_settled(&self) -> bool {
        !self.is_down() && !self.has_new_epoch() && clock::monotonic() >= self.settled_at.load(Relaxed)
    }

    /// Whether what was written at that time may still be on its way to the store.
    pub fn may_be_lost_in_failover(&self, written_at: Millis) -> bool {
        self.has_new_epoch() && !self.is_down() || !self.is_settled() && written_at < self.recovered_at.load(Relaxed)
    }

    /// Asks the store what was deleted, and passes each name to `forget` before the cache is trusted again.
    pub async fn poll(&self, forget: impl FnMut(&String)) -> Result<(), StoreError> {
        let (began, began_at) = (clock::monotonic(), clock::now());
        let deleted = self.store.recently_deleted().await;
        let was_down = self.is_down();
        match (&deleted, was_down) {
            (Err(error), false) => tracing::warn!(%error, "cached sessions go on for now; others get 503"),
            (Ok(_), true) => tracing::info!("the session store is back"),
            _ => {}
        }
        if let Ok(deleted) = &deleted {
            deleted.iter().for_each(forget);
            let (now, epoch) = (clock::monotonic(), self.store.epoch());
            if now + SECOND > self.polled_at.swap(began, Relaxed) + clock::millis(DELETIONS_KEPT) {
                self.polling_since.store(began_at, Relaxed);
            }
            // The wall clock may have been set back.
            self.polling_since.fetch_min(clock::now(), Relaxed);
            if was_down || epoch != self.polled_epoch.load(Relaxed) {
                self.recovered_at.store(clock::now(), Relaxed);
                self.settled_at.store(now + SETTLING, Relaxed);
                self.polled_epoch.store(epoch, Relaxed);
            }
        }
        self.is_down.store(deleted.is_err(), Relaxed);
        deleted.map(drop)
    }

    pub async fn probe(&self) {
        if !self.is_down() {
            self.store.probe().await;
        }
    }
}
