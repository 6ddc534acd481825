//! Lists each person's sessions in the store, so that finding them does not take a look at everyone's.
//!
//! The index is only a hint. It holds hashes alone, and whoever reads it checks each record's owner.
//! Version 0.1 ignores it, so a scan adds the sessions that it made. The names here are a stored format.

use std::{
    sync::{Arc, atomic::AtomicU64},
    time::Duration,
};

use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;

use super::id::Key;
use crate::{
    clock::Millis,
    crypto::hash_text,
    flights::Flights,
    store::{Store, StoreError},
};

const FORMAT: u32 = 1;
const SCANNED_KEY: &str = "index:scanned";
/// A person's index drops its oldest entries beyond these numbers.
const MAX_BROWSERS: usize = 256;
const MAX_PERSONAL_KEYS: usize = 1024;
const MAX_WRITE_ATTEMPTS: usize = 8;
const LOCKS: usize = 16;

/// Each value in the index has these fields, and those that do not concern it are left out.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
struct IndexRecord {
    format: u32,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    browsers: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    keys: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    scanned_at: Option<Millis>,
}

pub struct PersonIndex {
    store: Arc<dyn Store>,
    lifetime: Duration,
    /// Keep this process's own writes to one record from undoing each other.
    locks: [Mutex<()>; LOCKS],
    pub scans: Flights<(), ()>,
    /// By the monotonic clock.
    pub next_scan_at: AtomicU64,
    /// Lets one listing of the whole store run at a time.
    pub listing: Mutex<()>,
}

fn name_of(username: &str) -> String {
    format!("index:{}", hash_text(username.to_ascii_lowercase().as_bytes()))
}

impl PersonIndex {
    /// No session lasts longer than `max_age`.
    pub fn new(store: Arc<dyn Store>, max_age: Millis) -> Self {
        Self {
            store,
            lifetime: Duration::from_millis(max_age),
            locks: Default::default(),
            // These tasks are not tracked, because an unfinished scan is no reason to delay an exit.
            scans: Flights::new(Default::default()),
            next_scan_at: 0.into(),
            listing: Mutex::default(),
        }
    }

    async fn read(&self, name: &str) -> Result<(IndexRecord, Option<Vec<u8>>), StoreError> {
        let stored = self.store.get(name).await?;
        let record: IndexRecord =
            stored.as_ref().and_then(|json| serde_json::from_slice(json).ok()).unwrap_or_default();
        if record.format > FORMAT { Err(StoreError::Newer(record.format)) } else { Ok((record, stored)) }
    }

    async fn update(&self, name: &str, change: impl Fn(&mut IndexRecord)) -> Result<(), StoreError> {
        let _lock = self.locks[name.bytes().map(usize::from).sum::<usize>() % LOCKS].lock().await;
        for _ in 0..MAX_WRITE_ATTEMPTS {
            let (old, stored) = self.read(name).await?;
            let mut new = old.clone();
            change(&mut new);
            if new == old {
                return Ok(());
            }
            let json = serde_json::to_vec(&IndexRecord { format: FORMAT, ..new }).unwrap_or_default();
            if self.store.compare_and_set(name, stored.as_deref(), Some((&json, self.lifetime))).await? {
                return Ok(());
            }
        }
        Err(StoreError::Unavailable("a record keeps changing".into()))
    }

    pub async fn keys_of(&self, username: &str) -> Result<Vec<Key>, StoreError> {
        let (record, _) = self.read(&name_of(username)).await?;
        Ok(record.browsers.iter().chain(&record.keys).filter_map(|name| Key::parse(name)).collect())
    }

    pub async fn add(&self, username: &str, key: Key, is_personal_key: bool) -> Result<(), StoreError> {
        let name = key.to_string();
        let add = |record: &mut IndexRecord| {
            let (list, most) = if is_personal_key {
                (&mut record.keys, MAX_PERSONAL_KEYS)
            } else {
                (&mut record.browsers, MAX_BROWSERS)
            };
            if !list.contains(&name) {
                list.push(name.clone());
                list.drain(..list.len().saturating_sub(most));
            }
        };
        self.update(&name_of(username), add).await
    }

    pub async fn remove(&self, username: &str, ended: &[Key]) -> Result<(), StoreError> {
        let is_kept = |name: &String| Key::parse(name).is_some_and(|key| !ended.contains(&key));
        let remove = |record: &mut IndexRecord| {
            record.browsers.retain(is_kept);
            record.keys.retain(is_kept);
        };
        self.update(&name_of(username), remove).await
    }

    /// The index has every session that was made before this. None until it has every personal key.
    pub async fn scanned_at(&self) -> Result<Option<Millis>, StoreError> {
        Ok(self.read(SCANNED_KEY).await?.0.scanned_at)
    }

    pub async fn note_scan(&self, began_at: Millis) -> Result<(), StoreError> {
        self.update(SCANNED_KEY, |record| record.scanned_at = Some(began_at)).await
    }
}
