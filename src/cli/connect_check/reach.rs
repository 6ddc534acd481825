//! Whether a server can be reached, and answers at all.

use std::time::Duration;

use http::header;
use reqwest::RequestBuilder;

use super::{
    certificate,
    report::Finding::{self, Broken, Doubtful, Good},
};
use crate::{
    config::BaseUrl,
    http::{
        client::{
            connect::{Connector, Protocol},
            remedy, remedy_once_connected,
        },
        headers, root_cause,
        windows_auth::windows_authentication,
    },
};

pub const TIMEOUT: Duration = Duration::from_secs(10);

pub async fn connect(connector: &Connector, server: &BaseUrl) -> Finding {
    let origin = server.origin();
    let cause = match connector.connect(server, Protocol::Http1).await {
        Ok(_) if server.is_https() => return Good(format!("{origin} is reachable and its certificate is trusted")),
        Ok(_) => return Good(format!("{origin} is reachable, without TLS")),
        Err(error) => root_cause(&*error),
    };
    Broken(match certificate::diagnose(server, &cause).await {
        Some(diagnosis) => format!("cannot connect to {origin}. {diagnosis}"),
        None => format!("cannot connect to {origin}: {cause}. {}", remedy(&cause)),
    })
}

/// Also sends `request`, and looks for what would fail any request, with a token or without.
pub async fn connect_and_ask(connector: &Connector, server: &BaseUrl, request: RequestBuilder) -> Finding {
    let reached = match connect(connector, server).await {
        Good(reached) => reached,
        failed => return failed,
    };
    let reply = match request.send().await {
        Ok(reply) => reply,
        Err(error) if error.is_timeout() => {
            return Doubtful(format!("{server} does not answer within {TIMEOUT:?}. Check the server's log."));
        }
        Err(error) => {
            let cause = root_cause(&error.without_url());
            return Broken(format!("{server} gives no answer: {cause}. {}", remedy_once_connected(&cause)));
        }
    };
    let (status, location) = (reply.status(), headers::text(reply.headers(), header::LOCATION));
    let leads_to_https = |location: &str| {
        let target = url::Url::parse(location);
        target.is_ok_and(|target| target.scheme() == "https" && target.host_str() == Some(server.host()))
    };
    match windows_authentication(status, reply.headers()) {
        Some(cause) => Broken(format!("{server} turns arcgate away. {cause}")),
        None if status.is_redirection() && !server.is_https() && location.is_some_and(leads_to_https) => {
            Broken(format!("{server} redirects to https. Give upstream the https address."))
        }
        None if status.is_server_error() => Doubtful(format!(
            "{server} answers HTTP {}. Check that the server behind it runs, and its log.",
            status.as_u16()
        )),
        None => Good(reached),
    }
}
