//! The last step for a reply from a route or the frontend: its memory is charged, and its admission goes with it.

use std::{
    sync::Arc,
    task::{Context, Poll},
};

use bytes::Bytes;
use http::{Method, StatusCode};

use super::{admission::Admission, call::Call, process::ProcessState, websocket};
use crate::http::{Body, BoxError, Problem, Response, body::ChunkSource, reply_memory::ReplyMemory};

pub async fn deliver(
    call: &mut Call<'_>,
    mut reply: Response,
    admission: Admission,
    memory: ReplyMemory<'_>,
) -> Result<Response, Problem> {
    let tunnel = (reply.status() == StatusCode::SWITCHING_PROTOCOLS).then(|| hyper::upgrade::on(&mut reply));
    // Upstream's reason phrase is not ours to repeat.
    reply.extensions_mut().clear();
    if let Some(upstream) = tunnel {
        return websocket::open_tunnel(call, reply, upstream, admission);
    }
    let (process, generation) = (&call.gateway.process, call.gateway.process.generation());
    let reply = if call.method == Method::HEAD { reply } else { memory.charge(reply).await? };
    // Whoever has made a change must learn its outcome, whatever a reload has done since.
    if admission.is_write {
        return Ok(reply);
    }
    admission.may_finish(process)?;
    if reply.body().is_all_in_hand() {
        return Ok(reply);
    }
    let process = process.clone();
    Ok(reply.map(|body| Body::from_source(AdmittedBody { body, admission, process, judged_at: generation })))
}

/// Breaks off when a reload shuts its reader out.
struct AdmittedBody {
    body: Body,
    admission: Admission,
    process: Arc<ProcessState>,
    /// The generation of the settings that last judged it.
    judged_at: u64,
}

impl ChunkSource for AdmittedBody {
    fn poll_chunk(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Bytes, BoxError>>> {
        let generation = self.process.generation();
        if generation != self.judged_at {
            self.admission.may_finish(&self.process)?;
            self.judged_at = generation;
        }
        self.body.poll_chunk(cx)
    }

    fn remaining(&self) -> Option<u64> {
        self.body.length()
    }
}
