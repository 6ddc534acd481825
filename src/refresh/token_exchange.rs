//! Keeps a session that is in use alive, by exchanging its refresh token in the last third of that token's life.
//!
//! The portal ends the old refresh token and all of its access tokens when it acts on an exchange. So an exchange
//! runs in the flight of a refresh, waits long for its reply, and begins only after the store has taken a notice
//! of it. That notice tells the other replicas that a dead refresh token may have a successor.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use dashmap::DashMap;

use super::{source::refuses_grant_type, token_key::TokenKey};
use crate::{
    arcgis::{
        Token,
        portal::{CallError, Grant},
    },
    clock::{self, MINUTE, Millis, SECOND},
    crypto::{hash_text, random_text},
    session::{Entry, Key, Sessions, record::SignIn},
    store::StoreError,
    telemetry::Metrics,
};

/// A portal that lacks the grant is asked again after a day, because it may have been upgraded by then.
const PAUSE_WITHOUT_GRANT: Millis = 24 * 60 * MINUTE;
/// After a failure, arcgate pauses for the token's remaining life divided by this number.
const TRIES: Millis = 10;
/// How long a new refresh token may take from the portal to the store before it counts as lost.
/// A replica goes on without the store for as long.
const MAX_TIME_TO_STORE: Duration = Duration::from_mins(10);
const LOOK_FOR_SIGN_OUT_EVERY: Duration = Duration::from_secs(1);
/// By default ArcGIS lets a print wait for one minute and run for ten.
pub const LOAN: Millis = 15 * MINUTE;

pub struct Exchanger {
    sessions: Arc<Sessions>,
    metrics: Arc<Metrics>,
    /// Both pauses end by the monotonic clock.
    all_paused_until: AtomicU64,
    paused_until: DashMap<Key, Millis>,
}

fn notice_key(refresh_token: &Token) -> String {
    format!("exchange:{}", hash_text(refresh_token.expose_bytes()))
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

    /// Whether some replica may be exchanging this session's refresh token now, or begin to within a loan's time.
    pub fn is_near(&self, entry: &Entry) -> bool {
        let due_at = entry.record().sign_in.as_ref().and_then(|sign_in| self.due_at(sign_in));
        due_at.is_some_and(|due_at| clock::now() + LOAN >= due_at)
    }

    pub fn is_due(&self, entry: &Entry, now: Millis) -> bool {
        let (record, availability) = (entry.record(), &self.sessions.availability);
        let Some(sign_in) = &record.sign_in else { return false };
        // Loans count no longer near the end, or someone who prints without a pause would be signed out.
        let waits_for_print = now < record.lent_until && now + sign_in.refresh_lifetime() / 12 < sign_in.expires_at;
        self.due_at(sign_in).is_some_and(|due_at| entry.used_at() >= due_at)
            && !waits_for_print
            && self.portal_has_grant()
            && self.paused_until.get(&entry.key).is_none_or(|until| clock::monotonic() >= *until)
            && availability.is_settled()
            && availability.fault().is_none()
    }

    /// None if no exchange is due, or if it fails. The grant's lifetimes count from its arrival.
    pub async fn exchange_if_due(&self, TokenKey { entry, source, .. }: &TokenKey) -> Option<Grant> {
        let now = clock::now();
        let sign_in = entry.record().sign_in.clone().filter(|_| self.is_due(entry, now))?;
        let refresh_token = sign_in.refresh_token.as_ref()?;
        let (store, notice, writer) = (&self.sessions.store, notice_key(refresh_token), random_text());
        // Another replica's notice stays, and is no reason to wait, as that replica may have died before its call.
        store.compare_and_set(&notice, None, Some((writer.as_bytes(), MAX_TIME_TO_STORE))).await.ok()?;
        let error = match source.exchange_refresh_token(refresh_token).await {
            Ok(grant) if grant.refresh_token.is_some() => {
                self.metrics.count_refresh("swap", "ok");
                let delay = clock::now().saturating_sub(now);
                let refresh_lifetime = grant.refresh_lifetime.unwrap_or(sign_in.refresh_lifetime());
                return Some(Grant {
                    lifetime: grant.lifetime.saturating_sub(delay),
                    refresh_lifetime: Some(refresh_lifetime.saturating_sub(delay)),
                    ..grant
                });
            }
            Ok(_) => CallError::Unavailable("The portal gave no new refresh token.".into()),
            Err(error) => error,
        };
        // This call brings no successor. If the store fails, the notice expires by itself.
        let _ = store.compare_and_set(&notice, Some(writer.as_bytes()), None).await;
        self.pause_after(&error, entry.key, &sign_in);
        None
    }

    fn pause_after(&self, error: &CallError, key: Key, sign_in: &SignIn) {
        let (user, cause) = (&*sign_in.person.username, error.to_string());
        let outcome = if matches!(error, CallError::Refused { .. }) { "refused" } else { "unavailable" };
        self.metrics.count_refresh("swap", outcome);
        if refuses_grant_type(error) {
            self.all_paused_until.store(clock::monotonic() + PAUSE_WITHOUT_GRANT, Relaxed);
            tracing::warn!(
                cause,
                "the portal does not swap refresh tokens, so sessions end with theirs; arcgate asks again in a day"
            );
        } else {
            let left = sign_in.expires_at.saturating_sub(clock::now());
            self.paused_until.insert(key, clock::monotonic() + (left / TRIES).clamp(SECOND, 10 * MINUTE));
            tracing::warn!(user, cause, "cannot swap a refresh token just now");
        }
    }

    /// Whether some replica has sent this token to be exchanged, and has not seen that fail.
    pub async fn may_have_successor(&self, refresh_token: &Token) -> Result<bool, StoreError> {
        Ok(self.sessions.store.get(&notice_key(refresh_token)).await?.is_some())
    }

    /// A sign-out revokes the refresh token that it finds in the store, and so can miss a new one.
    /// The replica that obtained the new one therefore revokes it, if the session ends soon afterwards.
    pub fn revoke_if_signed_out(&self, TokenKey { entry, source, .. }: TokenKey, refresh_token: Token) {
        let sessions = self.sessions.clone();
        let watch = async move {
            loop {
                // An entry also ends where only this replica cannot open the record, so the store has the last word.
                if entry.is_ended() && matches!(sessions.store.get(&entry.key.to_string()).await, Ok(None)) {
                    sessions.tasks.spawn(async move { source.revoke(&refresh_token).await });
                    return;
                }
                tokio::time::sleep(LOOK_FOR_SIGN_OUT_EVERY).await;
            }
        };
        // The watch is not tracked, because a sign-out that may never come is no reason to delay an exit.
        tokio::spawn(tokio::time::timeout(MAX_TIME_TO_STORE, watch));
    }

    pub fn sweep(&self) {
        let now = clock::monotonic();
        self.paused_until.retain(|_, until| now < *until);
    }
}
