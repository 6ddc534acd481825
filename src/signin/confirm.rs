//! Asks the portal now and then whether a person is still who they were at sign-in.

use std::sync::Arc;

use super::Authenticator;
use crate::{
    arcgis::portal::{CallError, Person},
    clock::{self, Millis, SECOND},
    config::SignInSettings,
    http::{Kind, Problem},
    policy::access,
    refresh::TokenKey,
    session::Entry,
};

const RETRY_AFTER: Millis = 30 * SECOND;

fn unconfirmed(cause: String) -> Problem {
    Problem::new(
        Kind::PortalUnavailable,
        "The portal cannot confirm your account just now. You are still signed in; try again shortly.",
    )
    .detail(cause)
}

impl Authenticator {
    /// Works in the background, until the grace time is over too: then the request waits.
    pub(super) async fn confirm(self: &Arc<Self>, entry: &Arc<Entry>, confirmed_at: Millis) -> Result<(), Problem> {
        let SignInSettings { confirm_every, confirm_grace, .. } = self.config().signin;
        let is_overdue = clock::now() >= confirmed_at + clock::millis(confirm_every + confirm_grace);
        if !is_overdue && self.confirm_after.get(&entry.key).is_some_and(|after| clock::monotonic() < *after) {
            return Ok(());
        }
        let flight = self.confirmations.join(entry.key, || self.clone().ask_portal(entry.clone(), confirmed_at));
        if is_overdue {
            flight.outcome().await.unwrap_or_else(|| Err(unconfirmed("The check stopped unexpectedly.".into())))
        } else {
            Ok(())
        }
    }

    async fn ask_portal(self: Arc<Self>, entry: Arc<Entry>, stale: Millis) -> Result<(), Problem> {
        self.sessions.sync_if_possible(&entry).await;
        if entry.record().sign_in.as_ref().is_some_and(|sign_in| sign_in.confirmed_at > stale) {
            return Ok(());
        }
        let admitted = self
            .person_now(&entry)
            .await
            .and_then(|person| access::admit(self.config().signin.allow.as_ref(), &person).map(|()| person));
        match &admitted {
            Ok(person) => {
                entry.update(|record| {
                    if let Some(sign_in) = &mut record.sign_in {
                        sign_in.person = person.clone();
                        sign_in.confirmed_at = clock::now();
                    }
                });
                self.sessions.sync_if_possible(&entry).await;
            }
            Err(problem) if matches!(problem.kind, Kind::SignedOut | Kind::NotAdmitted) => {
                let user = entry.record().sign_in.as_ref().map(|sign_in| sign_in.person.username.clone());
                tracing::info!(
                    user = user.as_deref(),
                    "a session ended: the account is disabled, or no longer in signin.allow"
                );
                self.sessions.abandon(entry.key).await;
            }
            Err(_) => {
                let pause = RETRY_AFTER.min(clock::millis(self.config().signin.confirm_every));
                self.confirm_after.insert(entry.key, clock::monotonic() + pause);
            }
        }
        admitted.map(drop)
    }

    async fn person_now(&self, entry: &Arc<Entry>) -> Result<Person, Problem> {
        let token_key = TokenKey { entry: entry.clone(), source: self.source.clone(), server: None };
        let current = self.coordinator.current(&token_key, clock::now()).await?;
        let mut answer = self.oauth.person(&current.token).await;
        if answer.as_ref().is_err_and(CallError::rejects_token) {
            answer = self.oauth.person(&self.coordinator.replace(&token_key, current.generation).await?.token).await;
        }
        answer.map_err(|error| match error {
            CallError::Refused { code: 403, .. } => Problem::signed_out(),
            error if error.mentions("disabled") => Problem::signed_out(),
            error => {
                tracing::warn!(%error, "cannot confirm an account");
                unconfirmed(error.to_string())
            }
        })
    }

    pub fn evict_old_failures(&self) {
        let now = clock::monotonic();
        self.confirm_after.retain(|_, after| now < *after);
    }
}
