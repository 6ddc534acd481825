//! Keeps what a reply holds charged until it has left for the client.

use std::{
    sync::{Arc, Weak},
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::Bytes;
use futures_util::future::BoxFuture;

use super::client_stream::Congestion;
use crate::http::{
    Body, BoxError, Problem, Response,
    body::ChunkSource,
    budget::{Reservation, charged},
    progress_timer::ProgressTimer,
    reply_memory::{MAX_UNCHARGED_LEN, Renewal, ReplyCharge},
};

/// A stream whose server is silent for so long gives its memory back.
const PAUSE: Duration = Duration::from_secs(1);

/// Hands its reservation to the connection once hyper has let go of the last chunk, since TLS may still hold a copy.
struct Charge {
    reservation: Arc<Reservation>,
    congestion: Arc<Congestion>,
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.congestion.hold_until_cleared(self.reservation.clone());
    }
}

struct ChargedBody {
    body: Body,
    congestion: Arc<Congestion>,
    charge: Option<Arc<Charge>>,
    /// Is alive for as long as bytes from before a pause have not left.
    before_pause: Weak<Reservation>,
    uncharged_len: u64,
    renewal: Option<Renewal>,
    renewing: Option<BoxFuture<'static, Result<Option<Arc<Reservation>>, Problem>>>,
    silence: Option<ProgressTimer>,
}

impl ChargedBody {
    fn charge_to(&mut self, reservation: Arc<Reservation>) {
        self.charge = Some(Arc::new(Charge { reservation, congestion: self.congestion.clone() }));
    }

    fn poll_room(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Problem>> {
        let is_due = self.charge.is_none() && self.uncharged_len > MAX_UNCHARGED_LEN;
        let Some(renewal) = self.renewal.as_ref().filter(|_| is_due) else { return Poll::Ready(Ok(())) };
        let renewed =
            ready!(self.renewing.get_or_insert_with(|| Box::pin(renewal.clone().reserve())).as_mut().poll(cx));
        self.renewing = None;
        match renewed? {
            Some(reservation) => self.charge_to(reservation),
            None => self.renewal = None,
        }
        Poll::Ready(Ok(()))
    }

    fn release_in_a_pause(&mut self, cx: &mut Context<'_>) {
        let Some(charge) = self.charge.as_ref().filter(|_| self.renewal.is_some()) else { return };
        if self.silence.get_or_insert_with(|| ProgressTimer::new(PAUSE)).watch::<()>(cx, Poll::Pending).is_ready() {
            self.before_pause = Arc::downgrade(&charge.reservation);
            self.charge = None;
            self.uncharged_len = 0;
        }
    }
}

impl ChunkSource for ChargedBody {
    fn poll_chunk(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Bytes, BoxError>>> {
        ready!(self.poll_room(cx))?;
        let Poll::Ready(chunk) = self.body.poll_chunk(cx)? else {
            self.release_in_a_pause(cx);
            return Poll::Pending;
        };
        self.silence.iter_mut().for_each(ProgressTimer::stop_waiting);
        if let Some(reservation) = std::mem::take(&mut self.before_pause).upgrade() {
            self.charge_to(reservation);
        }
        Poll::Ready(chunk.map(|chunk| match &self.charge {
            Some(charge) => Ok(charged(chunk, charge.clone())),
            None => {
                self.uncharged_len += chunk.len() as u64;
                Ok(chunk)
            }
        }))
    }

    fn remaining(&self) -> Option<u64> {
        self.body.length()
    }
}

/// Ties a reply's charge to its bytes, which hyper keeps after it has dropped the body.
pub fn tie_charge(mut reply: Response, congestion: &Arc<Congestion>) -> Response {
    let Some(ReplyCharge { reservation, renewal }) = reply.extensions_mut().remove() else { return reply };
    let charge = reservation.map(|reservation| Charge { reservation, congestion: congestion.clone() });
    reply.map(|mut body| match body.is_all_in_hand() {
        true => charged(body.take_in_hand(), charge).into(),
        false => Body::from_source(ChargedBody {
            body,
            congestion: congestion.clone(),
            charge: charge.map(Arc::new),
            before_pause: Weak::new(),
            uncharged_len: 0,
            renewal,
            renewing: None,
            silence: None,
        }),
    })
}
