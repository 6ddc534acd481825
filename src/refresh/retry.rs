//! Which token a request tries after a rejection. Every case is here.
//!
//! A request is sent at most three times, so each token must be worth a send. The rule is to take a
//! newer token if one is known, and otherwise to refresh. Four cases refine it.
//!
//! 1. A token that was issued while the request waited is *fresh*. If a fresh token is rejected, the
//!    server wants something else, and another refresh would not help. The request fails, and that
//!    service causes no refresh for a while.
//! 2. A fresh token that has already worked at that service has simply expired, and is refreshed.
//! 3. A failover of the store loses the latest tokens, and replicas then store them again one by one.
//!    Each looks newer than the one before, and any may be dead. So a token counts as fresh only by
//!    the time of its issue, and until the store has settled, the last try passes over every token
//!    from before the failover.
//! 4. An exchange of the refresh token ends all earlier tokens, so none of those counts as fresh.
//!
//! The call for a federated server's token tries the portal's token by the same steps.

use std::sync::Arc;

use super::{
    coordinator::Coordinator,
    service_id::ServiceId,
    token_key::{CurrentToken, TokenKey},
};
use crate::{
    arcgis::portal::{CallError, Grant},
    clock::{self, Millis},
    http::Problem,
    session::Key,
};

impl TokenKey {
    /// Whether the token that another replica stored during a wait is fresh.
    pub(super) fn was_issued_since(&self, wait_began_at: Millis) -> bool {
        self.entry.record().token(self.audience()).is_some_and(|new| new.issued_at >= wait_began_at)
    }

    /// Whether the latest exchange of the refresh token came after the issue of the token in the record.
    fn predates_exchange(&self) -> bool {
        let record = self.entry.record();
        let exchanged_at = record.sign_in.as_ref().and_then(|sign_in| sign_in.exchanged_at);
        record.token(self.audience()).is_some_and(|issued| Some(issued.issued_at) < exchanged_at)
    }
}

impl Coordinator {
    /// None if no token is worth a further send. `rejections` counts this one too.
    pub(super) async fn after_rejection(
        self: &Arc<Self>,
        token_key: &TokenKey,
        service: ServiceId,
        rejected: &CurrentToken,
        rejections: u8,
        may_send_again: bool,
    ) -> Result<Option<CurrentToken>, Problem> {
        let (key, generation) = (token_key.entry.key, rejected.generation);
        if rejected.is_fresh {
            self.wait_for_exchange(token_key).await;
        }
        let is_fresh = rejected.is_fresh && !token_key.predates_exchange();
        // A token that is newer than a fresh one is fresh too.
        let next = match token_key.newer_than(generation, is_fresh).filter(|_| may_send_again) {
            Some(newer) => newer,
            None if is_fresh && !self.health.was_accepted_after_refresh(key, service, generation) => {
                self.health.ineffective(key, service, generation);
                return Ok(None);
            }
            None if may_send_again && self.health.may_refresh(key, service) => {
                self.replace(token_key, generation).await?
            }
            None => return Ok(None),
        };
        self.worth_trying(token_key, next, rejections).await.map(Some)
    }

    pub(super) fn after_acceptance(&self, key: Key, service: ServiceId, accepted: &CurrentToken, rejections: u8) {
        self.health.accepted(key, service);
        if rejections > 0 {
            self.health.accepted_after_refresh(key, service, accepted.generation);
        }
    }

    async fn worth_trying(
        self: &Arc<Self>,
        token_key: &TokenKey,
        mut next: CurrentToken,
        rejections: u8,
    ) -> Result<CurrentToken, Problem> {
        // A generation is derived from the time of the token's issue, so it can stand for that time.
        while rejections > 1 && !next.is_fresh && self.sessions.availability.may_be_lost_in_failover(next.generation) {
            next = self.replace(token_key, next.generation).await?;
        }
        Ok(next)
    }

    /// Returns the portal's last answer, and the token that it was shown.
    pub(super) async fn server_token_with_retries(
        self: &Arc<Self>,
        parent: &TokenKey,
        server: &str,
    ) -> Result<(Result<Grant, CallError>, CurrentToken), Problem> {
        let (mut current, mut rejections) = (self.current(parent, clock::now()).await?, 0);
        loop {
            let answer = parent.source.server_token(&current.token, server).await;
            rejections += 1;
            if rejections > 2 || current.is_fresh || !answer.as_ref().is_err_and(CallError::rejects_token) {
                return Ok((answer, current));
            }
            current = self.worth_trying(parent, self.replace(parent, current.generation).await?, rejections).await?;
        }
    }
}
