//! What is done to the parameters that hand a URL to a server, which must not name arcgate.

use async_trait::async_trait;
use futures_util::future::BoxFuture;

use super::{exchange::RequestEditor, lent_tokens::Ledger, print, request::UpstreamRequest, route_call::RouteCall};
use crate::{
    arcgis::operation::Area,
    http::{
        Problem,
        form::Name,
        parameters::{ParameterChanges, Parameters},
    },
    rewrite::rewriter::{Rules, rewrite_whole},
    telemetry::RequestLog,
};

/// In the order in which they are applied. An edit that fails stops the request.
const EDITS: &[Edit] = &[
    |at, parameters| Box::pin(unwrap_legacy_urls(at.call, parameters)),
    |at, parameters| Box::pin(print::lend_tokens(at.call, at.ledger, at.log, parameters)),
    |at, parameters| Box::pin(name_upstreams(at.call, parameters)),
];

type Edit = for<'a> fn(Context<'a>, Parameters) -> BoxFuture<'a, Result<Parameters, Problem>>;

#[derive(Clone, Copy)]
struct Context<'a> {
    call: RouteCall<'a>,
    ledger: Option<&'a Ledger<'a>>,
    log: &'a RequestLog,
}

pub struct RequestEdits<'a> {
    call: RouteCall<'a>,
    names: &'static [Name],
}

impl<'a> RequestEdits<'a> {
    /// None for a call whose parameters pass unread.
    pub fn for_call(call: RouteCall<'a>) -> Option<Self> {
        let names: &[Name] = match call.operation.area {
            Area::ItemEdit => &[Name::Text, Name::Url],
            Area::Geoprocessing | Area::Printing => &[Name::WebMap],
            _ => return None,
        };
        Some(Self { call, names })
    }
}

#[async_trait]
impl RequestEditor for RequestEdits<'_> {
    async fn edit(
        &self,
        request: &UpstreamRequest<'_>,
        ledger: Option<&Ledger<'_>>,
        log: &RequestLog,
    ) -> Result<ParameterChanges, Problem> {
        let memory = self.call.gateway.process.parameter_memory.begin(self.call.caller().id);
        let mut parameters = Parameters::read(self.names, &request.query, request.body.as_ref(), memory).await?;
        for edit in EDITS {
            parameters = edit(Context { call: self.call, ledger, log }, parameters).await?;
        }
        parameters.into_changes().await
    }
}

/// Puts each legacy URL's target in its place.
async fn unwrap_legacy_urls(call: RouteCall<'_>, parameters: Parameters) -> Result<Parameters, Problem> {
    let paths = call.gateway.router.legacy_paths.clone();
    Ok(parameters.edit(paths, |paths, value| paths.unwrap_all(value)).await?.0)
}

/// A saved item or a print job is read by others, who do not come through arcgate.
async fn name_upstreams(call: RouteCall<'_>, parameters: Parameters) -> Result<Parameters, Problem> {
    let rules = Rules { urls: Some(call.gateway.addresses.to_upstream.clone()), ..Rules::default() };
    Ok(parameters.edit(rules, |rules, value| rewrite_whole(rules.clone(), value)).await?.0)
}
