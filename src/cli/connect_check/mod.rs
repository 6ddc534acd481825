//! `arcgate check --connect`: tries everything that the settings name, and says how to mend it.

mod certificate_diagnosis;
mod portal_check;
mod reach;
mod report;
mod route_check;
mod store_check;
mod trial;

use std::io::Write;

use anyhow::{Context, ensure};

use self::{reach::TIMEOUT, report::Report, route_check::RouteCheck};
use super::settings::source_of;
use crate::{
    config::{Config, FrontendSource},
    forward::TrialRequest,
    gateway::{Gateway, Worker},
};

pub async fn run(mut config: Config, out: &mut impl Write) -> anyhow::Result<()> {
    config.outbound.timeout = TIMEOUT;
    config.outbound.token_timeout = TIMEOUT;
    let future_store = store_check::avoid_creating(&mut config);
    let has_store = future_store.is_none();
    let source = source_of(&config);
    let gateway = Gateway::new(config).context(source)?;
    let (config, client) = (&gateway.config, gateway.process.portal_client.clone());
    let worker = &Worker::new(gateway.clone(), None);
    writeln!(out)?;
    let report = &mut Report::new(out);

    let store = match future_store {
        Some(finding) => finding,
        None => store_check::check(&*gateway.process.sessions.store).await,
    };
    report.add("store", store)?;
    let mut app_token = None;
    if let Some(portal) = &config.portal {
        app_token = portal_check::check(&gateway, &client, portal, report).await?;
    }
    for (index, route) in config.routes.iter().enumerate().filter(|(_, route)| !route.is_portal) {
        let (planner, app_token) = (&gateway.routes[index].planner, app_token.as_ref());
        RouteCheck { worker, index, client: &client, route, planner, app_token, has_store, report }.run().await?;
    }
    if let Some(FrontendSource::Upstream(server)) = config.frontend.as_ref().map(|frontend| &frontend.source)
        && let Some(page) = TrialRequest::to_frontend(worker, server)
    {
        report.add("frontend", reach::connect_and_ask(&gateway.process.connector, server, &page).await)?;
    }
    ensure!(report.failures == 0, "{} of the checks failed; each FAIL line says how to mend it", report.failures);
    Ok(())
}
