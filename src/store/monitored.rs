//! Logs why a store fails, and knows whether it still does.
//!
//! A full, read-only or damaged store answers some calls and fails others, so one success proves nothing.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use async_trait::async_trait;
use tokio::time::Instant;

use super::{Expiring, Page, Store, StoreError};
use crate::{crypto::random_text, system::lock};

const PROBE_AFTER: Duration = Duration::from_secs(2);
/// As large as a session can be.
const PROBE: [u8; 16 << 10] = [b'.'; 16 << 10];
const REPEAT_WARNING_AFTER: Duration = Duration::from_secs(10);

pub struct MonitoredStore {
    store: Arc<dyn Store>,
    fault: Mutex<Option<StoreFault>>,
}

struct StoreFault {
    cause: String,
    key: String,
    failed_at: Instant,
    warned_at: Instant,
}

impl MonitoredStore {
    pub fn new(store: Arc<dyn Store>) -> Arc<Self> {
        Arc::new(Self { store, fault: Mutex::default() })
    }

    /// The cause of the last failure, until a probe has passed.
    pub fn fault(&self) -> Option<String> {
        lock(&self.fault).as_ref().map(|fault| fault.cause.clone())
    }

    fn note<T>(&self, action: &str, key: &str, outcome: Result<T, StoreError>) -> Result<T, StoreError> {
        outcome.inspect_err(|error| {
            let (mut fault, cause, now) = (lock(&self.fault), error.to_string(), Instant::now());
            let known =
                fault.take().filter(|known| known.cause == cause && now < known.warned_at + REPEAT_WARNING_AFTER);
            if known.is_none() {
                tracing::warn!(%error, "cannot {action} the session store");
            }
            let warned_at = known.map_or(now, |known| known.warned_at);
            *fault = Some(StoreFault { cause, key: key.into(), failed_at: now, warned_at });
        })
    }

    /// Some time after a failure, reads the key that failed and writes a record.
    pub async fn probe(&self) {
        let is_due = |fault: &&mut StoreFault| fault.failed_at.elapsed() >= PROBE_AFTER;
        let Some(key) = lock(&self.fault).as_mut().filter(is_due).map(|fault| fault.key.clone()) else { return };
        let (name, probe) = (format!("probe:{}", random_text()), &PROBE[..]);
        let probed = async {
            self.store.get(&key).await?;
            self.store.compare_and_set(&name, None, Some((probe, PROBE_AFTER))).await?;
            self.store.compare_and_set(&name, Some(probe), None).await
        };
        if self.note("use", &key, probed.await).is_ok() && lock(&self.fault).take_if(|fault| is_due(&fault)).is_some() {
            tracing::info!("the session store can be read and written again");
        }
    }
}

#[async_trait]
impl Store for MonitoredStore {
    async fn get(&self, key: &str) -> Result<Option<Vec<u8>>, StoreError> {
        self.note("read", key, self.store.get(key).await)
    }

    async fn compare_and_set(
        &self,
        key: &str,
        expected: Option<&[u8]>,
        new: Option<Expiring<'_>>,
    ) -> Result<bool, StoreError> {
        self.note("write to", key, self.store.compare_and_set(key, expected, new).await)
    }

    async fn delete(&self, key: &str) -> Result<(), StoreError> {
        self.note("delete from", key, self.store.delete(key).await)
    }

    /// The poll that makes this call reports its failures itself.
    async fn recently_deleted(&self) -> Result<Vec<String>, StoreError> {
        self.store.recently_deleted().await
    }

    async fn page(&self, prefix: &str, from: Option<String>) -> Result<Page, StoreError> {
        self.note("list", prefix, self.store.page(prefix, from).await)
    }

    fn epoch(&self) -> u64 {
        self.store.epoch()
    }

    async fn sweep(&self) -> Result<(), StoreError> {
        self.note("sweep", "", self.store.sweep().await)
    }
}
