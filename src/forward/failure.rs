//! Tells the client and the log what became of a request whose connection failed.

use crate::{
    errors::{ConnectionFault, advice},
    http::{Kind, Problem, client::SendError, is_timeout, root_cause},
    telemetry::RequestLog,
};

pub fn explain(error: SendError, is_read: bool, log: &RequestLog) -> Problem {
    let cause = error.cause();
    let (is_slow, said) = (is_timeout(cause), root_cause(cause));
    tracing::warn!(route = log.route.as_deref(), id = log.id(), cause = said, "upstream failed");
    match &error {
        SendError::Unreachable(_) => {
            let kind = if is_slow { Kind::UpstreamSlow } else { Kind::UpstreamUnreachable };
            Problem::new(kind, "arcgate cannot connect to the server. Nothing was sent.")
                .detail(said)
                .detail(advice(ConnectionFault::of_connecting(cause)))
        }
        SendError::Unprocessed(_) => {
            Problem::new(Kind::UpstreamUnreachable, "The server refuses to take the request. Nothing was done.")
                .detail(said)
                .detail("If the server is not overloaded, set outbound.http2 = false.")
        }
        _ if is_slow && is_read => {
            Problem::new(Kind::UpstreamSlow, "The server did not answer within outbound.timeout.")
        }
        _ if is_slow => Problem::new(
            Kind::UpstreamSlow,
            "The server did not answer within outbound.timeout. \
                 The outcome is unknown: check before you try again.",
        ),
        _ if is_read => Problem::new(Kind::UpstreamBroken, "The connection to the server broke before it answered.")
            .detail(said)
            .detail(advice(ConnectionFault::once_connected(cause))),
        _ => Problem::new(
            Kind::OutcomeUnknown,
            "The connection to the server broke, so the outcome is unknown. \
                 The request was not sent again: check before you repeat it.",
        )
        .detail(said),
    }
}
