//! Where tokens come from: a person's grant, an app's secret, a password.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
};

use async_trait::async_trait;
use secrecy::ExposeSecret;

use crate::{
    arcgis::{
        Token,
        portal::{CallError, Client, Grant, OAuth},
    },
    clock::{self, MINUTE, Millis, SECOND},
    config::{BaseUrl, SharedCredential, SharedKind},
    crypto::hash_text,
    policy::url_map::url_key,
    session::{
        Key, Owner,
        record::{Record, Refusal},
    },
    system::lock,
};

/// By default ArcGIS locks an account after five failures in fifteen minutes.
const PAUSE_AFTER_WRONG_PASSWORD: Millis = 10 * MINUTE;
const PAUSE_AFTER_WRONG_SECRET: Millis = 30 * SECOND;

pub enum MintError {
    /// The person's grant is dead, and only a new sign-in helps.
    GrantEnded,
    /// A shared credential's secret was refused just now.
    Refused {
        refusal: Refusal,
        /// Any other refusal, such as of a binding or an address, is this source's alone.
        is_failed_login: bool,
    },
    /// It was refused lately, and has not been tried again.
    StillRefused(Refusal),
    Unavailable(String),
}

#[async_trait]
pub trait Source: Send + Sync {
    /// A metric's label.
    fn kind(&self) -> &'static str;

    /// The portal whose tokens these are, if a portal issues them.
    fn portal(&self) -> Option<&BaseUrl>;

    /// Names the account that wrong passwords can lock. Several sources may log in to one.
    fn account(&self) -> Option<Key> {
        None
    }

    /// `failed_login` is the account's latest, by any source.
    async fn mint(&self, record: &Record, failed_login: Option<&Refusal>) -> Result<Grant, MintError>;

    /// Trades a person's refresh token for one with a new life.
    async fn exchange_refresh_token(&self, _: &Token) -> Result<Grant, CallError> {
        Err(CallError::Unavailable("Only a person has a refresh token.".into()))
    }

    /// Ends a person's refresh token at the portal. Other sources have none to end.
    async fn revoke(&self, _: &Token) {}

    /// Trades one of this source's tokens for a federated server's.
    async fn server_token(&self, token: &Token, server_url: &str) -> Result<Grant, CallError>;
}

/// Whether the portal refuses the kind of grant itself, and so would refuse it to everyone.
pub fn refuses_grant_type(error: &CallError) -> bool {
    ["grant_type", "grant type", "exchange_refresh_token"].iter().any(|words| error.mentions(words))
}

/// Whether the portal says that a refresh token is dead. Any other refusal, such as of a wrong client
/// secret or of the kind of grant, is not the person's and must not sign them out.
fn ends_grant(error: &CallError) -> bool {
    let names_token = ["refresh_token", "refresh token", "invalid_grant"].iter().any(|words| error.mentions(words));
    (error.rejects_token() || names_token) && !refuses_grant_type(error)
}

/// A portal may repeat the refresh token that it was shown, which must not replace one that is newer by then.
fn without_repeated(grant: Grant, shown: &Token) -> Grant {
    Grant { refresh_token: grant.refresh_token.filter(|token| token != shown), ..grant }
}

pub struct UserSource {
    pub oauth: OAuth,
    pub client: Client,
}

#[async_trait]
impl Source for UserSource {
    fn kind(&self) -> &'static str {
        "user"
    }

    fn portal(&self) -> Option<&BaseUrl> {
        Some(self.oauth.portal())
    }

    async fn mint(&self, record: &Record, _: Option<&Refusal>) -> Result<Grant, MintError> {
        let refresh_token = record.sign_in.as_ref().and_then(|sign_in| sign_in.refresh_token.as_ref());
        let refresh_token = refresh_token.ok_or(MintError::GrantEnded)?;
        match self.oauth.refresh(refresh_token).await {
            Ok(grant) => Ok(without_repeated(grant, refresh_token)),
            Err(error) if ends_grant(&error) => Err(MintError::GrantEnded),
            Err(error) => Err(MintError::Unavailable(error.to_string())),
        }
    }

    async fn exchange_refresh_token(&self, refresh_token: &Token) -> Result<Grant, CallError> {
        self.oauth.exchange_refresh_token(refresh_token).await
    }

    async fn revoke(&self, refresh_token: &Token) {
        self.oauth.revoke(refresh_token).await;
    }

    async fn server_token(&self, token: &Token, server_url: &str) -> Result<Grant, CallError> {
        self.client.server_token(self.oauth.portal(), token, server_url, None).await
    }
}

/// An app's or an account's credential, at one token service.
pub struct SharedSource {
    credential: Arc<SharedCredential>,
    token_url: BaseUrl,
    portal: Option<BaseUrl>,
    referer: Option<String>,
    client: Client,
    /// When each stored refusal ends by the monotonic clock, in case the wall clock is set back.
    pause_ends: Mutex<BTreeMap<Millis, Millis>>,
}

