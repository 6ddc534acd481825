//! Serves the apps: with public URLs, with client.js, and compressed.

mod application;
pub mod client_script;
pub mod client_settings;
pub mod csp;
mod csp_hashes;
mod files;
mod filter;
pub mod folder;
pub mod front_page;
mod html;
pub mod inject;
pub mod integrity;
pub mod well_known;

use http::StatusCode;

use self::{application::Application, filter::FileFilter};
use crate::{
    config::{Access, App, Config},
    forward::make_private,
    gateway::{
        Admission, Call, Worker, check_caller, deliver,
        file_cache::{Found, ReplyKey},
        identify, identify_or_visitor,
    },
    http::{Problem, Response, form, reply::redirect},
    policy::{
        origin::{Effect, Purpose},
        path::sendable,
        routing::AppTarget,
    },
};

pub async fn serve(
    call: &mut Call<'_>,
    worker: &Worker,
    target: AppTarget<'_>,
    query: &str,
) -> Result<Response, Problem> {
    let (gateway, config) = (&worker.gateway, &*worker.gateway.config);
    let (app, path) = (&config.apps[target.index], &*target.rest);
    call.app = Some(target.index);
    if gateway.process.recorder.wants_names() {
        call.log_path(&[config.public_url.path(), &app.path, path].concat());
    }
    call.log.route = Some("frontend".into());
    let query = call.site_query(query);
    if path.is_empty() {
        // Without its final slash the page's relative links would leave the app.
        return Ok(to_folder(config, app, path, &query.text));
    }
    let caller = match app.access {
        Access::Public => identify_or_visitor(call, &query).await,
        Access::SignedIn => identify(call, &query, Effect::Site).await?,
    };
    check_caller(config, &caller, app.access, app.allow.as_ref())?;
    let mut memory = gateway.reply_memory(caller.id);
    let admission = Admission::new(call, caller, None, !call.method.is_safe());
    let variant = |call: &Call, path, normalized| filter::variant(&call.headers, (target.index, app), path, normalized);
    let mut reply = if let Some((server, pool)) = app.upstream().zip(worker.pools.apps[target.index].as_ref()) {
        application::refuse_other_apps(config, (app, server), target.normalized)?;
        let filter = FileFilter::new(gateway, variant(call, path, target.normalized));
        let application = Application { app, server, pool, filter };
        Box::pin(application.fetch(call, &admission, (path, query.text), &mut memory)).await?
    } else {
        let find = |path| files::find(gateway, admission.caller.id, target.index, path);
        let falls_back = || {
            let loads_page = call.method.is_safe() && matches!(call.fetch.purpose, Purpose::Page | Purpose::Frame);
            loads_page && app.folder().is_some_and(|folder| folder.fallback)
        };
        let (found, variant) = match find(path).await {
            None if falls_back() => (Box::pin(find("/")).await, variant(call, "/", "")),
            None if target.normalized.is_empty() && app.path.is_empty() && config.apps.len() > 1 => {
                return Box::pin(front_page::serve(call, path)).await;
            }
            found => (found, variant(call, path, target.normalized)),
        };
        let Found::File(file) = found.ok_or_else(Problem::not_found)? else {
            return Ok(to_folder(config, app, path, &query.text));
        };
        files::serve(gateway, (&call.method, &call.headers), ReplyKey { file, variant }, &mut memory).await?
    };
    if admission.caller.session.is_some() {
        make_private(reply.headers_mut());
    }
    deliver(call, reply, admission, memory).await
}

fn to_folder(config: &Config, app: &App, path: &str, query: &str) -> Response {
    let folder = format!("{}{}{path}/", config.public_url, sendable(app.path.as_bytes()));
    redirect(StatusCode::PERMANENT_REDIRECT, form::with_query(&folder, query))
}
