//! A store that lasts as long as the process.

use std::{
    collections::{BTreeMap, VecDeque},
    ops::Bound,
    sync::Mutex,
};

use async_trait::async_trait;
use tokio::time::Instant;

use super::{DELETIONS_KEPT, Expiring, PAGE, Page, Store, StoreError};
use crate::system::lock;

#[derive(Default)]
pub struct Memory(Mutex<Contents>);

#[derive(Default)]
struct Contents {
    entries: BTreeMap<String, (Vec<u8>, Instant)>,
    deleted: VecDeque<(String, Instant)>,
}

impl Contents {
    fn live(&self, key: &str) -> Option<&[u8]> {
        self.entries.get(key).filter(|(_, expiry)| *expiry > Instant::now()).map(|(value, _)| value.as_slice())
    }
}

#[async_trait]
impl Store for Memory {
    async fn get(&self, key: &str) -> Result<Option<Vec<u8>>, StoreError> {
        Ok(lock(&self.0).live(key).map(Vec::from))
    }

    async fn compare_and_set(
        &self,
        key: &str,
        expected: Option<&[u8]>,
        new: Option<Expiring<'_>>,
    ) -> Result<bool, StoreError> {
        let mut contents = lock(&self.0);
        if contents.live(key) != expected {
            return Ok(false);
        }
        match new {
            Some((value, lifetime)) => contents.entries.insert(key.into(), (value.into(), Instant::now() + lifetime)),
            None => contents.entries.remove(key),
        };
        Ok(true)
    }

    async fn delete(&self, key: &str) -> Result<(), StoreError> {
        let mut contents = lock(&self.0);
        contents.entries.remove(key);
        contents.deleted.push_back((key.into(), Instant::now()));
        Ok(())
    }

    async fn recently_deleted(&self) -> Result<Vec<String>, StoreError> {
        let deleted = &mut lock(&self.0).deleted;
        deleted.retain(|(_, at)| at.elapsed() < DELETIONS_KEPT);
        Ok(deleted.iter().map(|(key, _)| key.clone()).collect())
    }

    async fn page(&self, prefix: &str, from: Option<String>) -> Result<Page, StoreError> {
        let contents = lock(&self.0);
        let following =
            contents.entries.range::<str, _>((Bound::Excluded(from.as_deref().unwrap_or(prefix)), Bound::Unbounded));
        let keys = following.map(|(key, _)| key).take_while(|key| key.starts_with(prefix));
        let entries: Vec<_> =
            keys.filter_map(|key| Some((key.clone(), contents.live(key)?.into()))).take(PAGE).collect();
        Ok(Page { next: entries.get(PAGE - 1).map(|(key, _)| key.clone()), entries })
    }

    async fn sweep(&self) -> Result<(), StoreError> {
        let now = Instant::now();
        lock(&self.0).entries.retain(|_, (_, expiry)| *expiry > now);
        Ok(())
    }
}
