//! Finds stored sessions: everyone's by a scan, and one person's by the index.

use std::{
    collections::HashMap,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use super::{
    Key, Owner, Sessions,
    record::{Record, SignIn},
};
use crate::{
    clock::{self, MINUTE, Millis},
    flights::FlightHandle,
    store::StoreError,
};

/// Scans for sessions that the index lacks take at most one part in so many of the time.
const SCAN_SHARE: Millis = 100;
/// Enough for a small store. A large one shows such sessions on a later visit.
const MAX_WAIT_FOR_SCAN: Duration = Duration::from_millis(100);
/// Replicas' clocks differ, and a sign-in is stored a while after it is dated.
const SCAN_OVERLAP: Millis = 5 * MINUTE;

/// A session or a personal key, with the time of its last use.
pub type Listed = (Key, SignIn, Millis);

pub struct Listing {
    /// Oldest first.
    pub live: Vec<Listed>,
    /// How many records open with none of our keys.
    pub unreadable: usize,
}

fn oldest_first(mut live: Vec<Listed>) -> Vec<Listed> {
    live.sort_by_key(|(_, sign_in, _)| sign_in.created_at);
    live
}

impl Sessions {
    fn listed(&self, key: Key, record: Record) -> Option<Listed> {
        let used_at = self.cache.get(&key).map_or(0, |entry| entry.used_at.load(Relaxed)).max(record.last_used);
        let sign_in = record.sign_in.filter(|sign_in| clock::now() < self.end_if_unused(sign_in, used_at))?;
        Some((key, sign_in, used_at))
    }

    /// Visits every live session, some perhaps twice. Returns how many records open with none of our keys.
    pub async fn scan(&self, mut visit: impl FnMut(Listed)) -> Result<usize, StoreError> {
        let _one_at_a_time = self.index.listing.lock().await;
        let (mut unreadable, mut from) = (0, None);
        loop {
            let page = self.store.page(Owner::Person.prefix(), from).await?;
            let open = |(name, sealed): &(String, Vec<u8>)| {
                self.listed(Key::parse(name)?, self.sealer.open(name, sealed).inspect_err(|_| unreadable += 1).ok()?)
            };
            page.entries.iter().filter_map(open).for_each(&mut visit);
            from = page.next;
            if from.is_none() {
                return Ok(unreadable);
            }
            tokio::task::yield_now().await;
        }
    }

    /// Opens every record, and so misses none.
    pub async fn list(&self, username: Option<&str>) -> Result<Listing, StoreError> {
        let mut found = HashMap::new();
        let collect = |listed: Listed| {
            if username.is_none_or(|name| listed.1.person.username.eq_ignore_ascii_case(name)) {
                found.insert(listed.0, listed);
            }
        };
        let unreadable = self.scan(collect).await?;
        Ok(Listing { live: oldest_first(found.into_values().collect()), unreadable })
    }

    /// One person's sessions, at a cost that follows their number. `current` is one of them.
    pub async fn list_own(self: &Arc<Self>, username: &str, current: Key) -> Result<Vec<Listed>, StoreError> {
        let scan = self.update_index_if_due();
        if self.index.scanned_at().await?.is_none() {
            return Ok(self.list(Some(username)).await?.live);
        }
        if let Some(scan) = scan {
            let _ = tokio::time::timeout(MAX_WAIT_FOR_SCAN, scan.outcome()).await;
        }
        let (mut live, mut ended) = (Vec::new(), Vec::new());
        for key in self.index.keys_of(username).await?.into_iter().filter(|key| *key != current).chain([current]) {
            match self.store.get(&key.to_string()).await? {
                Some(sealed) => live.extend(self.unseal(key, &sealed)?.and_then(|record| self.listed(key, record))),
                None => ended.push(key),
            }
        }
        if !ended.is_empty() && self.availability.is_settled() {
            // This only tidies the index, so a store that cannot be written is no reason to fail.
            let _ = self.index.remove(username, &ended).await;
        }
        live.retain(|(_, sign_in, _)| sign_in.person.username.eq_ignore_ascii_case(username));
        Ok(oldest_first(live))
    }

    /// Indexes a store that has no index yet, in the background.
    pub async fn start_index(self: &Arc<Self>) {
        if let Ok(None) = self.index.scanned_at().await {
            self.update_index_if_due();
        }
    }

    fn update_index_if_due(self: &Arc<Self>) -> Option<FlightHandle<()>> {
        let (sessions, began) = (self.clone(), clock::monotonic());
        let update = async move {
            // The store logs its own failures.
            if sessions.update_index().await.is_ok() {
                sessions.index.next_scan_at.store(began + SCAN_SHARE * (clock::monotonic() - began), Relaxed);
            }
        };
        (began >= self.index.next_scan_at.load(Relaxed)).then(|| self.index.scans.join((), || update))
    }

    /// Personal keys go first, as they are few and matter most.
    async fn update_index(&self) -> Result<(), StoreError> {
        let (began_at, since) = (clock::now(), self.index.scanned_at().await?.unwrap_or(0));
        let (mut keys, mut browsers) = (Vec::new(), Vec::new());
        let collect = |(key, sign_in, _): Listed| {
            if sign_in.created_at + SCAN_OVERLAP >= since {
                let list = if sign_in.key_name.is_some() { &mut keys } else { &mut browsers };
                list.push((sign_in.person.username, key));
            }
        };
        self.scan(collect).await?;
        for (found, is_personal_key, scanned_at) in [(keys, true, since), (browsers, false, began_at)] {
            for (username, key) in found {
                self.index.add(&username, key, is_personal_key).await?;
            }
            self.index.note_scan(scanned_at).await?;
        }
        Ok(())
    }

    /// Whether the store has sessions and none of the first few opens, as after the loss of a key.
    pub async fn has_only_unreadable(&self) -> bool {
        let records = self.store.page(Owner::Person.prefix(), None).await.unwrap_or_default().entries;
        !records.is_empty() && records.iter().all(|(name, sealed)| self.sealer.open::<Record>(name, sealed).is_err())
    }
}
