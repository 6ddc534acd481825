//! Brings an entry and its stored record to agree, by conditional writes.

use std::{sync::atomic::Ordering::Relaxed, time::Duration};

use scopeguard::ScopeGuard;

use super::{Entry, Key, Owner, Sessions, record::Record, watch::Written};
use crate::{
    clock::{self, Millis, SECOND},
    store::{DELETIONS_KEPT, StoreError},
};

/// Each lost conditional write means that another replica got on, so few are ever needed.
const MAX_WRITE_ATTEMPTS: usize = 8;

impl Sessions {
    pub(super) async fn write(&self, key: Key, expected: Option<&[u8]>, record: &Record) -> Result<bool, StoreError> {
        let lifetime = Duration::from_millis(self.expiry(record, 0).saturating_sub(clock::now()));
        let (name, epoch) = (key.to_string(), self.store.epoch());
        let is_written =
            self.store.compare_and_set(&name, expected, Some((&self.sealer.seal(&name, record), lifetime))).await?;
        if is_written {
            self.written.entry(key).or_insert_with(|| Written::record(epoch)).again();
        }
        Ok(is_written)
    }

    /// Merges the entry and its stored record, both ways. A deleted session is never written back.
    pub async fn sync(&self, entry: &Entry) -> Result<(), StoreError> {
        let mut unreadable_since = entry.syncing.lock().await;
        self.unsaved.remove(&entry.key);
        // The sync may fail, or be dropped with the request that began it.
        let unfinished = scopeguard::guard(entry.key, |key| _ = self.unsaved.insert(key));
        self.merge_with_store(entry, &mut unreadable_since).await?;
        ScopeGuard::into_inner(unfinished);
        Ok(())
    }

    /// Like [`Self::sync`], but does not wait for a store that is known to be away.
    pub async fn sync_if_possible(&self, entry: &Entry) {
        if self.availability.is_down() {
            self.unsaved.insert(entry.key);
        } else {
            // After a failure the entry stays in `unsaved`, so it is synced again later.
            let _ = self.sync(entry).await;
        }
    }

    async fn merge_with_store(&self, entry: &Entry, unreadable_since: &mut Option<Millis>) -> Result<(), StoreError> {
        for _ in 0..MAX_WRITE_ATTEMPTS {
            let began = clock::now();
            let sealed = self.store.get(&entry.key.to_string()).await?;
            let stored = sealed.as_deref().map(|sealed| self.unseal(entry.key, sealed)).transpose()?.flatten();
            let stored = match (stored, entry.key.owner) {
                (Some(stored), _) => stored,
                (None, Owner::SharedCredential) => Record::default(),
                // A new sealing key reaches the replicas one by one, so an unreadable record gets some time.
                // After that, its key is taken to be retired.
                (None, Owner::Person) if sealed.is_some() => {
                    if began < *unreadable_since.get_or_insert(began) + self.sync_every() {
                        return Err(StoreError::Unavailable("a record is under an unknown key".into()));
                    }
                    self.drop_ended(entry);
                    return Ok(());
                }
                (None, Owner::Person) => return self.restore_or_drop(entry).await,
            };
            *unreadable_since = None;
            let mut merged = stored.clone();
            merged.merge(&entry.record());
            // Noting every use would turn each read into a write.
            let used_at = entry.used_at.load(Relaxed);
            if used_at >= merged.last_used + self.sync_every() {
                merged.last_used = used_at;
            }
            entry.update(|record| record.merge(&merged));
            let is_current =
                merged == stored && sealed.as_deref().is_none_or(|sealed| self.sealer.used_first_key(sealed));
            if is_current || self.write(entry.key, sealed.as_deref(), &merged).await? {
                entry.synced_at.store(began, Relaxed);
                return Ok(());
            }
        }
        Err(StoreError::Unavailable("a record keeps changing".into()))
    }

    /// A sign-in that a failover lost is stored again by the replica that made it, but only while it
    /// is so young that the store would still list its deletion.
    async fn restore_or_drop(&self, entry: &Entry) -> Result<(), StoreError> {
        let record = Record::clone(&entry.record());
        let created_at = record.sign_in.as_ref().map_or(0, |sign_in| sign_in.created_at);
        let may_be_lost = entry.created_in.is_some_and(|epoch| epoch != self.store.epoch())
            && clock::now() + 3 * SECOND < created_at + clock::millis(DELETIONS_KEPT);
        if may_be_lost && !entry.is_ended() && !self.is_listed_as_deleted(entry.key).await? {
            self.write(entry.key, None, &record).await?;
            // Another replica may have deleted the session between the check and the write.
            return if self.is_listed_as_deleted(entry.key).await? { self.end(entry.key).await } else { Ok(()) };
        }
        self.confirm_absence(entry.key).await?;
        self.drop_ended(entry);
        Ok(())
    }

    fn drop_ended(&self, entry: &Entry) {
        entry.ended.store(true, Relaxed);
        self.forget(entry.key);
    }
}
