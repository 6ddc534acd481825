//! Keeps a session that is in use alive, by exchanging its refresh token in the last third of that token's life.
//!
//! The old token dies with the exchange. So an exchange runs in the flight of a refresh, waits long for its reply,
//! and begins only while the store can take the new token. An exchange that fails ends nothing: the access
//! token goes on, and the next refresh shows whether the refresh token still lives.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use dashmap::DashMap;

use super::{source::ends_grant, token_key::TokenKey};
use crate::{
    arcgis::portal::{CallError, Grant},
    clock::{self, MINUTE, Millis, SECOND},
    session::{Entry, Key, Sessions, record::SignIn},
    telemetry::Metrics,
};

/// The portal may have been upgraded by then.
const PAUSE_WITHOUT_GRANT: Millis = 24 * 60 * MINUTE;
/// After a failure, so many further tries fit into the time that is left.
const TRIES: Millis = 10;

pub struct Exchanger {
    sessions: Arc<Sessions>,
    metrics: Arc<Metrics>,
    /// Both by the monotonic clock.
    all_paused_until: AtomicU64,
    paused_until: DashMap<Key, Millis>,
}

impl Exchanger {
    pub fn new(sessions: Arc<Sessions>, metrics: Arc<Metrics>) -> Self {
        Self { sessions, metrics, all_paused_until: 0.into(), paused_until: DashMap::new() }
    }

    /// From when on a use extends the session. None if `max_age` ends it first.
    pub fn due_at(&self, sign_in: &SignIn) -> Option<Millis> {
        let can_gain = sign_in.refresh_token.is_some() && sign_in.would_gain_from(self.sessions.latest_end_of(sign_in));
        can_gain.then(|| sign_in.expires_at - sign_in.refresh_lifetime() / 3)
    }

    /// True until the portal has shown otherwise.
    pub fn portal_has_grant(&self) -> bool {
        clock::monotonic() >= self.all_paused_until.load(Relaxed)
    }

    pub fn is_due(&self, entry: &Entry, now: Millis) -> bool {
        let availability = &self.sessions.availability;
        entry.record().sign_in.as_ref().and_then(|sign_in| self.due_at(sign_in)).is_some_and(|due_at| now >= due_at)
            && self.portal_has_grant()
            && self.paused_until.get(&entry.key).is_none_or(|until| clock::monotonic() >= *until)
            && availability.is_settled()
            && availability.fault().is_none()
    }

    /// None if no exchange is due, or if it fails.
    pub async fn exchange_if_due(&self, TokenKey { entry, source, .. }: &TokenKey) -> Option<Grant> {
        let now = clock::now();
        let sign_in = entry.record().sign_in.clone().filter(|_| self.is_due(entry, now))?;
        let answer = source.exchange_refresh_token(sign_in.refresh_token.as_ref()?).await;
        let (user, left) = (&*sign_in.person.username, sign_in.expires_at.saturating_sub(now));
        let pause = |span| self.paused_until.insert(entry.key, clock::monotonic() + span);
        match answer {
            Ok(mut grant) => {
                self.metrics.count_refresh("swap", "ok");
                let lifetime = *grant.refresh_lifetime.get_or_insert(sign_in.refresh_lifetime());
                if grant.refresh_token.is_none() || !sign_in.would_gain_from(now + lifetime) {
                    self.pause_all("it gave no refresh token with a longer life");
                }
                return Some(grant);
            }
            Err(CallError::Unavailable(cause)) => {
                self.metrics.count_refresh("swap", "unavailable");
                tracing::warn!(user, cause, "cannot swap a refresh token just now");
                pause((left / TRIES).clamp(SECOND, 10 * MINUTE));
            }
            Err(refusal) => {
                self.metrics.count_refresh("swap", "refused");
                if ends_grant(&refusal) {
                    tracing::warn!(user, %refusal, "cannot swap a refresh token; its session ends with the access token");
                    pause(left);
                } else {
                    self.pause_all(&refusal.to_string());
                }
            }
        }
        None
    }

    fn pause_all(&self, cause: &str) {
        self.all_paused_until.store(clock::monotonic() + PAUSE_WITHOUT_GRANT, Relaxed);
        tracing::warn!(
            cause,
            "the portal does not swap refresh tokens, so sessions end with theirs; arcgate asks again in a day"
        );
    }

    pub fn sweep(&self) {
        let now = clock::monotonic();
        self.paused_until.retain(|_, until| now < *until);
    }
}
