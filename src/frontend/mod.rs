//! Serves whatever no route matches from the frontend: with public URLs, with client.js, and compressed.

mod application;
pub mod client_script;
pub mod csp;
mod files;
mod filter;
mod folder;
pub mod inject;

use http::StatusCode;

use self::{application::Application, filter::FileFilter};
use crate::{
    config::{Access, Config, FrontendSource},
    forward::make_private,
    gateway::{Admission, Call, Caller, Worker, deliver, file_cache::ReplyKey, identify},
    http::{Problem, Response, form, reply::redirect},
    policy::origin::Effect,
};

/// `path` and `normalized` lie below `public_url`.
pub async fn serve(
    call: &mut Call<'_>,
    worker: &Worker,
    path: &str,
    normalized: &str,
    query: &str,
) -> Result<Response, Problem> {
    let (gateway, config) = (&worker.gateway, &*worker.gateway.config);
    let Some(frontend) = &config.frontend else {
        let has_account_page = config.portal.is_some() && matches!(path, "" | "/") && call.method.is_safe();
        let account_page = || redirect(StatusCode::FOUND, format!("{}/_auth/", config.public_url));
        return has_account_page.then(account_page).ok_or_else(Problem::not_found);
    };
    call.log_path(&[config.public_url.path(), path].concat());
    call.log.route = Some("frontend".into());
    let query = call.site_query(query);
    if path.is_empty() {
        // Without its final slash the page's relative links would leave `public_url`.
        return Ok(to_folder(config, path, &query.text));
    }
    let caller = match identify(call, &query, Effect::Site).await {
        Err(_) if frontend.access == Access::Public => {
            call.log.user = None;
            Caller::visitor(call.address)
        }
        identified => identified?,
    };
    let mut memory = gateway.reply_memory(caller.id);
    let admission = Admission::new(call, caller, None, !call.method.is_safe());
    let variant = filter::variant(&call.headers, frontend, path, normalized);
    let mut reply = match (&frontend.source, &worker.pools.frontend) {
        (FrontendSource::Upstream(server), Some(pool)) => {
            let application = Application { server, pool, filter: FileFilter::new(gateway, variant) };
            Box::pin(application.fetch(call, &admission, (path, query.text), &mut memory)).await?
        }
        _ => match files::find(gateway, admission.caller.id, path, normalized).await? {
            Some(file) => {
                files::serve(gateway, (&call.method, &call.headers), ReplyKey { file, variant }, &mut memory).await?
            }
            None => return Ok(to_folder(config, path, &query.text)),
        },
    };
    if admission.caller.session.is_some() {
        make_private(reply.headers_mut());
    }
    deliver(call, reply, admission, memory).await
}

fn to_folder(config: &Config, path: &str, query: &str) -> Response {
    redirect(StatusCode::PERMANENT_REDIRECT, form::with_query(&format!("{}{path}/", config.public_url), query))
}
