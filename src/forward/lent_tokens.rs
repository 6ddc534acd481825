//! Remembers which tokens a print service was lent, because a job's inputs can be read back later, on any replica.

use std::sync::Arc;

use secrecy::ExposeSecret;

use super::{credential::TargetCredential, route_call::RouteCall};
use crate::{
    arcgis::{Token, operation::Area},
    config::{Credential, SharedKind},
    session::{Entry, Key, Owner},
};

/// The record that lists the tokens which a route has lent.
pub struct Ledger<'a> {
    call: RouteCall<'a>,
    entry: Arc<Entry>,
}

impl<'a> Ledger<'a> {
    /// None if the call cannot concern a print job. `own` is the credential of the call itself.
    pub fn of(call: RouteCall<'a>, own: Option<&TargetCredential>) -> Option<Self> {
        let route = call.route();
        let entry = match route.layer_credential() {
            _ if !matches!(call.operation.area, Area::Geoprocessing | Area::Printing) => return None,
            Credential::User => call.caller().session.clone()?,
            lent if lent.is_same_as(&route.credential) => own?.token.token_key()?.entry.clone(),
            _ => {
                let name = format!("print\n{}", route.name);
                call.gateway.process.sessions.shared(Key::hashing(Owner::SharedCredential, name.as_bytes()))
            }
        };
        Some(Self { call, entry })
    }

    pub async fn note(&self, lent: &TargetCredential<'_>) {
        let Some(key) = lent.token.token_key() else { return };
        let issued = key.entry.record().token(key.audience()).cloned();
        if let Some(issued) = issued.filter(|issued| !self.entry.record().lent.contains(issued)) {
            self.entry.update(|record| record.lend(&issued));
            self.call.gateway.process.sessions.sync_if_possible(&self.entry).await;
        }
    }

    /// Every token that a job on this route may hold.
    pub async fn tokens(&self) -> Vec<Token> {
        // Another replica may have lent a token since this one last looked.
        self.call.gateway.process.sessions.sync_if_possible(&self.entry).await;
        let api_key = match self.call.route().layer_credential() {
            Credential::Shared(shared) if matches!(shared.kind, SharedKind::ApiKey { .. }) => {
                Token::new(shared.secret.current().expose_secret())
            }
            _ => None,
        };
        let record = self.entry.record();
        record.lent.iter().chain(&record.tokens).map(|issued| issued.token.clone()).chain(api_key).collect()
    }
}
