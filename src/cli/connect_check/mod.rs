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

use self::{
    reach::TIMEOUT,
    report::{Finding, Report},
    route_check::RouteCheck,
};
use super::settings::source_of;
use crate::{
    config::{Config, Credential},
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
    for (index, route) in config.routes.iter().enumerate() {
        let for_visitors = route.visitors.iter().map(|visitors| &visitors.route);
        let for_visitors = for_visitors.filter(|route| !matches!(route.credential, Credential::None));
        if route.is_portal {
            for route in for_visitors {
                let doubt =
                    format!("credential {} was not tried; open a public app as a visitor", route.credential.name());
                report.add("portal for visitors", Finding::Doubtful(doubt))?;
            }
            continue;
        }
        for route in [route].into_iter().chain(for_visitors) {
            let (planner, app_token) = (gateway.routes[index].planner(route), app_token.as_ref());
            RouteCheck { worker, index, client: &client, route, planner, app_token, has_store, report }.run().await?;
        }
    }
    for (index, app) in config.apps.iter().enumerate() {
        if let Some((server, page)) = app.upstream().zip(TrialRequest::to_app(worker, index)) {
            report.add(&app.key, reach::connect_and_ask(&gateway.process.connector, server, &page).await)?;
        }
    }
    ensure!(report.failures == 0, "{} of the checks failed; each FAIL line says how to mend it", report.failures);
    Ok(())
}
