//! Where sealed records live: one small trait, three ways.

mod memory;
mod monitored;
mod redis;
mod sqlite;

use std::{sync::Arc, time::Duration};

use anyhow::Context;
use async_trait::async_trait;

pub use self::{memory::Memory, monitored::MonitoredStore, redis::Redis, sqlite::Sqlite};
use crate::{
    config::{Config, StoreKind},
    errors::ConnectionFault,
    http::{Kind, Problem},
};

/// How long a store remembers that a key was deleted.
pub const DELETIONS_KEPT: Duration = Duration::from_secs(15);
const PAGE: usize = 500;

#[derive(Clone, Debug, thiserror::Error)]
pub enum StoreError {
    /// Says nothing about any record.
    #[error("the session store is unavailable: {0}")]
    Unavailable(String),
    /// Like `Unavailable`, because arcgate refused the store's certificate.
    #[error("the session store is unavailable: {0}")]
    Certificate(String, ConnectionFault),
    #[error(
        "the session store was written by a newer arcgate (format {0}) and is left untouched; \
         run that version, or use another store"
    )]
    Newer(u32),
    #[error(
        "session.store names a Redis Cluster with several shards, which arcgate cannot use; \
         use a cluster of one shard, one server, or Sentinel"
    )]
    SeveralShards,
}

impl StoreError {
    pub fn is_refused_login(&self) -> bool {
        let words = ["WRONGPASS", "NOAUTH", "Password authentication failed"];
        matches!(self, Self::Unavailable(cause) if words.iter().any(|word| cause.contains(word)))
    }
}

fn unavailable(cause: impl ToString) -> StoreError {
    StoreError::Unavailable(cause.to_string())
}

impl From<StoreError> for Problem {
    fn from(_: StoreError) -> Self {
        Problem::new(
            Kind::StoreUnavailable,
            "The session store is unavailable. You are still signed in; try again shortly.",
        )
    }
}

/// A value and its time to live.
pub type Expiring<'a> = (&'a [u8], Duration);

#[derive(Default)]
pub struct Page {
    pub entries: Vec<(String, Vec<u8>)>,
    /// Where the next page starts, if there is one.
    pub next: Option<String>,
}

#[async_trait]
pub trait Store: Send + Sync {
    async fn get(&self, key: &str) -> Result<Option<Vec<u8>>, StoreError>;

    /// Sets or clears the key if it holds `expected`, and tells whether it did.
    /// Conditional writes and leases both rest on this.
    async fn compare_and_set(
        &self,
        key: &str,
        expected: Option<&[u8]>,
        new: Option<Expiring<'_>>,
    ) -> Result<bool, StoreError>;

    /// Removes the key and, in the same step, lists it among the recently deleted.
    async fn delete(&self, key: &str) -> Result<(), StoreError>;

    /// The keys deleted within [`DELETIONS_KEPT`], and perhaps older ones.
    async fn recently_deleted(&self) -> Result<Vec<String>, StoreError>;

    /// Some of the entries whose keys start with `prefix`. An entry may come twice.
    async fn page(&self, prefix: &str, from: Option<String>) -> Result<Page, StoreError>;

    /// Rises whenever the store may have lost its latest writes, as it can in a failover.
    fn epoch(&self) -> u64 {
        0
    }

    /// Frees the room of what has expired.
    async fn sweep(&self) -> Result<(), StoreError>;
}

/// Does not wait for Redis, so that a replica can start during an outage.
pub fn open(config: &Config) -> anyhow::Result<Arc<dyn Store>> {
    Ok(match &config.session.store {
        StoreKind::Memory => Arc::new(Memory::default()),
        StoreKind::Sqlite => {
            let opened = Sqlite::open(&config.data_dir);
            Arc::new(
                opened
                    .with_context(|| format!("data_dir: cannot use the database in {}", config.data_dir.display()))?,
            )
        }
        StoreKind::Redis(settings) => Arc::new(Redis::new(settings, &config.outbound).context("session.store")?),
    })
}
