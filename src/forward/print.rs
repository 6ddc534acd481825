//! A print service fetches each layer itself, without the cookie, so it is lent their tokens.

use std::{
    collections::{BTreeSet, HashMap},
    io,
    time::Duration,
};

use http::{Method, StatusCode};

use super::{
    credential::TargetCredential,
    exchange,
    lent_tokens::Ledger,
    request::UpstreamRequest,
    request_headers,
    route_call::RouteCall,
    scrubbed_reply::{BodyKind, ScrubbedReply},
    web_map::{self, LayerAccess},
};
use crate::{
    arcgis::{
        Token,
        operation::{Area, Class},
    },
    clock,
    config::{Credential, SharedKind},
    gateway::check_caller,
    http::{Kind, Problem, parameters::Parameters},
    policy::{
        access,
        path::{CleanPath, sendable},
        url_map::{says_https, split_url},
    },
    telemetry::RequestLog,
};

/// Further layers of one job get no token.
const MAX_LAYERS: usize = 1000;
/// A server that arcgate cannot reach may still be in reach of the print service.
const PROBE_TIMEOUT: Duration = Duration::from_secs(5);

/// Gives each layer of the web maps in `maps` its upstream URL and its token.
pub async fn lend_tokens(
    call: RouteCall<'_>,
    ledger: Option<&Ledger<'_>>,
    log: &RequestLog,
    maps: Parameters,
) -> Result<Parameters, Problem> {
    let route = call.route();
    if !route.print || call.operation.area != Area::Printing || matches!(route.layer_credential(), Credential::None) {
        return Ok(maps);
    }
    if !maps.is_complete() {
        let (route, id) = (&route.name, log.id());
        tracing::warn!(route, id, "a print job's body is no form that arcgate can read, so layers may get no token");
    }
    let (maps, addresses) = maps.edit(BTreeSet::new(), note_addresses).await?;
    let mut lender = Lender { call, ledger, log, probed: Vec::new() };
    let mut granted = HashMap::new();
    for address in addresses {
        if let Some(access) = lender.access(&address).await? {
            granted.insert(address, access);
        }
    }
    Ok(maps.edit(Loans { granted, left: MAX_LAYERS }, add_tokens).await?.0)
}

fn note_addresses(addresses: &mut BTreeSet<String>, map: &[u8]) -> Option<Vec<u8>> {
    let mut note = |address: &str| {
        if addresses.len() < MAX_LAYERS {
            addresses.insert(address.to_owned());
        }
        None
    };
    web_map::copy(map, &mut note, &mut io::sink());
    None
}

struct Loans {
    granted: HashMap<String, LayerAccess>,
    /// Each token makes the map longer, so layers that share an address count too.
    left: usize,
}

/// What is not JSON goes as it came, for the service to complain about.
fn add_tokens(loans: &mut Loans, map: &[u8]) -> Option<Vec<u8>> {
    let mut look_up = |address: &str| {
        let access = loans.granted.get(address)?;
        loans.left = loans.left.checked_sub(1)?;
        Some(access.clone())
    };
    let mut copy = Vec::with_capacity(map.len() + map.len() / 16);
    web_map::copy(map, &mut look_up, &mut copy).then_some(copy)
}

struct Lender<'a> {
    call: RouteCall<'a>,
    ledger: Option<&'a Ledger<'a>>,
    log: &'a RequestLog,
    /// The tokens that have been tried for this send.
    probed: Vec<Token>,
}

impl Lender<'_> {
    /// The upstream URL and the token for a layer that the caller could read through arcgate anyway.
    async fn access(&mut self, address: &str) -> Result<Option<LayerAccess>, Problem> {
        let gateway = self.call.gateway;
        let Some((authority, path, _)) = split_url(address) else { return Ok(None) };
        let Ok(path) = CleanPath::resolve(path) else { return Ok(None) };
        let Ok(Some(target)) = gateway.router.checked_target_of(says_https(address), authority, &path) else {
            return Ok(None);
        };
        let (route, operation) = (target.route, target.operation(&Method::GET, "", false));
        let may_read = check_caller(&gateway.config, self.call.caller(), route.access, route.allow.as_ref()).is_ok()
            && operation.class == Class::Read
            && access::permit(&target, &operation).is_ok();
        let is_arcgis_token = !matches!(route.credential.kind(), Some(SharedKind::ApiKey { parameter: Some(_) }));
        if !(may_read && is_arcgis_token && route.credential.is_same_as(self.call.route().layer_credential())) {
            return Ok(None);
        }
        let layer = RouteCall { target: &target, operation: &operation, ..self.call };
        let Some(mut credential) = TargetCredential::of(layer, clock::now()).await? else { return Ok(None) };
        if !self.probed.contains(credential.token.token()) {
            credential.token.prepare_loan().await;
            probe(layer, self.log.clone()).await;
            let Some(renewed) = TargetCredential::of(layer, clock::now()).await? else { return Ok(None) };
            credential = renewed;
            self.probed.push(credential.token.token().clone());
        }
        if let Some(ledger) = self.ledger {
            ledger.note(&credential).await;
        }
        let url = format!("{}{}", route.upstream, target.rest);
        Ok(Some(LayerAccess { url, token: credential.token.token().clone() }))
    }
}

/// A print service hides a layer's 498, so the token is tried at the layer first. That heals a dead one.
async fn probe(layer: RouteCall<'_>, mut log: RequestLog) {
    let RouteCall { gateway, target, .. } = layer;
    let mut request = UpstreamRequest {
        method: Method::GET,
        path: (target.route.upstream.path(), sendable(target.rest.as_bytes())),
        query: "f=json".into(),
        headers: request_headers::own_headers(target.route, gateway.routes[target.index].host.clone()),
        body: None,
        is_read: true,
        is_jsonp: false,
    };
    let exchange = exchange::run(layer, &mut request, None, clock::now(), &mut log);
    if let Ok(Ok(reply)) = tokio::time::timeout(PROBE_TIMEOUT, exchange).await {
        reply.discard();
    }
}

/// Tokens can be taken only out of text.
pub fn refuse_unscrubbed_inputs(call: RouteCall, reply: &ScrubbedReply) -> Result<(), Problem> {
    let asks_for_inputs = call.operation.area == Area::Printing && call.operation.name == "inputs";
    if asks_for_inputs && reply.kind == BodyKind::Data && reply.status() == StatusCode::OK {
        return Err(Problem::new(
            Kind::OperationRefused,
            "A print job's inputs may hold tokens, so they are served only as text.",
        ));
    }
    Ok(())
}
