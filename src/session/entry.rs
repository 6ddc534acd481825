//! A record in use by this process.

use std::sync::{
    Arc,
    atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
};

use arc_swap::{ArcSwap, Guard};

use super::{Key, record::Record};
use crate::clock::{self, Millis};

pub struct Entry {
    pub key: Key,
    record: ArcSwap<Record>,
    /// The store's epoch, if this process completed the sign-in.
    pub(super) created_in: Option<u64>,
    pub(super) used_at: AtomicU64,
    pub(super) synced_at: AtomicU64,
    pub(super) ended: AtomicBool,
    /// Lets one sync run at a time. Holds the time since which none of our keys has opened the stored record.
    pub(super) syncing: tokio::sync::Mutex<Option<Millis>>,
}

impl Entry {
    pub(super) fn new(key: Key, record: Record, synced_at: Millis) -> Arc<Self> {
        Arc::new(Self::of(key, record, synced_at))
    }

    pub(super) fn created(key: Key, record: Record, epoch: u64) -> Arc<Self> {
        Arc::new(Self { created_in: Some(epoch), ..Self::of(key, record, clock::now()) })
    }

    fn of(key: Key, mut record: Record, synced_at: Millis) -> Self {
        record.tokens.shrink_to_fit();
        Self {
            key,
            used_at: record.last_used.into(),
            record: ArcSwap::from_pointee(record),
            created_in: None,
            synced_at: synced_at.into(),
            ended: false.into(),
            syncing: Default::default(),
        }
    }

    /// Not to be held across an `await`.
    pub fn record(&self) -> Guard<Arc<Record>> {
        self.record.load()
    }

    /// Changes this process's copy; [`super::Sessions::sync`] brings the change to the store.
    pub fn update(&self, change: impl Fn(&mut Record)) {
        self.record.rcu(|old| {
            let mut record = Record::clone(old);
            change(&mut record);
            record
        });
    }

    /// The session's last use, as far as this process knows.
    pub fn used_at(&self) -> Millis {
        self.used_at.load(Relaxed)
    }

    pub fn is_ended(&self) -> bool {
        self.ended.load(Relaxed)
    }
}
