//! The right to refresh one token. It spares the portal; safety rests on conditional writes.

use std::time::Duration;

use tokio::time::sleep;

use super::TokenKey;
use crate::{
    crypto::{hash_text, random_text},
    session::Sessions,
};

/// The other replicas wait this long for one that dies during a refresh.
pub const LEASE: Duration = Duration::from_secs(3);
const RENEW_EVERY: Duration = Duration::from_millis(750);

pub struct Lease<'a> {
    sessions: &'a Sessions,
    key: String,
    holder: String,
}

impl<'a> Lease<'a> {
    pub fn new(sessions: &'a Sessions, token_key: &TokenKey) -> Self {
        // Logins to one account run one at a time, so that the first refusal stops the rest.
        let account = token_key.source.account().filter(|_| token_key.server.is_none());
        let name = format!("{}\n{}", account.unwrap_or(token_key.entry.key), token_key.audience());
        let key = format!("lease:{}", hash_text(name.as_bytes()));
        Self { sessions, key, holder: random_text() }
    }

    /// With the store away each replica must look after itself, so that counts as success.
    async fn compare_and_set(&self, held_before: bool, held_after: bool) -> bool {
        let holder = self.holder.as_bytes();
        let write = || {
            self.sessions.store.compare_and_set(
                &self.key,
                held_before.then_some(holder),
                held_after.then_some((holder, LEASE)),
            )
        };
        self.sessions.availability.is_down() || write().await.unwrap_or(true)
    }

    pub async fn acquire(&self) -> bool {
        self.compare_and_set(false, true).await
    }

    pub async fn release(&self) {
        self.compare_and_set(true, false).await;
    }

    pub async fn renewed_during<T>(&self, work: impl Future<Output = T>) -> T {
        let renewing = async {
            loop {
                sleep(RENEW_EVERY).await;
                if !self.compare_and_set(true, true).await {
                    self.acquire().await;
                }
            }
        };
        tokio::select! {
            done = work => done,
            never = renewing => never,
        }
    }
}
