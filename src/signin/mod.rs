//! The `/_auth` endpoints, and the question of who a request is from.

mod account;
mod confirm;
mod flow;

use std::{sync::Arc, time::Duration};

use arc_swap::{ArcSwap, Guard};
use http::{HeaderMap, Method, StatusCode, header};
use serde_json::{Value, json};

use crate::{
    arcgis::{
        Token,
        portal::{OAuth, Person},
    },
    clock::{self, Millis},
    config::Config,
    flights::Flights,
    http::{Kind, Problem, Response, form, reply::json_reply},
    policy::{access, origin::FetchMetadata},
    refresh::{Coordinator, Source},
    session::{
        Entry, Key, Sessions,
        cookie::{Cookies, SessionCookie},
    },
    telemetry::RequestLog,
};

pub struct Authenticator {
    /// The running settings, which a reload replaces.
    config: Arc<ArcSwap<Config>>,
    cookies: Cookies,
    oauth: OAuth,
    source: Arc<dyn Source>,
    sessions: Arc<Sessions>,
    coordinator: Arc<Coordinator>,
    confirmations: Flights<Key, Result<(), Problem>>,
    /// When a failed confirmation may be tried again, by the monotonic clock.
    confirm_after: dashmap::DashMap<Key, Millis>,
}

/// A request to an `/_auth` endpoint, whose origin has been checked.
pub struct AuthRequest<'a> {
    pub endpoint: &'a str,
    pub method: &'a Method,
    pub query: &'a str,
    pub form: &'a str,
    pub headers: &'a HeaderMap,
    pub fetch: FetchMetadata,
    pub personal_key: Option<Key>,
}

impl AuthRequest<'_> {
    fn field(&self, name: &str) -> Option<String> {
        form::get(self.form, name).or_else(|| form::get(self.query, name))
    }
}

impl Authenticator {
    pub fn new(
        config: Arc<ArcSwap<Config>>,
        oauth: OAuth,
        source: Arc<dyn Source>,
        sessions: Arc<Sessions>,
        coordinator: Arc<Coordinator>,
    ) -> Arc<Self> {
        Arc::new(Self {
            cookies: Cookies::new(&config.load()),
            confirmations: Flights::new(sessions.tasks.clone()),
            confirm_after: Default::default(),
            config,
            oauth,
            source,
            sessions,
            coordinator,
        })
    }

    fn config(&self) -> Guard<Arc<Config>> {
        self.config.load()
    }

    pub fn cookie_key(&self, headers: &HeaderMap) -> Result<Key, Problem> {
        match self.cookies.session(headers) {
            SessionCookie::One(key) => Ok(key),
            SessionCookie::Nothing => Err(Problem::signed_out()),
            // With a detail of its own this is not sent to the sign-in, which would not help.
            SessionCookie::Several => Err(Problem::signed_out()
                .detail("The browser sent two session cookies. Clear this site's cookies, then sign in.")),
        }
    }

    /// The live session of someone who is still let in.
    pub async fn identify(
        self: &Arc<Self>,
        key: Key,
        now: Millis,
        log: &mut RequestLog,
    ) -> Result<Arc<Entry>, Problem> {
        self.admit(self.sessions.find(key, now).await?, now, log).await
    }

    async fn admit(
        self: &Arc<Self>,
        found: Option<Arc<Entry>>,
        now: Millis,
        log: &mut RequestLog,
    ) -> Result<Arc<Entry>, Problem> {
        let entry = found.ok_or_else(Problem::signed_out)?;
        if let Some(sign_in) = &entry.record().sign_in {
            log.user = Some(sign_in.person.username.clone());
            log.key = sign_in.key_name.clone();
        }
        self.still_admitted(&entry, now).await?;
        Ok(entry)
    }

    pub async fn still_admitted(self: &Arc<Self>, entry: &Arc<Entry>, now: Millis) -> Result<(), Problem> {
        let confirmed_at = {
            let record = entry.record();
            let sign_in = record.sign_in.as_ref().ok_or_else(Problem::signed_out)?;
            access::admit(self.config().signin.allow.as_ref(), &sign_in.person)?;
            sign_in.confirmed_at
        };
        self.coordinator.keep_alive(entry, &self.source, now);
        if now >= confirmed_at + clock::millis(self.config().signin.confirm_every) {
            Box::pin(self.confirm(entry, confirmed_at)).await?;
        }
        Ok(())
    }

    pub fn is_admin(&self, person: &Person) -> bool {
        self.config().admins.as_ref().is_some_and(|admins| access::admit(Some(admins), person).is_ok())
    }

    pub async fn serve(self: &Arc<Self>, request: AuthRequest<'_>, log: &mut RequestLog) -> Result<Response, Problem> {
        let allowed = match request.endpoint {
            "" | "/login" | "/callback" | "/session" => "GET, HEAD",
            "/logout" | "/revoke" => "POST",
            "/keys" if self.config().personal_keys.enabled => "POST",
            "/keys" => return Err(Problem::new(Kind::NotFound, "Personal keys are off; see personal_keys.enabled.")),
            _ => return Err(Problem::not_found()),
        };
        if !allowed.split(", ").any(|method| request.method == method) {
            return Err(Problem::wrong_method(allowed));
        }
        log.operation = request.endpoint.trim_start_matches('/').into();
        match request.endpoint {
            "/login" => self.login(&request),
            "/callback" => self.callback(&request, log).await,
            "/session" => self.session(&request, log).await,
            "/logout" => self.logout(&request, log).await,
            _ => self.account(&request, log).await,
        }
    }

    async fn session(self: &Arc<Self>, request: &AuthRequest<'_>, log: &mut RequestLog) -> Result<Response, Problem> {
        // An open tab asks by itself, which must not keep its session alive. Only a key's owner makes a key ask.
        let now = log.began_at;
        let found = match request.personal_key {
            Some(key) => self.sessions.find(key, now).await?,
            None => self.sessions.peek(self.cookie_key(request.headers)?, now).await?,
        };
        let entry = self.admit(found, now, log).await?;
        Ok(json_reply(StatusCode::OK, &self.describe(&entry).ok_or_else(Problem::signed_out)?))
    }

    /// What a page may know of its person's session.
    pub fn describe(&self, entry: &Entry) -> Option<Value> {
        let record = entry.record();
        let sign_in = record.sign_in.as_ref()?;
        let (person, ends) = (&sign_in.person, self.sessions.end_of(sign_in));
        Some(
            json!({"username": person.username, "fullName": person.full_name, "orgId": person.org_id, "expiresAt": ends}),
        )
    }

    /// Ends a session here, then its grant at the portal.
    pub async fn end(&self, key: Key, refresh_token: Option<Token>) -> Result<(), Problem> {
        /// A slow portal does not hold up a sign-out; the call goes on behind it.
        const MAX_REVOCATION_WAIT: Duration = Duration::from_secs(2);
        self.sessions.end(key).await?;
        if let Some(token) = refresh_token {
            let oauth = self.oauth.clone();
            let _ = tokio::time::timeout(
                MAX_REVOCATION_WAIT,
                self.sessions.tasks.spawn(async move { oauth.revoke(&token).await }),
            )
            .await;
        }
        Ok(())
    }

    fn clear_cookie(&self, reply: &mut Response) {
        reply.headers_mut().append(header::SET_COOKIE, self.cookies.set_session("", Duration::ZERO));
    }
}
