//! Gets one reply out of a server, over another connection if the first one fails and that is safe (P4).

use std::time::Instant;

use http::{Request, StatusCode};

use super::{detection, failure};
use crate::{
    arcgis::rejection::Verdict,
    gateway::{Admission, ProcessState},
    http::{
        Body, Problem, Response,
        client::{Reuse, SendError, SendOptions, pool::Pool},
        is_timeout,
    },
    telemetry::RequestLog,
};

pub struct Sender<'a> {
    pool: &'a Pool,
    process: &'a ProcessState,
    admission: &'a Admission,
    is_read: bool,
    /// Whether a reply may be an error in disguise.
    is_to_arcgis: bool,
    options: SendOptions,
    has_sent: bool,
    was_refused: bool,
}

impl<'a> Sender<'a> {
    pub fn to_app(pool: &'a Pool, process: &'a ProcessState, admission: &'a Admission, is_read: bool) -> Self {
        let reuse = if is_read { Reuse::Any } else { Reuse::RecentOnly };
        let options = SendOptions { reuse, may_use_http2: true, is_tile: false };
        Self { pool, process, admission, is_read, is_to_arcgis: false, options, has_sent: false, was_refused: false }
    }

    pub(super) fn to_arcgis(
        pool: &'a Pool,
        process: &'a ProcessState,
        admission: &'a Admission,
        is_read: bool,
        is_tile: bool,
    ) -> Self {
        let plain = Self::to_app(pool, process, admission, is_read);
        Self { is_to_arcgis: true, options: SendOptions { is_tile, ..plain.options }, ..plain }
    }

    pub async fn send(
        &mut self,
        request: impl Fn() -> Result<Request<Body>, Problem>,
        log: &mut RequestLog,
    ) -> Result<(Response, Verdict), Problem> {
        loop {
            let began = Instant::now();
            let permit = self.pool.permit(self.admission.caller.id).await?;
            self.check_admission()?;
            log.sends += 1;
            let sent = match self.pool.send(request()?, self.options, permit).await {
                Ok(mut reply) if self.is_to_arcgis => {
                    detection::judge(&mut reply).await.map(|verdict| (reply, verdict)).map_err(SendError::Broken)
                }
                sent => sent.map(|reply| (reply, Verdict::Data)),
            };
            log.upstream += began.elapsed();
            match sent {
                Ok((mut reply, verdict)) => {
                    self.has_sent = true;
                    if reply.status() == StatusCode::UNAUTHORIZED {
                        Box::pin(detection::refuse_windows_authentication(&mut reply, log)).await?;
                    }
                    return Ok((reply, verdict));
                }
                // One refusal is usual when a server winds a connection down.
                Err(SendError::Unprocessed(_)) if !self.was_refused => self.was_refused = true,
                Err(SendError::Unprocessed(_)) if self.options.may_use_http2 => self.options.may_use_http2 = false,
                Err(SendError::Broken(cause))
                    if self.is_read && self.options.reuse != Reuse::None && !is_timeout(&*cause) =>
                {
                    self.has_sent = true;
                    self.options.reuse = Reuse::None;
                }
                Err(error) => return Err(failure::explain(error, self.is_read, log)),
            }
        }
    }

    /// The wait for a permit or a token may have outlasted the session or the settings.
    fn check_admission(&self) -> Result<(), Problem> {
        let has_ended = || self.admission.caller.session.as_ref().is_some_and(|session| session.is_ended());
        match self.has_sent {
            false => self.admission.may_begin(self.process),
            true if has_ended() => Err(Problem::signed_out()),
            true => self.admission.may_finish(self.process),
        }
    }
}
