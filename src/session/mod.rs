//! Sessions: sealed in the store, and cached for the hot path.
//!
//! Twice a second the cache asks the store what was deleted. That bounds how long an ended session
//! lives elsewhere, at a cost that does not grow with the number of sessions.

mod availability;
pub mod cookie;
mod entry;
pub mod id;
mod index;
mod listing;
pub mod record;
pub mod seal;
mod sync;
mod watch;

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use dashmap::{DashMap, DashSet};
use tokio_util::task::TaskTracker;

use self::{
    availability::Availability,
    index::PersonIndex,
    record::{Record, SignIn},
    seal::{Sealer, Unsealable},
    watch::Written,
};
pub use self::{
    entry::Entry,
    id::{Key, Owner, SessionId},
    listing::Listing,
    watch::WATCH_EVERY,
};
use crate::{
    clock::{self, MINUTE, Millis},
    config::Config,
    store::{self, MonitoredStore, Store, StoreError},
};

/// How often the time of a session's last use is written to the store.
const MAX_BETWEEN_SYNCS: Millis = 5 * MINUTE;
const CACHED_WHILE_UNUSED: Millis = 60 * MINUTE;
/// Outlives any token of a shared credential.
const SHARED_RECORD_LIFETIME: Millis = 15 * 24 * 60 * MINUTE;

/// How long a browser's session or a personal key lasts.
#[derive(Clone, Copy)]
pub struct Lifetime {
    pub idle_timeout: Millis,
    pub max_age: Millis,
}

pub struct Sessions {
    pub store: Arc<dyn Store>,
    pub availability: Availability,
    pub sealer: Sealer,
    /// Work that must finish before the process exits.
    pub tasks: TaskTracker,
    cache: DashMap<Key, Arc<Entry>, foldhash::quality::RandomState>,
    /// Entries that may hold something that the store lacks.
    unsaved: DashSet<Key>,
    /// This process's latest writes, kept so that it can repeat them if a failover loses them.
    written: DashMap<Key, Written>,
    index: PersonIndex,
    browser_lifetime: Lifetime,
    key_lifetime: Lifetime,
}

impl Lifetime {
    pub fn new(idle_timeout: Duration, max_age: Duration) -> Self {
        Self { idle_timeout: clock::millis(idle_timeout), max_age: clock::millis(max_age) }
    }

    fn sync_every(self) -> Millis {
        MAX_BETWEEN_SYNCS.min(self.idle_timeout / 20)
    }
}

impl Sessions {
    pub fn new(store: Arc<dyn Store>, sealer: Sealer, browser_lifetime: Lifetime, key_lifetime: Lifetime) -> Arc<Self> {
        let store = MonitoredStore::new(store);
        Arc::new(Self {
            availability: Availability::new(store.clone()),
            index: PersonIndex::new(store.clone(), browser_lifetime.max_age.max(key_lifetime.max_age)),
            store,
            sealer,
            tasks: TaskTracker::new(),
            cache: DashMap::default(),
            unsaved: DashSet::new(),
            written: DashMap::new(),
            browser_lifetime,
            key_lifetime,
        })
    }

    pub fn open(config: &Config) -> anyhow::Result<Arc<Self>> {
        // The store is opened first, so that one of a newer format is refused before a key is written beside it.
        let store = store::open(config)?;
        let browsers = Lifetime::new(config.session.idle_timeout, config.session.max_age);
        let keys = Lifetime::new(config.personal_keys.idle_timeout, config.personal_keys.max_age);
        Ok(Self::new(store, Sealer::from_config(config)?, browsers, keys))
    }

    pub fn lifetime(&self, is_personal_key: bool) -> Lifetime {
        if is_personal_key { self.key_lifetime } else { self.browser_lifetime }
    }

    /// When `max_age` ends the session. A lowered one applies at once.
    pub fn latest_end_of(&self, sign_in: &SignIn) -> Millis {
        sign_in.created_at + self.lifetime(sign_in.key_name.is_some()).max_age
    }

    /// When the session ends, unless its refresh token is exchanged for a new one.
    pub fn end_of(&self, sign_in: &SignIn) -> Millis {
        sign_in.expires_at.min(self.latest_end_of(sign_in))
    }

    /// When the session ends if it is not used after `used_at`.
    pub fn end_if_unused(&self, sign_in: &SignIn, used_at: Millis) -> Millis {
        self.end_of(sign_in).min(used_at + self.lifetime(sign_in.key_name.is_some()).idle_timeout)
    }

    fn sync_every(&self) -> Millis {
        self.browser_lifetime.sync_every().min(self.key_lifetime.sync_every())
    }

    fn expiry(&self, record: &Record, used_at: Millis) -> Millis {
        match &record.sign_in {
            Some(sign_in) => self.end_if_unused(sign_in, used_at.max(record.last_used)),
            None => clock::now() + SHARED_RECORD_LIFETIME,
        }
    }

    pub async fn create(&self, key: Key, record: Record) -> Result<(), StoreError> {
        let epoch = self.store.epoch();
        self.write(key, None, &record).await?;
        let sign_in = record.sign_in.clone();
        self.cache.insert(key, Entry::created(key, record, epoch));
        if let Some(sign_in) = sign_in {
            // A failure does no lasting harm, because the next scan of the store adds the session to the index.
            let _ = self.index.add(&sign_in.person.username, key, sign_in.key_name.is_some()).await;
        }
        Ok(())
    }

