//! Joins a route's credential, its server's plan and the caller's session into a token.

use std::sync::Arc;

use super::route_call::RouteCall;
use crate::{
    clock::{self, Millis},
    config::{Credential, SharedKind},
    http::{Kind, Problem},
    refresh::{ServiceId, TokenKey, TokenPlan, TokenUse},
    session::record::ISSUER,
};

/// The token for one target, and how it was come by.
pub struct TargetCredential<'a> {
    call: RouteCall<'a>,
    pub plan: Option<Arc<TokenPlan>>,
    pub token: TokenUse<'a>,
}

impl<'a> TargetCredential<'a> {
    /// None on a route without a credential.
    pub async fn of(call: RouteCall<'a>, now: Millis) -> Result<Option<Self>, Problem> {
        let RouteCall { gateway, target, operation, .. } = call;
        let (coordinator, service) = (&gateway.process.coordinator, &target.segments[operation.service.clone()]);
        let id = |plan: Option<&TokenPlan>| {
            ServiceId::of((&target.route.name, service, plan.is_some_and(|plan| plan.server.is_some())))
        };
        let (plan, token) = match &target.route.credential {
            Credential::None => return Ok(None),
            Credential::Shared(shared) if matches!(shared.kind, SharedKind::ApiKey { .. }) => {
                (None, TokenUse::of_api_key(coordinator, &shared.secret, id(None))?)
            }
            Credential::User | Credential::Shared(_) => {
                let plan = gateway.routes[target.index].planner(target.route).plan(target, false).await?;
                let entry = plan.shared.as_ref().or(call.caller().session.as_ref());
                let entry = entry.ok_or_else(Problem::signed_out)?.clone();
                let token_key = TokenKey { entry, source: plan.source.clone(), server: plan.server.clone() };
                let token = TokenUse::begin(coordinator, token_key, id(Some(&plan)), now).await?;
                (Some(plan), token)
            }
        };
        Ok(Some(Self { call, plan, token }))
    }

    /// Tells whether there is a better token to try.
    pub async fn rejected(&mut self, may_send_again: bool) -> Result<bool, Problem> {
        if may_send_again && self.plan.as_ref().is_some_and(|plan| plan.is_guess) {
            let RouteCall { gateway, target, .. } = self.call;
            if gateway.routes[target.index].planner(target.route).plan(target, true).await?.server.is_some()
                && let Some(informed) = Self::of(self.call, clock::now()).await?
            {
                *self = informed;
                return Ok(true);
            }
        }
        self.token.rejected(may_send_again).await
    }

    pub fn token_rejected_problem(&self) -> Problem {
        let route = self.call.route();
        let mut problem =
            Problem::new(Kind::TokenRejected, "The server rejects even a fresh token. The likely causes follow.");
        // The portal's own token stands in for a server's that it would not give.
        let portals_own = self.token.token_key().and_then(|key| Some(key.entry.record().token(ISSUER)?.token.clone()));
        if let Some(server) = self
            .plan
            .as_ref()
            .and_then(|plan| plan.server.as_ref())
            .filter(|_| portals_own.as_ref() == Some(self.token.token()))
        {
            problem = problem.detail(format!("Set server_url on the route: the portal gives no token for {server}."));
        }
        problem.details.extend(self.plan.as_ref().and_then(|plan| plan.doubt.clone()));
        let causes = [
            (self.plan.is_none(), "The API key has expired, or lacks access to this service."),
            (
                route.token_parameter.is_none(),
                "The server does not read the token's header: set token_in = \"parameter\" on the route.",
            ),
            (
                self.plan.is_some(),
                "The server belongs to another portal, or is federated under another name: \
                 see federated and server_url.",
            ),
            (true, "The token is bound to a Referer or an address: see referer."),
            (true, "The service is public and refuses foreign tokens: give it a route with credential = \"none\"."),
        ];
        problem.details.extend(causes.iter().filter(|(applies, _)| *applies).map(|(_, cause)| cause.to_string()));
        problem.detail(format!("`arcgate check --connect` examines route {}.", route.name))
    }
}
