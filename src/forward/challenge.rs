//! Answers for an upstream that asks for Windows authentication, which no token would satisfy.

use http::StatusCode;

use crate::{
    arcgis::rejection::{Detector, Verdict},
    http::{Kind, Problem, Response, windows_auth::windows_authentication},
    telemetry::RequestLog,
};

pub async fn refuse_windows_authentication(reply: &mut Response, log: &RequestLog) -> Result<(), Problem> {
    let Some(cause) = windows_authentication(reply.status(), reply.headers()) else { return Ok(()) };
    // IIS adds its challenge to any 401, also to one in which ArcGIS rejects a token.
    if let Ok(Some(start)) = reply.body_mut().chunk().await {
        let verdict = Detector::new(StatusCode::OK, reply.headers()).push(&start);
        reply.body_mut().put_back(start);
        if verdict == Some(Verdict::Rejected) {
            return Ok(());
        }
    }
    tracing::warn!(route = log.route.as_deref(), id = log.id(), cause, "upstream failed");
    Err(Problem::new(Kind::UpstreamUnreachable, "The server asks for Windows authentication.").detail(cause))
}