    /// Finds a session and notes its use. An error says nothing about the session, and never means signed out.
    pub async fn find(self: &Arc<Self>, key: Key, now: Millis) -> Result<Option<Arc<Entry>>, StoreError> {
        Ok(self.look_up(key, now).await?.inspect(|entry| {
            entry.used_at.store(now, Relaxed);
            self.sync_if_due(entry, now);
        }))
    }

    /// Like [`Self::find`], but does not count as a use of the session.
    pub async fn peek(self: &Arc<Self>, key: Key, now: Millis) -> Result<Option<Arc<Entry>>, StoreError> {
        Ok(self.look_up(key, now).await?.inspect(|entry| self.sync_if_due(entry, now)))
    }

    async fn look_up(&self, key: Key, now: Millis) -> Result<Option<Arc<Entry>>, StoreError> {
        let cached = self.cache.get(&key).map(|entry| entry.clone());
        match cached.filter(|entry| self.is_usable(entry, now)) {
            Some(entry) => Ok(Some(entry)),
            None => Box::pin(self.find_in_store(key, now)).await,
        }
    }

    fn sync_if_due(self: &Arc<Self>, entry: &Arc<Entry>, now: Millis) {
        let synced_at = entry.synced_at.load(Relaxed);
        let is_due = now.abs_diff(synced_at) > self.sync_every() && !self.availability.is_down();
        if is_due && entry.synced_at.compare_exchange(synced_at, now, Relaxed, Relaxed).is_ok() {
            let (sessions, entry) = (self.clone(), entry.clone());
            self.tasks.spawn(async move { sessions.sync(&entry).await });
        }
    }

    fn is_usable(&self, entry: &Entry, now: Millis) -> bool {
        self.availability.may_trust_cache(entry.synced_at.load(Relaxed))
            && !entry.is_ended()
            && now < self.expiry(&entry.record(), entry.used_at.load(Relaxed))
    }

    async fn find_in_store(&self, key: Key, now: Millis) -> Result<Option<Arc<Entry>>, StoreError> {
        let entry = match self.cache.get(&key).map(|entry| entry.clone()) {
            Some(entry) => self.sync(&entry).await.map(|()| entry)?,
            None => {
                let Some(sealed) = self.store.get(&key.to_string()).await? else {
                    return self.confirm_absence(key).await.map(|()| None);
                };
                let Some(record) = self.unseal(key, &sealed)? else { return Ok(None) };
                // A record that is sealed with an old key, or was long unused, is due at once to be written anew.
                let is_current = self.sealer.used_first_key(&sealed) && now < record.last_used + self.sync_every();
                let synced_at = if is_current { now } else { 0 };
                self.cache.entry(key).or_insert_with(|| Entry::new(key, record, synced_at)).clone()
            }
        };
        let is_alive = !entry.is_ended() && now < self.expiry(&entry.record(), entry.used_at.load(Relaxed));
        Ok(is_alive.then_some(entry))
    }

    /// A session as the store has it now, without counting as a use.
    pub async fn stored(&self, key: Key) -> Result<Option<SignIn>, StoreError> {
        let Some(sealed) = self.store.get(&key.to_string()).await? else {
            self.confirm_absence(key).await?;
            self.forget(key);
            return Ok(None);
        };
        Ok(self.unseal(key, &sealed)?.and_then(|record| record.sign_in))
    }

    /// The entry of a shared credential, which exists whether or not the store has it.
    pub fn shared(&self, key: Key) -> Arc<Entry> {
        self.cache.entry(key).or_insert_with(|| Entry::new(key, Record::default(), 0)).clone()
    }

    /// Drops a shared credential's tokens. Requests under way keep their copy.
    /// This process forgets them at once, and the future deletes them from the store.
    pub fn discard_shared(&self, key: Key) -> impl Future<Output = Result<(), StoreError>> {
        self.cache.remove(&key);
        async move { self.store.delete(&key.to_string()).await }
    }

    fn unseal(&self, key: Key, sealed: &[u8]) -> Result<Option<Record>, StoreError> {
        match self.sealer.open(&key.to_string(), sealed) {
            Ok(record) => Ok(Some(record)),
            Err(Unsealable::Newer(format)) => Err(StoreError::Newer(format.into())),
            Err(Unsealable::Foreign) => {
                tracing::warn!(
                    "a stored record opens with none of session.sealing_keys; all replicas need the same keys"
                );
                Ok(None)
            }
        }
    }

    pub async fn end(&self, key: Key) -> Result<(), StoreError> {
        let epoch = self.store.epoch();
        self.store.delete(&key.to_string()).await?;
        self.written.insert(key, Written::deletion(epoch));
        self.forget(key);
        Ok(())
    }

    /// Ends a session whose grant is dead anyway, so that a failed delete loses nothing.
    pub async fn abandon(&self, key: Key) {
        if self.end(key).await.is_err() {
            self.forget(key);
        }
    }

    fn forget(&self, key: Key) {
        if let Some((_, entry)) = self.cache.remove(&key) {
            entry.ended.store(true, Relaxed);
        }
    }

    pub fn cached(&self) -> usize {
        self.cache.len()
    }

    pub async fn sweep(&self) {
        let now = clock::now();
        let is_needed = |key: &Key, entry: &Arc<Entry>| Arc::strong_count(entry) > 1 || self.unsaved.contains(key);
        if !self.availability.is_down() {
            self.cache
                .retain(|key, entry| now < entry.used_at.load(Relaxed) + CACHED_WHILE_UNUSED || is_needed(key, entry));
        }
        // The store logs its own failures.
        let _ = self.store.sweep().await;
    }
}
