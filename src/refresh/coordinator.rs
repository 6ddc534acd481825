//! One flight for each dead token, within this process and across replicas.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use futures_util::future::BoxFuture;
use tokio::time::{Instant, sleep, timeout};

use super::{
    failure_history::Health,
    lease::{LEASE, Lease},
    source::{MintError, Source},
    token_exchange::{Exchanger, LOAN},
    token_key::{CurrentToken, TokenKey},
};
use crate::{
    arcgis::portal::{CallError, Grant},
    clock::{self, MINUTE, Millis},
    flights::{FlightHandle, Flights},
    http::{Kind, Problem},
    session::{
        Entry, Key, Owner, Sessions,
        record::{ISSUER, Issued, Record, Refusal},
    },
    store::StoreError,
    system::lock,
    telemetry::Metrics,
};

const LOOK_AGAIN_AFTER: Duration = Duration::from_millis(40);
/// A request that already has a token waits no longer than this for an exchange that would end it.
const MAX_WAIT_FOR_EXCHANGE: Duration = Duration::from_secs(10);
/// A token is refreshed in the background in its last fifth, or its last five minutes.
const MAX_HEAD_START: Millis = 5 * MINUTE;

/// A record, a server, and the generation that is being replaced.
type FlightKey = (Key, Option<Arc<str>>, u64);
type Outcome = Result<CurrentToken, Problem>;

#[derive(Clone, Copy, PartialEq)]
enum Need {
    NewToken,
    /// The flight has no outcome if the exchange does not happen.
    ExchangeOnly,
}

/// Which call brought a grant.
#[derive(Clone, Copy, PartialEq)]
enum Call {
    Refresh,
    Exchange,
}

pub struct Coordinator {
    pub(super) sessions: Arc<Sessions>,
    metrics: Arc<Metrics>,
    flights: Flights<FlightKey, Option<Outcome>>,
    pub exchanger: Exchanger,
    pub(super) health: Health,
    /// The longest wait for another replica's flight.
    max_wait: Duration,
    pub portal_calls: Mutex<PortalCalls>,
}

/// How the latest refreshes of people's tokens went.
#[derive(Clone, Default)]
pub struct PortalCalls {
    pub succeeded_at: Option<Millis>,
    /// When and why the last call failed, unless one has succeeded since.
    pub failure: Option<(Millis, String)>,
}

fn portal_unavailable(cause: impl Into<String>) -> Problem {
    Problem::new(Kind::PortalUnavailable, "The portal gave no new token. You are still signed in; try again shortly.")
        .detail(cause)
}

impl Coordinator {
    pub fn new(sessions: Arc<Sessions>, metrics: Arc<Metrics>, token_timeout: Duration) -> Arc<Self> {
        let flights = Flights::new(sessions.tasks.clone());
        let exchanger = Exchanger::new(sessions.clone(), metrics.clone());
        Arc::new(Self {
            sessions,
            metrics,
            flights,
            exchanger,
            health: Health::default(),
            max_wait: 2 * token_timeout + LEASE,
            portal_calls: Mutex::default(),
        })
    }

    /// Why the token service has just failed to answer for this record.
    pub fn outage(&self, entry: &Entry) -> Option<String> {
        self.health.last_failure(entry.key)
    }

    /// A token that is not known to have expired.
    pub async fn current(self: &Arc<Self>, token_key: &TokenKey, now: Millis) -> Outcome {
        let stale = match token_key.entry.record().token(token_key.audience()) {
            Some(issued) if now < issued.expires_at => {
                let head_start = MAX_HEAD_START.min(issued.expires_at.saturating_sub(issued.issued_at) / 5);
                if now + head_start >= issued.expires_at && self.health.may_refresh_early(token_key.entry.key) {
                    self.flight(token_key, issued.generation, Need::NewToken);
                }
                return Ok(CurrentToken {
                    token: issued.token.clone(),
                    generation: issued.generation,
                    is_fresh: false,
                });
            }
            issued => issued.map_or(0, |issued| issued.generation),
        };
        self.replace(token_key, stale).await
    }

