//! Remembers refreshes that failed or did not help, so that they are not repeated without pause.
//! All times here are by the monotonic clock.

use std::{
    collections::HashMap,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use dashmap::DashMap;

use super::ServiceId;
use crate::{
    clock::{self, MINUTE, Millis, SECOND},
    session::Key,
};

/// How long a service that rejected a fresh token causes no refresh for that credential.
const PAUSE: Millis = 20 * SECOND;
const MAX_INEFFECTIVE_PER_MINUTE: usize = 4;
/// A single failure is retried at once; after this many failures in a row, once a second.
const FREE_FAILURES: u32 = 5;
/// An early refresh can wait, as the token still works.
const EARLY_RETRY_AFTER: Millis = 10 * SECOND;
const WORKING_SERVICES: usize = 4096;

pub struct Health {
    by_credential: DashMap<Key, FailureHistory>,
    /// The end of the latest pause, which lets the hot path skip the map.
    any_paused_until: AtomicU64,
    /// Services that have taken a token, each in the slot of its hash. A collision only forgets one.
    working: Box<[AtomicU64]>,
}

#[derive(Default)]
struct FailureHistory {
    touched_at: Millis,
    failures: u32,
    failure: Option<(Millis, String)>,
    paused_until: HashMap<ServiceId, Millis>,
    /// The generation and the time of each refresh that did not help.
    ineffective: Vec<(u64, Millis)>,
    /// For each service, the latest generation that it accepted after rejecting an older one.
    accepted_generations: HashMap<ServiceId, u64>,
}

impl Default for Health {
    fn default() -> Self {
        let working = std::iter::repeat_with(AtomicU64::default).take(WORKING_SERVICES).collect();
        Self { by_credential: DashMap::new(), any_paused_until: 0.into(), working }
    }
}

impl Health {
    fn note(&self, key: Key, change: impl FnOnce(&mut FailureHistory, Millis)) {
        let mut history = self.by_credential.entry(key).or_default();
        let now = clock::monotonic();
        history.touched_at = now;
        change(&mut history, now);
    }

    fn slot(&self, service: ServiceId) -> &AtomicU64 {
        &self.working[service.0 as usize % WORKING_SERVICES]
    }

    pub fn portal_failed(&self, key: Key, cause: &str) {
        self.note(key, |history, now| {
            history.failures += 1;
            history.failure = Some((now, cause.into()));
        });
    }

    pub fn portal_answered(&self, key: Key) {
        if let Some(mut history) = self.by_credential.get_mut(&key) {
            history.failures = 0;
            history.failure = None;
        }
    }

    /// The last failure's cause, if the portal should not be asked just now.
    pub fn backoff_cause(&self, key: Key) -> Option<String> {
        let history = self.by_credential.get(&key)?;
        let (failed_at, cause) = history.failure.as_ref()?;
        (history.failures >= FREE_FAILURES && clock::monotonic() < failed_at + SECOND).then(|| cause.clone())
    }

    /// Why the last call failed, if that was within about a minute.
    pub fn last_failure(&self, key: Key) -> Option<String> {
        self.by_credential.get(&key)?.failure.as_ref().map(|(_, cause)| cause.clone())
    }

    pub fn may_refresh_early(&self, key: Key) -> bool {
        let failed_at = self.by_credential.get(&key).and_then(|history| history.failure.as_ref().map(|(at, _)| *at));
        failed_at.is_none_or(|failed_at| clock::monotonic() >= failed_at + EARLY_RETRY_AFTER)
    }

    /// With the minute's allowance spent, only a service known to work can cause a refresh.
    pub fn may_refresh(&self, key: Key, service: ServiceId) -> bool {
        let now = clock::monotonic();
        self.by_credential.get(&key).is_none_or(|history| {
            let spent = history.ineffective.iter().filter(|(_, at)| now < at + MINUTE).count();
            let is_paused = history.paused_until.get(&service).is_some_and(|until| now < *until);
            !is_paused && (spent < MAX_INEFFECTIVE_PER_MINUTE || self.slot(service).load(Relaxed) == service.0)
        })
    }

    pub fn ineffective(&self, key: Key, service: ServiceId, generation: u64) {
        let _ = self.slot(service).compare_exchange(service.0, 0, Relaxed, Relaxed);
        self.note(key, |history, now| {
            history.paused_until.retain(|_, until| now < *until);
            history.paused_until.insert(service, now + PAUSE);
            history.ineffective.retain(|(known, at)| *known != generation && now < at + MINUTE);
            history.ineffective.push((generation, now));
            self.any_paused_until.fetch_max(now + PAUSE, Relaxed);
        });
    }

    pub fn accepted(&self, key: Key, service: ServiceId) {
        if self.slot(service).load(Relaxed) != service.0 {
            self.slot(service).store(service.0, Relaxed);
        }
        if let until @ 1.. = self.any_paused_until.load(Relaxed)
            && clock::monotonic() < until
            && let Some(mut history) = self.by_credential.get_mut(&key)
        {
            history.paused_until.remove(&service);
        }
    }

    pub fn accepted_after_refresh(&self, key: Key, service: ServiceId, generation: u64) {
        self.note(key, |history, _| {
            history.accepted_generations.retain(|_, known| *known + MINUTE > generation);
            history.accepted_generations.insert(service, generation);
        });
    }

    /// Whether that token once worked at that service, so that its rejection is a new expiry.
    pub fn was_accepted_after_refresh(&self, key: Key, service: ServiceId, generation: u64) -> bool {
        self.by_credential
            .get(&key)
            .is_some_and(|history| history.accepted_generations.get(&service).is_some_and(|known| *known >= generation))
    }

    pub fn sweep(&self) {
        let now = clock::monotonic();
        self.by_credential.retain(|_, history| now < history.touched_at + MINUTE);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::session::SessionId;

    #[test]
    fn a_wall_clock_that_jumps_neither_ends_nor_prolongs_a_pause() {
        let (health, key, service) = (Health::default(), SessionId::generate(false).key(), ServiceId::of("parks"));
        clock::SET_BACK.set(60 * MINUTE);
        health.ineffective(key, service, 1);
        clock::SET_BACK.set(0);
        assert!(!health.may_refresh(key, service));

        (0..FREE_FAILURES).for_each(|_| health.portal_failed(key, "down"));
        clock::SET_BACK.set(60 * MINUTE);
        let deadline = clock::monotonic() + MINUTE;
        while health.backoff_cause(key).is_some() {
            assert!(clock::monotonic() < deadline);
            std::thread::sleep(std::time::Duration::from_millis(20));
        }
    }
}
