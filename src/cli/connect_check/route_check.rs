//! Follows the way of a route's token: who issues it, whether it is exchanged, and whether the server takes it.

use std::{io, sync::Arc};

use http::HeaderValue;
use secrecy::ExposeSecret;

use super::{
    reach,
    report::{
        Finding::{self, Broken, Doubtful, Good},
        Report,
    },
    trial::Trial,
};
use crate::{
    arcgis::{
        Token,
        portal::{CallError, Client, ServerInfo},
    },
    config::{BaseUrl, Credential, Route, SharedKind},
    gateway::Worker,
    http::{Kind, Problem},
    policy::url_map::url_key,
    refresh::{Planner, TokenKey, TokenPlan},
};

const SERVER_URL_REMEDY: &str = "Set the route's server_url to the server's Service URL, \
    as the portal lists it under Organization > Settings > Servers.";

pub struct RouteCheck<'a, 'out> {
    pub worker: &'a Worker,
    /// The route's place in the settings.
    pub index: usize,
    pub client: &'a Client,
    pub route: &'a Route,
    pub planner: &'a Planner,
    /// Stands in for a person's token.
    pub app_token: Option<&'a Token>,
    /// Whether a refused password will be remembered after this run.
    pub has_store: bool,
    pub report: &'a mut Report<'out>,
}

fn problem_text(problem: &Problem) -> String {
    format!("{} {}", problem.message, problem.details.join(" "))
}

impl RouteCheck<'_, '_> {
    fn add(&mut self, finding: Finding) -> io::Result<bool> {
        let whose = if self.route.is_for_visitors { " for visitors" } else { "" };
        self.report.add(&format!("route {}{whose}", self.route.name), finding)
    }

    pub async fn run(mut self) -> io::Result<()> {
        let (route, connector) = (self.route, &self.worker.gateway.process.connector);
        let server = route.upstream.server_root();
        let first = Trial::new(self.worker, self.index, &server).request;
        let reached = reach::connect_and_ask(connector, &route.upstream, &first).await;
        if !self.add(reached)? || matches!(route.credential, Credential::None) {
            return Ok(());
        }
        let (root, info) = self.root_and_info(server).await;
        let trial = Trial::new(self.worker, self.index, &root);
        if let Credential::Shared(shared) = &route.credential
            && matches!(shared.kind, SharedKind::ApiKey { .. })
        {
            self.add(trial.carrier().await)?;
            return self.try_shared(&trial, Token::new(shared.secret.current().expose_secret()), None).await;
        }
        let Some((plan, is_sound)) = self.plan(&root, info).await? else { return Ok(()) };
        let shared = self.shared_token(&plan).await?;
        let reads_token = self.add(trial.carrier().await)?;
        if plan.shared.is_none() && is_sound && reads_token {
            let finding = self.try_for_people(&trial, &plan, &root).await;
            finding.map(|finding| self.add(finding)).transpose()?;
        }
        self.try_shared(&trial, shared, plan.referer.as_ref()).await
    }

    /// What comes before `/rest`: for a route to a whole portal, its `/sharing`.
    async fn root_and_info(&self, server: BaseUrl) -> (BaseUrl, Result<ServerInfo, CallError>) {
        let (info, portal) = (self.planner.info(&server).await, server.join("/sharing"));
        if info.is_err()
            && let Ok(info) = self.planner.info(&portal).await
        {
            return (portal, Ok(info));
        }
        (server, info)
    }

    /// Also tells whether the plan can work.
    async fn plan(
        &mut self,
        root: &BaseUrl,
        info: Result<ServerInfo, CallError>,
    ) -> io::Result<Option<(Arc<TokenPlan>, bool)>> {
        match &info {
            Ok(info) => self.add(Finding::of_clock(info.clock_skew))?,
            Err(_) if root.path().is_empty() => {
                self.add(Good("covers a whole host, whose servers are asked at their first request".into()))?;
                // Unless only those servers know where the token comes from.
                if let Ok(plan) = self.planner.make(root, None) {
                    self.shared_token(&plan).await?;
                }
                return Ok(None);
            }
            Err(error) if self.route.federated.is_none() => {
                let remedy =
                    "Give upstream the server's root, such as https://host/server; if that is right, set federated.";
                return self.add(Broken(format!("{root}/rest/info: {error} {remedy}"))).map(|_| None);
            }
            Err(_) => true,
        };
        match self.planner.make(root, info.as_ref().ok()) {
            Ok(plan) => self.add(judge(&plan, root, info.as_ref().ok())).map(|is_sound| Some((plan, is_sound))),
            Err(problem) => self.add(Broken(problem_text(&problem))).map(|_| None),
        }
    }