impl SharedSource {
    pub fn new(credential: Arc<SharedCredential>, token_url: BaseUrl, referer: Option<String>, client: Client) -> Self {
        Self {
            credential,
            portal: client.portal_of(&token_url),
            token_url,
            referer,
            client,
            pause_ends: Mutex::default(),
        }
    }

    fn pause(&self) -> Millis {
        if matches!(self.credential.kind, SharedKind::Password { .. }) {
            PAUSE_AFTER_WRONG_PASSWORD
        } else {
            PAUSE_AFTER_WRONG_SECRET
        }
    }

    /// The first look at a refusal starts its pause, or what is left of that.
    fn is_paused_by(&self, refusal: &Refusal) -> bool {
        const REMEMBERED: usize = 8;
        let (mut pause_ends, now) = (lock(&self.pause_ends), clock::monotonic());
        let end = *pause_ends
            .entry(refusal.until)
            .or_insert(now + refusal.until.saturating_sub(clock::now()).min(self.pause()));
        if pause_ends.len() > REMEMBERED {
            pause_ends.pop_first();
        }
        now < end
    }

    /// Tells this source from every other, without its secret.
    pub fn identity(&self) -> String {
        let who = match &self.credential.kind {
            SharedKind::App { client_id, .. } => client_id.clone(),
            SharedKind::Password { username, binding, .. } => {
                format!("{username}\n{binding:?}\n{}", self.referer.as_deref().unwrap_or_default())
            }
            SharedKind::ApiKey { .. } => String::new(),
        };
        format!("{}\n{}\n{who}", self.credential.name, self.token_url)
    }
}

#[async_trait]
impl Source for SharedSource {
    fn kind(&self) -> &'static str {
        match self.credential.kind {
            SharedKind::App { .. } => "app",
            SharedKind::Password { .. } => "password",
            SharedKind::ApiKey { .. } => "api_key",
        }
    }

    fn portal(&self) -> Option<&BaseUrl> {
        self.portal.as_ref()
    }

    fn account(&self) -> Option<Key> {
        let SharedKind::Password { username, .. } = &self.credential.kind else { return None };
        let site = self.token_url.before(&["sharing", "tokens", "admin"]);
        let name = format!("{}\n{username}", url_key(site.as_ref().unwrap_or(&self.token_url)));
        Some(Key::hashing(Owner::SharedCredential, name.as_bytes()))
    }

    async fn mint(&self, record: &Record, failed_login: Option<&Refusal>) -> Result<Grant, MintError> {
        self.credential.secret.reload();
        let secret = self.credential.secret.current();
        let fingerprint = hash_text(secret.expose_secret().as_bytes());
        let mut refusals = record.refusal.iter().chain(failed_login);
        if let Some(refusal) = refusals.find(|refusal| refusal.secret == fingerprint && self.is_paused_by(refusal)) {
            return Err(MintError::StillRefused(refusal.clone()));
        }
        let (granted, reason) = match &self.credential.kind {
            SharedKind::App { client_id, .. } => (self.client.app_token(&self.token_url, client_id, &secret).await, ""),
            SharedKind::Password { username, binding, .. } => {
                let granted = self.client.password_token(
                    &self.token_url,
                    username,
                    &secret,
                    *binding,
                    self.referer.as_deref().unwrap_or_default(),
                );
                (granted.await, ", so as not to lock the account")
            }
            SharedKind::ApiKey { .. } => return Err(MintError::Unavailable("An API key cannot be renewed.".into())),
        };
        granted.map_err(|error| match error {
            CallError::Unavailable(cause) => MintError::Unavailable(cause),
            refused => {
                let until = clock::now() + self.pause();
                let message = format!(
                    "credentials.{} was refused: {refused}. \
                     arcgate backs off until {}{reason}; a changed password or secret is tried at once.",
                    self.credential.name,
                    clock::rfc3339(until),
                );
                // Of two refusals, replicas keep the one that ends later.
                let until = record.refusal.iter().chain(failed_login).map(|old| old.until + 1).fold(until, Millis::max);
                let refusal = Refusal { secret: fingerprint, until, message };
                self.is_paused_by(&refusal);
                MintError::Refused { refusal, is_failed_login: refused.is_failed_login() }
            }
        })
    }

    async fn server_token(&self, token: &Token, server_url: &str) -> Result<Grant, CallError> {
        let portal =
            self.portal.as_ref().ok_or_else(|| CallError::Unavailable("The token is not from a portal.".into()))?;
        self.client.server_token(portal, token, server_url, self.referer.as_deref()).await
    }
}
