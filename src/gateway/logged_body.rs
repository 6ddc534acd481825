//! Holds back a request's line in the log until its streamed reply has ended, so that the line tells how.

use std::{
    sync::Arc,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use http::header;

use crate::{
    http::{Body, BoxError, Kind, Problem, Response, body::ChunkSource, headers, is_timeout, root_cause},
    telemetry::{CutOff, Recorder, RequestLog},
};

pub struct LoggedBody {
    body: Body,
    /// hyper does not ask for the end of a body once it has the bytes that the head promised.
    unsent: Option<u64>,
    log: RequestLog,
    recorder: Arc<Recorder>,
}

impl LoggedBody {
    pub fn is_needed_for(reply: &Response) -> bool {
        !reply.body().is_all_in_hand() && !matches!(reply.status().as_u16(), 101 | 204 | 304)
    }

    pub fn wrap(reply: &mut Response, mut log: RequestLog, recorder: Arc<Recorder>) {
        let body = std::mem::take(reply.body_mut());
        let unsent = body.length().or_else(|| headers::text(reply.headers(), header::CONTENT_LENGTH)?.parse().ok());
        log.until_head = Some(log.began.elapsed());
        *reply.body_mut() = Body::from_source(Self { body, unsent, log, recorder });
    }

    #[cold]
    fn note_failure(&mut self, error: &BoxError) {
        let (log, cause) = (&mut self.log, root_cause(&**error));
        if let Some(refusal) = error.downcast_ref::<Problem>() {
            log.error = Some(refusal.kind);
            return log.explain("A reload took away access to a reply that was under way.", vec![cause]);
        }
        tracing::warn!(route = log.route.as_deref(), id = log.id(), cause, "a reply broke off midway");
        log.error = Some(if is_timeout(&**error) { Kind::UpstreamSlow } else { Kind::UpstreamBroken });
        log.cut_off = Some(CutOff::Upstream);
        log.explain("The reply broke off midway.", vec![cause]);
    }
}

impl ChunkSource for LoggedBody {
    fn poll_chunk(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Bytes, BoxError>>> {
        let chunk = ready!(self.body.poll_chunk(cx));
        match &chunk {
            Some(Ok(bytes)) => self.unsent = self.unsent.map(|unsent| unsent.saturating_sub(bytes.len() as u64)),
            Some(Err(error)) => self.note_failure(error),
            None => self.unsent = Some(0),
        }
        Poll::Ready(chunk)
    }

    fn remaining(&self) -> Option<u64> {
        self.body.length()
    }
}

impl Drop for LoggedBody {
    fn drop(&mut self) {
        if self.unsent != Some(0) && self.body.length() != Some(0) {
            self.log.cut_off.get_or_insert(CutOff::Client);
        }
        self.recorder.record(&mut self.log);
    }
}
