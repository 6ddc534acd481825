//! Puts the parts together for a request on a route: its exchange, and the filter for its reply.

use std::{borrow::Cow, sync::Arc};

use secrecy::ExposeSecret;

use super::{
    credential::TargetCredential,
    exchange::Exchange,
    fields::Fields,
    print::{self, PrintJob},
    request,
    response::{Addressing, ResponseFilter},
};
use crate::{
    arcgis::{
        Token,
        error_message::{error_message, error_start},
        operation::{Area, Class, Operation},
    },
    config::{Credential, Route, SharedKind},
    gateway::Call,
    http::{CallerId, Problem, Response, form::Name},
    policy::routing::Target,
    session::Entry,
};

/// Sends the call with the current token, and again if that is rejected. Returns the reply for the client.
pub async fn send(
    call: &mut Call<'_>,
    target: &Target<'_>,
    operation: &Operation<'_>,
    query: Cow<'_, str>,
    addressing: Addressing<'_>,
    session: Option<&Arc<Entry>>,
) -> Result<Response, Problem> {
    let (worker, route) = (call.worker, target.route);
    let mut filter = ResponseFilter::new(call, target, operation, addressing);
    let service = &target.segments[operation.service.clone()];
    let credential = TargetCredential::of(worker, target, service, session, call.now).await?;
    let may_echo_print_job = matches!(operation.area, Area::Geoprocessing | Area::Printing);
    let ledger = may_echo_print_job.then(|| print::ledger(worker, route, session, credential.as_ref())).flatten();

    let headers = request::route_headers(call, route, worker.routes[target.index].host.clone());
    let path = (route.upstream.path(), &*target.rest);
    let mut exchange = Exchange::new(&worker.pools[target.index], call.method.clone(), path, query, headers);
    (exchange.body, exchange.is_read) = (call.buffered.take(), operation.class == Class::Read);
    (exchange.is_to_arcgis, exchange.session) = (true, session);
    if let Some(names) = fields_with_urls(operation.area) {
        let reading = Fields::read(
            names,
            &exchange.query,
            exchange.body.as_ref(),
            worker.field_budget.reserve(CallerId::of(&call.log)),
        );
        let fields = Box::pin(reading).await?;
        let fields = Box::pin(fields.without_legacy_urls(worker.router.legacy_paths.clone())).await?;
        if route.print && operation.area == Area::Printing && !matches!(route.layer_credential(), Credential::None) {
            exchange.edit_source = Some(Box::new(PrintJob::new(worker, route, session, fields, ledger.clone())));
        } else if !fields.values.is_empty() {
            exchange.edits = Box::pin(fields.with_upstream_urls(worker.addresses.to_upstream.clone())).await?;
        }
    }
    if let Some(credential) = credential {
        exchange.authorize(credential, operation.class, call.upgrade.is_some());
    }

    let answer = exchange.run_for_usable(&mut call.log, |answer| filter.needs_whole(answer)).await?;
    filter.refuse_loop(&call.method, &exchange.query, &answer.reply)?;
    filter.token = exchange.token().cloned();
    if let Some(ledger) = ledger {
        // Another replica may have lent a token since this one last looked.
        Box::pin(worker.sessions.sync_if_possible(&ledger)).await;
        filter.lent = lent_tokens(route, &ledger);
    }
    if call.log.arcgis_error.is_some() && worker.recorder.activity.is_on() {
        let start = error_start(answer.reply.headers(), answer.reply.body().in_hand());
        if let Some((start, mut private)) = start.zip(Box::pin(exchange.private_text()).await) {
            private.extend(filter.lent.iter().flat_map(|token| [b" ", token.expose_bytes()].concat()));
            call.log.explain(error_message(&start, &private).unwrap_or_default(), Vec::new());
        }
    }
    filter.apply(answer).await
}

fn fields_with_urls(area: Area) -> Option<&'static [Name]> {
    match area {
        Area::ItemEdit => Some(&[Name::Text, Name::Url]),
        Area::Geoprocessing | Area::Printing => Some(&[Name::WebMap]),
        _ => None,
    }
}

fn lent_tokens(route: &Route, ledger: &Entry) -> Vec<Token> {
    let api_key = match route.layer_credential() {
        Credential::Shared(shared) if matches!(shared.kind, SharedKind::ApiKey { .. }) => {
            Token::new(shared.secret.current().expose_secret())
        }
        _ => None,
    };
    let record = ledger.record();
    record.lent.iter().chain(&record.tokens).map(|issued| issued.token.clone()).chain(api_key).collect()
}
