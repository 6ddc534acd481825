//! One request's use of a token, from its first send to its last.

use std::sync::Arc;

use secrecy::ExposeSecret;

use super::{Coordinator, ServiceId, TokenKey, token_key::CurrentToken};
use crate::{
    arcgis::Token,
    clock::Millis,
    config::Secret,
    http::{Kind, Problem},
};

pub struct TokenUse<'a> {
    coordinator: &'a Arc<Coordinator>,
    origin: Origin,
    service: ServiceId,
    current: CurrentToken,
    rejections: u8,
}

enum Origin {
    Renewable(TokenKey),
    ApiKey(Secret),
}

fn api_key(secret: &Secret) -> Result<CurrentToken, Problem> {
    let token = Token::new(secret.current().expose_secret());
    let token = token.ok_or_else(|| {
        Problem::new(Kind::CredentialRefused, "This route's API key holds spaces or letters that no key has.")
    })?;
    Ok(CurrentToken { token, generation: 0, is_fresh: false })
}

impl<'a> TokenUse<'a> {
    pub async fn begin(
        coordinator: &'a Arc<Coordinator>,
        token_key: TokenKey,
        service: ServiceId,
        now: Millis,
    ) -> Result<Self, Problem> {
        let current = coordinator.current(&token_key, now).await?;
        Ok(Self { coordinator, origin: Origin::Renewable(token_key), service, current, rejections: 0 })
    }

    pub fn of_api_key(coordinator: &'a Arc<Coordinator>, secret: &Secret, service: ServiceId) -> Result<Self, Problem> {
        Ok(Self {
            coordinator,
            origin: Origin::ApiKey(secret.clone()),
            service,
            current: api_key(secret)?,
            rejections: 0,
        })
    }

    pub fn token(&self) -> &Token {
        &self.current.token
    }

    pub fn token_key(&self) -> Option<&TokenKey> {
        match &self.origin {
            Origin::Renewable(token_key) => Some(token_key),
            Origin::ApiKey(_) => None,
        }
    }

    /// To be called before the token is tried and lent to a print service. It may have ended by the return.
    pub async fn prepare_loan(&self) {
        if let Some(token_key) = self.token_key() {
            self.coordinator.hold_off_exchanges(token_key).await;
        }
    }

    pub fn accepted(&self) {
        if let Some(token_key) = self.token_key() {
            self.coordinator.after_acceptance(token_key.entry.key, self.service, &self.current, self.rejections);
        }
    }

    /// Moves on to a better token, and tells whether there is one worth a further send.
    pub async fn rejected(&mut self, may_send_again: bool) -> Result<bool, Problem> {
        self.rejections += 1;
        let better = match &self.origin {
            Origin::Renewable(token_key) => {
                self.coordinator
                    .after_rejection(token_key, self.service, &self.current, self.rejections, may_send_again)
                    .await?
            }
            Origin::ApiKey(secret) => {
                secret.reload();
                Some(api_key(secret)?).filter(|reloaded| reloaded.token != self.current.token)
            }
        };
        Ok(better.filter(|_| may_send_again).map(|better| self.current = better).is_some())
    }
}