    /// Through the coordinator, so that a check cannot lock an account either.
    async fn shared_token(&mut self, plan: &TokenPlan) -> io::Result<Option<Token>> {
        let Some(entry) = plan.shared.clone() else { return Ok(None) };
        self.worker.gateway.process.sessions.sync_if_possible(&entry).await;
        // A stored token may have died early, which the proxy would heal.
        let renew = |server| {
            let token_key = TokenKey { entry: entry.clone(), source: plan.source.clone(), server };
            let stale = entry.record().generation(token_key.audience());
            self.worker.gateway.process.coordinator.replace(&token_key, stale)
        };
        let tokens = async {
            let own = renew(None).await?.token;
            let token = if plan.server.is_some() { renew(plan.server.clone()).await?.token } else { own.clone() };
            Ok::<_, Problem>((plan.server.is_some() && token == own, token))
        };
        let (tokens, name) = (tokens.await, self.route.credential.name());
        self.add(match &tokens {
            Ok((false, _)) => Good(format!("credentials.{name} gets a token")),
            Ok((true, _)) => Doubtful(format!(
                "credentials.{name} gets a token, but the portal does not exchange it. {SERVER_URL_REMEDY}"
            )),
            Err(problem)
                if problem.kind == Kind::CredentialRefused && !self.has_store && plan.source.account().is_some() =>
            {
                Broken(format!(
                    "{} Until a proxy has run here, each further check tries it again, \
                     and ArcGIS locks an account after five failures.",
                    problem_text(problem)
                ))
            }
            Err(problem) => Broken(problem_text(problem)),
        })?;
        Ok(tokens.ok().map(|(_, token)| token))
    }

    async fn try_shared(
        &mut self,
        trial: &Trial<'_>,
        token: Option<Token>,
        referer: Option<&HeaderValue>,
    ) -> io::Result<()> {
        let (Some(token), name) = (token, self.route.credential.name()) else { return Ok(()) };
        let finding = match trial.rejects(&token, referer).await {
            Ok(false) => Good(format!("does not reject the token of credentials.{name}")),
            Ok(true) => Broken(format!(
                "rejects the token of credentials.{name}. Check that it is for this server and has not expired, \
                 and the route's server_url, token_in and referer."
            )),
            Err(finding) => finding,
        };
        self.add(finding).map(drop)
    }

    /// Nobody is signed in, so the app's own token goes the way that a person's would.
    /// Servers before 11.4 may reject an app's token and take a person's, so a rejection alone proves nothing.
    async fn try_for_people(&self, trial: &Trial<'_>, plan: &TokenPlan, root: &BaseUrl) -> Option<Finding> {
        let portal = plan.source.portal()?;
        let Some(app_token) = self.app_token else {
            let name = plan.server.as_ref()?;
            return Some(Doubtful(format!(
                "without a token from portal.client_secret, nothing shows whether the portal knows this server as \
                 {name}. If requests end in 502, it does not. {SERVER_URL_REMEDY}"
            )));
        };
        let exchange = async |name: &str| self.client.server_token(portal, app_token, name, None).await;
        let tried = async {
            let token = match &plan.server {
                None => app_token.clone(),
                Some(name) => match exchange(name).await {
                    Ok(grant) => grant.token,
                    Err(error) => {
                        return Ok(Doubtful(format!(
                            "the portal does not exchange the app's token for {name}: {error}. \
                             Unless it does so for people's, requests end in 502. {SERVER_URL_REMEDY}"
                        )));
                    }
                },
            };
            if !trial.rejects(&token, None).await? {
                return Ok(Good("does not reject a token from the portal".into()));
            }
            if plan.server.is_none()
                && let Ok(grant) = exchange(self.route.server_url.as_ref().unwrap_or(root).as_str()).await
                && !trial.rejects(&grant.token, None).await?
            {
                return Ok(Broken(
                    "takes only a token that is exchanged for it. Set federated = true on the route.".into(),
                ));
            }
            Ok(Doubtful(
                "rejects the app's own token, as servers before 11.4 may do while they take people's. \
                 If requests end in 502, check the route's federated, server_url and token_in, \
                 or set credential = \"none\" for a public server."
                    .into(),
            ))
        };
        Some(tried.await.unwrap_or_else(|finding| finding))
    }
}

/// What the server's `rest/info` means for the plan.
fn judge(plan: &TokenPlan, root: &BaseUrl, info: Option<&ServerInfo>) -> Finding {
    let owner = info.and_then(|info| info.owning_portal.as_ref());
    let token_service = info.and_then(|info| info.token_url.as_ref());
    let issuer = token_service.and_then(|url| url.before(&["sharing"]));
    // Hosted services may name no owner.
    let takes_portals = plan.source.portal().is_some_and(|portal| {
        issuer.as_ref().is_some_and(|issuer| url_key(issuer) == url_key(portal))
            || root.is_arcgis_online() && portal.is_arcgis_online()
    });
    match (&plan.doubt, &plan.server) {
        (Some(doubt), _) if owner.is_some() => Broken(doubt.clone()),
        (Some(_), _) if !takes_portals && token_service.is_some() && issuer.is_none() => Broken(
            "is a stand-alone server, which issues its own tokens and takes none from a portal. \
             Give the route a credential of kind \"password\", or credential = \"none\" for its public services, \
             or federate the server."
                .into(),
        ),
        (Some(doubt), _) if !takes_portals => {
            Doubtful(format!("is not federated. {doubt} A public one needs credential = \"none\"."))
        }
        (_, Some(name)) => Good(format!(
            "is federated with {}, and its tokens are exchanged for {name}",
            owner.map_or("the portal", BaseUrl::as_str)
        )),
        (_, None) => Good("is sent the token without an exchange".into()),
    }
}
