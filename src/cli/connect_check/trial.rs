//! Trial requests to a route's server.

use http::HeaderValue;

use super::{
    reach,
    report::Finding::{self, Broken, Good},
};
use crate::{
    arcgis::Token,
    config::{BaseUrl, Route},
    forward::{Authorization, Carrier, TrialRequest},
    gateway::Worker,
};

pub struct Trial<'a> {
    route: &'a Route,
    pub request: TrialRequest<'a>,
}

impl<'a> Trial<'a> {
    /// `index` is the route's place in the settings, and `root` is what comes before `/rest`.
    pub fn new(worker: &'a Worker, index: usize, root: &BaseUrl) -> Self {
        let route = &worker.gateway.config.routes[index];
        let listing = match root.before(&["sharing"]) {
            None if *root == route.upstream => format!("{}/rest/services", root.path()),
            Some(portal) if portal == route.upstream => format!("{}/rest", root.path()),
            _ => route.upstream.path().into(),
        };
        Self { route, request: TrialRequest::on_route(worker, index, listing) }
    }

    /// A server that reads a carrier says 498 to nonsense in it; one that does not says 499, or answers.
    async fn reads(&self, carrier: Carrier<'_>) -> bool {
        let Some(token) = &Token::new("arcgate-check") else { return false };
        let reply = self.request.send(Some(&Authorization { token, carrier, referer: None })).await;
        reply.is_ok_and(|reply| reply.rejection == Some(498))
    }

    pub async fn carrier(&self) -> Finding {
        match [self.reads(Carrier::Header).await, self.reads(Carrier::Query("token")).await] {
            [true, _] => Good("reads a token in the header".into()),
            [false, true] if self.route.token_parameter.is_some() => {
                Good("reads a token only as a parameter, which is how it is sent".into())
            }
            [false, true] => {
                Broken("reads a token only as a parameter. Set token_in = \"parameter\" on the route.".into())
            }
            [false, false] => Good(
                "does not show where it reads a token; if requests end in 502, try token_in = \"parameter\"".into(),
            ),
        }
    }

    /// The error is a finding about the request as such.
    pub async fn rejects(&self, token: &Token, referer: Option<&HeaderValue>) -> Result<bool, Finding> {
        let carrier = self.route.token_parameter.as_deref().map_or(Carrier::Header, Carrier::Query);
        match self.request.send(Some(&Authorization { token, carrier, referer })).await {
            Ok(reply) => Ok(reply.rejection.is_some()),
            Err(problem) => Err(reach::failed(&self.route.upstream, &problem)),
        }
    }
}