    /// A token of a later generation than `stale`.
    pub fn replace(self: &Arc<Self>, token_key: &TokenKey, stale: u64) -> BoxFuture<'static, Outcome> {
        let (this, token_key) = (self.clone(), token_key.clone());
        Box::pin(async move {
            // The exchange of a refresh token may wait long for the portal, so a request's wait for it is limited.
            let may_exchange = token_key.server.is_none() && this.exchanger.is_due(&token_key.entry, clock::now());
            let max_wait = if may_exchange { this.max_wait } else { Duration::MAX };
            loop {
                match timeout(max_wait, this.flight(&token_key, stale, Need::NewToken).outcome()).await {
                    Ok(Some(Some(outcome))) => return outcome,
                    // That flight was only for an exchange.
                    Ok(Some(None)) => {}
                    Ok(None) => return Err(portal_unavailable("The refresh stopped unexpectedly.")),
                    Err(_) => return Err(portal_unavailable("An earlier call for a token has not ended.")),
                }
            }
        })
    }

    /// Exchanges the session's refresh token in the background, if that is due.
    pub fn keep_alive(self: &Arc<Self>, entry: &Arc<Entry>, source: &Arc<dyn Source>, now: Millis) {
        if self.exchanger.is_due(entry, now) {
            let token_key = TokenKey { entry: entry.clone(), source: source.clone(), server: None };
            self.flight(&token_key, entry.record().generation(ISSUER), Need::ExchangeOnly);
        }
    }

    /// Returns once no replica is exchanging the session's refresh token, and an exchange that is due has been made.
    pub(super) async fn wait_for_exchange(self: &Arc<Self>, token_key: &TokenKey) {
        let (entry, parent) = (&token_key.entry, TokenKey { server: None, ..token_key.clone() });
        let flights = async {
            while self.exchanger.is_near(entry) {
                let generation = entry.record().generation(ISSUER);
                // A flight that finds a newer token ends without having waited for the lease, so another follows.
                if !matches!(self.flight(&parent, generation, Need::ExchangeOnly).outcome().await, Some(Some(Ok(_)))) {
                    break;
                }
            }
        };
        let _ = timeout(MAX_WAIT_FOR_EXCHANGE, flights).await;
    }

    /// Keeps exchanges from ending the session's tokens while a print service needs them.
    pub async fn hold_off_exchanges(self: &Arc<Self>, token_key: &TokenKey) {
        // An exchange that is due goes first, because a print may be the only use that the session gets in time.
        self.wait_for_exchange(token_key).await;
        if self.exchanger.is_near(&token_key.entry) {
            let until = clock::now() + LOAN;
            token_key.entry.update(|record| record.lent_until = record.lent_until.max(until));
            self.sessions.sync_if_possible(&token_key.entry).await;
            // An exchange may have begun before the loan was stored.
            self.wait_for_exchange(token_key).await;
        }
    }

    fn flight(self: &Arc<Self>, token_key: &TokenKey, stale: u64, need: Need) -> FlightHandle<Option<Outcome>> {
        self.flights.join((token_key.entry.key, token_key.server.clone(), stale), || {
            self.clone().run_flight(token_key.clone(), stale, need)
        })
    }

    async fn run_flight(self: Arc<Self>, token_key: TokenKey, stale: u64, need: Need) -> Option<Outcome> {
        let settled = |is_fresh| match token_key.entry.is_ended() {
            true => Some(Err(Problem::signed_out())),
            false => token_key.newer_than(stale, is_fresh).map(Ok),
        };
        if let outcome @ Some(_) = settled(false) {
            return outcome;
        }
        let lease = Lease::new(&self.sessions, &token_key);
        let (began, began_at, mut waited) = (Instant::now(), clock::now(), false);
        loop {
            let is_ours = lease.acquire().await;
            // The sync follows the lease, because the lease's last holder stored a token just before letting go.
            self.sessions.sync_if_possible(&token_key.entry).await;
            let outcome = match settled(waited && stale > 0 && token_key.was_issued_since(began_at)) {
                outcome @ Some(_) => outcome,
                None if is_ours => lease.renewed_during(self.obtain_and_store(&token_key, stale, need)).await,
                None if began.elapsed() > self.max_wait => {
                    Some(Err(portal_unavailable("An earlier call for a token has not ended.")))
                }
                None => {
                    waited = true;
                    sleep(LOOK_AGAIN_AFTER).await;
                    continue;
                }
            };
            if is_ours {
                lease.release().await;
            }
            return outcome;
        }
    }

    async fn obtain_and_store(self: &Arc<Self>, token_key: &TokenKey, stale: u64, need: Need) -> Option<Outcome> {
        if token_key.server.is_none()
            && let Some(grant) = self.exchanger.exchange_if_due(token_key).await
        {
            // Dated by its arrival, the token counts as newer than all that the exchange has ended.
            return Some(self.store(token_key, stale, grant, clock::now(), Call::Exchange).await);
        }
        if need == Need::ExchangeOnly { None } else { Some(self.mint_and_store(token_key, stale).await) }
    }

    async fn mint_and_store(self: &Arc<Self>, token_key: &TokenKey, stale: u64) -> Outcome {
        let (entry, asked_at) = (&token_key.entry, clock::now());
        if let Some(cause) = self.health.backoff_cause(entry.key) {
            return Err(portal_unavailable(cause));
        }
        let grant = loop {
            let minted = match &token_key.server {
                Some(server) => Some(self.server_token(token_key, server).await?),
                None => self.mint(token_key).await?,
            };
            match (minted, token_key.newer_than(stale, false)) {
                (Some(grant), _) => break grant,
                (None, Some(theirs)) => return Ok(theirs),
                (None, None) => {}
            }
        };
        self.store(token_key, stale, grant, asked_at, Call::Refresh).await
    }

    async fn store(&self, token_key: &TokenKey, stale: u64, grant: Grant, issued_at: Millis, call: Call) -> Outcome {
        let entry = &token_key.entry;
        self.health.portal_answered(entry.key);
        if entry.key.owner == Owner::Person {
            *lock(&self.portal_calls) = PortalCalls { succeeded_at: Some(issued_at), failure: None };
        }
        let issued = Issued::first(token_key.audience(), grant.token, issued_at, grant.lifetime);
        entry.update(|record| {
            record.succeed(issued.clone());
            if let (Some(sign_in), Some(rotated)) = (&mut record.sign_in, &grant.refresh_token) {
                sign_in.refresh_token = Some(rotated.clone());
                let end = (issued_at + grant.refresh_lifetime.unwrap_or(0)).min(self.sessions.latest_end_of(sign_in));
                // An exchange can also shorten the life, and the next one must then come sooner.
                if call == Call::Exchange || sign_in.would_gain_from(end) {
                    sign_in.expires_at = end;
                    sign_in.exchanged_at = Some(issued_at);
                }
            }
        });
        self.sessions.sync_if_possible(entry).await;
        if let Some(refresh_token) = grant.refresh_token {
            self.exchanger.revoke_if_signed_out(token_key.clone(), refresh_token);
        }
        if entry.is_ended() {
            return Err(Problem::signed_out());
        }
        // Tokens for other servers may already have pushed it out of the record.
        let record = entry.record();
        let issued = record.token(token_key.audience()).unwrap_or(&issued);
        Ok(CurrentToken { token: issued.token.clone(), generation: issued.generation, is_fresh: stale > 0 })
    }

    /// None if another replica turns out to have refreshed first.
    async fn mint(&self, TokenKey { entry, source, .. }: &TokenKey) -> Result<Option<Grant>, Problem> {
        let refused = |message| {
            Problem::new(Kind::CredentialRefused, "ArcGIS refuses this route's shared credential.").detail(message)
        };
        let account = source.account().map(|key| self.sessions.shared(key));
        if let Some(account) = &account {
            self.sessions.sync_if_possible(account).await;
        }
        let failed_login = account.as_ref().and_then(|account| account.record().refusal.clone());
        let record = Arc::clone(&entry.record());
        let minted = source.mint(&record, failed_login.as_ref()).await;
        let count = |outcome| self.metrics.count_refresh(source.kind(), outcome);
        match minted {
            Ok(grant) => {
                count("ok");
                Ok(Some(grant))
            }
            Err(MintError::GrantEnded) => {
                count("refused");
                self.end_unless_rotated(entry, &record).await.map(|()| None)
            }
            Err(MintError::Refused { refusal, is_failed_login }) => {
                count("refused");
                tracing::error!("{}", refusal.message);
                for holder in account.iter().filter(|_| is_failed_login).chain([entry]) {
                    self.note_refusal(holder, &refusal).await;
                }
                Err(refused(refusal.message))
            }
            Err(MintError::StillRefused(refusal)) => {
                // The account remembers only its latest, and another password may follow.
                self.note_refusal(entry, &refusal).await;
                Err(refused(refusal.message))
            }
            Err(MintError::Unavailable(cause)) => Err(self.note_outage(entry, source.kind(), cause)),
        }
    }

    /// Around an outage or a failover of the store, another replica may have used the refresh token up
    /// and not yet have stored its successor.
    async fn end_unless_rotated(&self, entry: &Entry, tried: &Record) -> Result<(), Problem> {
        let refresh_token = |record: &Record| record.sign_in.as_ref().and_then(|sign_in| sign_in.refresh_token.clone());
        let is_rotated = || refresh_token(&entry.record()) != refresh_token(tried);
        self.sessions.sync_until_settled(entry, is_rotated).await?;
        if !entry.is_ended() && is_rotated() {
            return Ok(());
        }
        let user = tried.sign_in.as_ref().map(|sign_in| &*sign_in.person.username);
        if let Some(dead) = refresh_token(tried).filter(|_| !entry.is_ended())
            && self.exchanger.may_have_successor(&dead).await?
        {
            let cause = "another replica has swapped a refresh token, and has not yet stored the new one";
            tracing::warn!(user, "{cause}");
            return Err(StoreError::Unavailable(cause.into()).into());
        }
        tracing::info!(user, "the portal ended a sign-in");
        self.sessions.abandon(entry.key).await;
        Err(Problem::signed_out())
    }

    async fn note_refusal(&self, entry: &Entry, refusal: &Refusal) {
        if entry.record().refusal.as_ref() != Some(refusal) {
            entry.update(|record| record.refusal = Some(refusal.clone()));
            self.sessions.sync_if_possible(entry).await;
        }
    }

    fn note_outage(&self, entry: &Entry, kind: &'static str, cause: String) -> Problem {
        self.metrics.count_refresh(kind, "unavailable");
        tracing::warn!(kind, cause, "cannot get a token");
        self.health.portal_failed(entry.key, &cause);
        if entry.key.owner == Owner::Person {
            lock(&self.portal_calls).failure = Some((clock::now(), cause.clone()));
        }
        portal_unavailable(cause)
    }

    /// Also refreshes the portal's token, if the portal rejects that.
    async fn server_token(self: &Arc<Self>, token_key: &TokenKey, server: &str) -> Result<Grant, Problem> {
        let parent = TokenKey { server: None, ..token_key.clone() };
        let (answer, current) = self.server_token_with_retries(&parent, server).await?;
        match answer {
            Ok(grant) => {
                self.metrics.count_refresh("federated", "ok");
                Ok(grant)
            }
            Err(CallError::Unavailable(cause)) => Err(self.note_outage(&token_key.entry, "federated", cause)),
            Err(error) => {
                // Some servers take the portal's token as it is; if not, the client hears why.
                self.metrics.count_refresh("federated", "refused");
                tracing::warn!(server, %error, "the portal gives no token for this server, so its own is sent; \
                    check the route's server_url");
                let expires_at = parent.entry.record().token(ISSUER).map_or(0, |issued| issued.expires_at);
                Ok(Grant {
                    token: current.token,
                    lifetime: expires_at.saturating_sub(clock::now()),
                    refresh_token: None,
                    refresh_lifetime: None,
                })
            }
        }
    }

    pub fn evict_old_failures(&self) {
        self.health.sweep();
        self.exchanger.sweep();
    }
}
