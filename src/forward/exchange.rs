//! Sends a request upstream until its reply is one for the client: add the token, look, refresh, send again.

use async_trait::async_trait;
use http::{Method, StatusCode, header};

use super::{
    credential::TargetCredential,
    detection,
    lent_tokens::Ledger,
    request::{Authorization, UpstreamRequest},
    route_call::RouteCall,
    scrubbed_reply::{BodyKind, ScrubbedReply},
    sender::Sender,
};
use crate::{
    arcgis::{
        Token,
        error_message::{error_message, error_start},
        rejection::Verdict,
    },
    clock::Millis,
    http::{Kind, Problem, Response, parameters::ParameterChanges},
    telemetry::RequestLog,
};

/// How many replies a request may get. A connection that failed brought none, and does not count.
const MAX_SENDS: u8 = 3;

/// Is asked anew before each send, because its changes may hold tokens.
#[async_trait]
pub trait RequestEditor: Sync {
    async fn edit(
        &self,
        request: &UpstreamRequest<'_>,
        ledger: Option<&Ledger<'_>>,
        log: &RequestLog,
    ) -> Result<ParameterChanges, Problem>;
}

struct Exchange<'a> {
    call: RouteCall<'a>,
    sender: Sender<'a>,
    /// None where arcgate adds no token.
    credential: Option<TargetCredential<'a>>,
    ledger: Option<Ledger<'a>>,
    editor: Option<&'a dyn RequestEditor>,
}

pub async fn run(
    call: RouteCall<'_>,
    request: &mut UpstreamRequest<'_>,
    editor: Option<&dyn RequestEditor>,
    now: Millis,
    log: &mut RequestLog,
) -> Result<ScrubbedReply, Problem> {
    let RouteCall { gateway, pools, admission, target, operation } = call;
    let credential = TargetCredential::of(call, now).await?;
    let (pool, is_tile) = (&pools.routes[target.index], operation.is_tile(&target.segments));
    let mut exchange = Exchange {
        call,
        sender: Sender::to_arcgis(pool, &gateway.process, admission, request.is_read, is_tile),
        ledger: Ledger::of(call, credential.as_ref()),
        credential,
        editor,
    };
    let (mut reply, mut verdict) = exchange.send_until_accepted(request, log).await?;
    let mut kind = BodyKind::of(operation.content, request.is_jsonp, &reply, verdict);
    // A part of a document cannot be rewritten, and a token could be read out in two ranges.
    let needs_whole = reply.status() == StatusCode::PARTIAL_CONTENT && kind != BodyKind::Data;
    if needs_whole && request.is_read && request.headers.remove(header::RANGE).is_some() {
        drop(reply);
        (reply, verdict) = Box::pin(exchange.send_until_accepted(request, log)).await?;
        kind = BodyKind::of(operation.content, request.is_jsonp, &reply, verdict);
    }

    let own = exchange.credential.as_ref().map(|credential| credential.token.token());
    let lent = match &exchange.ledger {
        Some(ledger) => Box::pin(ledger.tokens()).await,
        None => Vec::new(),
    };
    if log.arcgis_error.is_some()
        && gateway.process.recorder.activity.is_on()
        && let Some(start) = error_start(reply.headers(), reply.body().in_hand())
    {
        Box::pin(explain_error(&start, request, own.into_iter().chain(&lent), log)).await;
    }
    Ok(ScrubbedReply::new(call, (reply, verdict, kind), own, &lent))
}

impl Exchange<'_> {
    async fn send_until_accepted(
        &mut self,
        request: &mut UpstreamRequest<'_>,
        log: &mut RequestLog,
    ) -> Result<(Response, Verdict), Problem> {
        let mut sends = 0;
        loop {
            let changes = match self.editor {
                Some(editor) => editor.edit(request, self.ledger.as_ref(), log).await?,
                None => ParameterChanges::default(),
            };
            let authorization = self.credential.as_ref().map(|credential| Authorization {
                token: credential.token.token(),
                carrier: request.carrier(self.call),
                referer: credential.plan.as_ref().and_then(|plan| plan.referer.as_ref()),
            });
            let (mut reply, verdict) =
                self.sender.send(|| request.to_send(&changes, authorization.as_ref()), log).await?;
            drop(changes);
            sends += 1;
            let may_send_again = sends < MAX_SENDS;
            log.arcgis_error = detection::error_code(&reply, verdict, self.credential.is_some());
            let Some(credential) = &mut self.credential else { return without_token(self.call, reply, verdict) };
            let is_read_by_head = request.method == Method::HEAD && request.is_read;
            match verdict {
                Verdict::Data if is_read_by_head && may_send_again && detection::may_describe_rejection(&reply) => {
                    request.method = Method::GET;
                }
                Verdict::Data => {
                    credential.token.accepted();
                    return Ok((reply, verdict));
                }
                Verdict::Rejected => {
                    if request.body.is_some() {
                        // The server may not have read the body, and may be about to hang up.
                        reply.body_mut().retire_connection();
                    }
                    reply.into_body().discard();
                    if !Box::pin(credential.rejected(may_send_again)).await? {
                        return Err(credential.token_rejected_problem());
                    }
                    log.replays += 1;
                }
                Verdict::Suspected if request.is_read && Box::pin(credential.rejected(may_send_again)).await? => {
                    log.replays += 1;
                }
                Verdict::Suspected | Verdict::Error(_) => return Ok((reply, verdict)),
            }
        }
    }
}

fn without_token(call: RouteCall, reply: Response, verdict: Verdict) -> Result<(Response, Verdict), Problem> {
    match verdict {
        // The reply is the client's own affair.
        _ if call.route().passes_client_tokens() => Ok((reply, Verdict::Data)),
        // ArcGIS's demand for a token would open a password dialog in the visitor's app.
        Verdict::Rejected if call.caller().session.is_none() => Err(Problem::signed_out()),
        Verdict::Rejected => {
            Err(Problem::new(Kind::NotAdmitted, "This is open only to the people in the route's allow list."))
        }
        _ => Ok((reply, verdict)),
    }
}

/// Notes ArcGIS's message for the status page, less whatever it repeats of the request.
async fn explain_error(
    start: &[u8],
    request: &UpstreamRequest<'_>,
    secrets: impl Iterator<Item = &Token>,
    log: &mut RequestLog,
) {
    let Some(mut private) = request.private_text().await else { return };
    private.extend(secrets.flat_map(|token| [b" ", token.expose_bytes()].concat()));
    log.explain(error_message(start, &private).unwrap_or_default(), Vec::new());
}
