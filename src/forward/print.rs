//! A print service fetches each layer itself, without the cookie, so it is lent their tokens.

use std::{
    collections::{BTreeSet, HashMap},
    io::{self, Write},
    sync::Arc,
    time::Duration,
};

use async_trait::async_trait;
use http::Method;

use super::{
    credential::TargetCredential,
    exchange::{EditSource, Exchange},
    fields::{Edits, FieldWriter, Fields},
    request,
    web_map::{self, LayerAccess},
};
use crate::{
    arcgis::{Token, operation::Class},
    clock,
    config::{Access, Credential, Route, SharedKind},
    gateway::Worker,
    http::Problem,
    policy::{
        access,
        addresses::{says_https, split_url},
        path::{CleanPath, sendable},
        routing::Target,
    },
    session::{Entry, Key, Owner},
    telemetry::RequestLog,
};

/// Further layers of one job get no token.
const MAX_LAYERS: usize = 1000;
/// A server that arcgate cannot reach may still be in reach of the print service.
const PROBE_TIMEOUT: Duration = Duration::from_secs(5);

pub struct PrintJob<'a> {
    worker: &'a Worker,
    route: &'a Route,
    session: Option<&'a Arc<Entry>>,
    maps: Arc<Fields>,
    /// Where lent tokens are noted.
    ledger: Option<Arc<Entry>>,
}

/// The record that lists the tokens which a route has lent. A job's inputs can be read back later, on any replica.
pub fn ledger(
    worker: &Worker,
    route: &Route,
    session: Option<&Arc<Entry>>,
    own: Option<&TargetCredential>,
) -> Option<Arc<Entry>> {
    match route.layer_credential() {
        Credential::User => session.cloned(),
        lent if lent.is_same_as(&route.credential) => Some(own?.token.token_key()?.entry.clone()),
        _ => {
            let name = format!("print\n{}", route.name);
            Some(worker.sessions.shared(Key::hashing(Owner::SharedCredential, name.as_bytes())))
        }
    }
}

impl<'a> PrintJob<'a> {
    pub fn new(
        worker: &'a Worker,
        route: &'a Route,
        session: Option<&'a Arc<Entry>>,
        maps: Fields,
        ledger: Option<Arc<Entry>>,
    ) -> Self {
        Self { worker, route, session, maps: Arc::new(maps), ledger }
    }

    /// The upstream URL and the token for a layer that the caller could read through arcgate anyway.
    /// `probed` lists the tokens that have been tried for this send.
    async fn access(
        &self,
        address: &str,
        probed: &mut Vec<Token>,
        log: &RequestLog,
    ) -> Result<Option<LayerAccess>, Problem> {
        let Some((authority, path, _)) = split_url(address) else { return Ok(None) };
        let Ok(path) = CleanPath::resolve(path) else { return Ok(None) };
        let Ok(Some(target)) = self.worker.router.checked_target_of(says_https(address), authority, &path) else {
            return Ok(None);
        };
        let (route, operation) = (target.route, target.operation(&Method::GET, "", false));
        let person = self.session.and_then(|entry| Some(entry.record().sign_in.as_ref()?.person.clone()));
        let is_admitted = route.access == Access::Public
            || person.is_some_and(|person| access::admit(route.allow.as_ref(), &person).is_ok());
        let may_read = is_admitted && operation.class == Class::Read && access::permit(&target, &operation).is_ok();
        let is_arcgis_token = !matches!(route.credential.kind(), Some(SharedKind::ApiKey { parameter: Some(_) }));
        if !(may_read && is_arcgis_token && route.credential.is_same_as(self.route.layer_credential())) {
            return Ok(None);
        }
        let service = &target.segments[operation.service];
        let current = || TargetCredential::of(self.worker, &target, service, self.session, clock::now());
        let Some(mut credential) = current().await? else { return Ok(None) };
        if !probed.contains(credential.token.token()) {
            credential.token.prepare_loan().await;
            self.probe(&target, credential, log.clone()).await;
            let Some(renewed) = current().await? else { return Ok(None) };
            credential = renewed;
            probed.push(credential.token.token().clone());
        }
        self.note_lent(&credential).await;
        Ok(Some(LayerAccess {
            url: format!("{}{}", route.upstream, target.rest),
            token: credential.token.token().clone(),
        }))
    }

    /// A print service hides a layer's 498, so the token is tried at the layer first. That heals a dead one.
    async fn probe(&self, target: &Target<'_>, credential: TargetCredential<'_>, mut log: RequestLog) {
        let headers = request::own_headers(target.route, self.worker.routes[target.index].host.clone());
        let rest = sendable(target.rest.as_bytes());
        let (pool, path) = (&self.worker.pools[target.index], (target.route.upstream.path(), &*rest));
        let mut exchange = Exchange::new(pool, Method::GET, path, "f=json".into(), headers);
        exchange.authorize(credential, Class::Read, false);
        if let Ok(Ok(answer)) = tokio::time::timeout(PROBE_TIMEOUT, exchange.run(&mut log)).await {
            answer.reply.into_body().discard();
        }
    }

    async fn note_lent(&self, credential: &TargetCredential<'_>) {
        let (Some(key), Some(ledger)) = (credential.token.token_key(), &self.ledger) else { return };
        let issued = key.entry.record().token(key.audience()).cloned();
        if let Some(issued) = issued.filter(|issued| !ledger.record().lent.contains(issued)) {
            ledger.update(|record| record.lend(&issued));
            self.worker.sessions.sync_if_possible(ledger).await;
        }
    }
}

#[async_trait]
impl EditSource for PrintJob<'_> {
    async fn edits(&self, log: &RequestLog) -> Result<Edits, Problem> {
        let addresses = Fields::work_on(&self.maps, layer_addresses).await?;
        let (mut granted, mut probed) = (HashMap::new(), Vec::new());
        for address in addresses {
            if let Some(access) = self.access(&address, &mut probed, log).await? {
                granted.insert(address, access);
            }
        }
        let urls = self.worker.addresses.to_upstream.clone();
        let with_tokens = move |maps: &Fields| {
            // Each token makes the map longer, so layers that share an address count too.
            let mut lendable = 0..MAX_LAYERS;
            let mut look_up = |address: &str| granted.get(address).filter(|_| lendable.next().is_some()).cloned();
            let edited = maps.values.iter().map(|(location, text)| {
                let mut writer = FieldWriter::new(location.clone(), urls.clone());
                // What is not JSON goes as it came, for the service to complain about.
                if !web_map::copy(text, &mut look_up, &mut writer) {
                    let _ = writer.write_all(text);
                }
                writer.finish()
            });
            edited.collect()
        };
        Ok(Edits::new(Fields::work_on(&self.maps, with_tokens).await?, self.maps.clone()))
    }
}

fn layer_addresses(maps: &Fields) -> BTreeSet<String> {
    let mut addresses = BTreeSet::new();
    let mut note = |address: &str| {
        if addresses.len() < MAX_LAYERS {
            addresses.insert(address.to_owned());
        }
        None
    };
    for (_, text) in &maps.values {
        web_map::copy(text, &mut note, &mut io::sink());
    }
    addresses
}
