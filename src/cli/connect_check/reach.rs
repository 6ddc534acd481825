//! Whether a server can be reached, and answers at all.

use std::time::Duration;

use http::header;

use super::{
    certificate_diagnosis,
    report::Finding::{self, Broken, Doubtful, Good},
};
use crate::{
    config::BaseUrl,
    errors::{ConnectionFault, advice},
    forward::TrialRequest,
    http::{
        Kind, Problem,
        client::connect::{Connector, Protocol},
        headers, root_cause,
    },
};

pub const TIMEOUT: Duration = Duration::from_secs(10);

pub async fn connect(connector: &Connector, server: &BaseUrl) -> Finding {
    let origin = server.origin();
    let error = match connector.connect(server, Protocol::Http1).await {
        Ok(_) if server.is_https() => return Good(format!("{origin} is reachable and its certificate is trusted")),
        Ok(_) => return Good(format!("{origin} is reachable, without TLS")),
        Err(error) => error,
    };
    if let Some(fault) = ConnectionFault::in_certificate(&*error)
        && let Some(diagnosis) = certificate_diagnosis::diagnose(server, fault).await
    {
        return Broken(format!("cannot connect to {origin}. {diagnosis}"));
    }
    Broken(format!(
        "cannot connect to {origin}: {}. {}",
        root_cause(&*error),
        advice(ConnectionFault::of_connecting(&*error))
    ))
}

/// What it means that a trial request ended in the error that a client would have got.
pub fn failed(server: &BaseUrl, problem: &Problem) -> Finding {
    let details = problem.details.iter().map(|detail| detail.trim_end_matches('.')).collect::<Vec<_>>().join(". ");
    match problem.kind {
        Kind::UpstreamSlow => Doubtful(format!("{server} does not answer within {TIMEOUT:?}. Check the server's log.")),
        Kind::UpstreamBroken => Broken(format!("{server} gives no answer: {details}.")),
        _ => Broken(format!("{server} turns arcgate away. {details}.")),
    }
}

/// Also sends `request`, and looks for what would fail any request, with a token or without.
pub async fn connect_and_ask(connector: &Connector, server: &BaseUrl, request: &TrialRequest<'_>) -> Finding {
    let reached = match connect(connector, server).await {
        Good(reached) => reached,
        failed => return failed,
    };
    let reply = match request.send(None).await {
        Ok(reply) => reply,
        Err(problem) => return failed(server, &problem),
    };
    let (status, location) = (reply.status, headers::text(&reply.headers, header::LOCATION));
    let leads_to_https = |location: &str| {
        let target = url::Url::parse(location);
        target.is_ok_and(|target| target.scheme() == "https" && target.host_str() == Some(server.host()))
    };
    if status.is_redirection() && !server.is_https() && location.is_some_and(leads_to_https) {
        Broken(format!("{server} redirects to https. Give upstream the https address."))
    } else if status.is_server_error() {
        Doubtful(format!(
            "{server} answers HTTP {}. Check that the server behind it runs, and its log.",
            status.as_u16()
        ))
    } else {
        Good(reached)
    }
}
