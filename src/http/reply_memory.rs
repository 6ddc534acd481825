//! Charges the memory of one reply to its caller, from before it is gathered until it has left.

use std::{sync::Arc, time::Duration};

use tokio::time::timeout;

use super::{
    Body, Kind, Problem, Response,
    budget::{Budget, Reservation},
    caller_id::CallerId,
};

/// A shorter reply is not charged: it takes no more than its request does.
pub const MAX_UNCHARGED_LEN: u64 = 16 << 10;
/// What the buffers of a client's connection can copy of a reply.
const OUTGOING_BUFFERS: u64 = 128 << 10;
/// The same with the chunks on their way from a server or a disk.
const ALL_BUFFERS: u64 = 3 * OUTGOING_BUFFERS;

pub struct ReplyMemory<'a> {
    budget: &'a Budget,
    caller: CallerId,
    max_wait: Duration,
    reservation: Option<Reservation>,
    /// What has been gathered and the state of decoders, as opposed to the connections' buffers.
    working: u64,
}

/// In a reply's extensions, for whoever writes it to the client.
#[derive(Clone)]
pub struct ReplyCharge {
    _reservation: Arc<Reservation>,
}

/// What the connections' buffers can come to hold of this body.
fn buffered_len(body: &Body) -> u64 {
    match body.length() {
        Some(..=MAX_UNCHARGED_LEN) => 0,
        Some(length) if body.is_all_in_hand() => length.min(OUTGOING_BUFFERS),
        length => length.map_or(ALL_BUFFERS, |length| length.saturating_mul(2).min(ALL_BUFFERS)),
    }
}

pub fn no_room() -> Problem {
    Problem::new(Kind::NoRoom, "Too many large replies are under way. Nothing was changed.")
        .detail("limits.max_reply_memory is reached, or one person's share of it.")
}

impl<'a> ReplyMemory<'a> {
    pub fn new(budget: &'a Budget, caller: CallerId, max_wait: Duration) -> Self {
        Self { budget, caller, max_wait, reservation: None, working: 0 }
    }

    pub fn caller(&self) -> CallerId {
        self.caller
    }

    /// Makes room before a write is sent, because its reply must not be dropped afterwards.
    pub async fn reserve_for_any_reply(&mut self) -> Result<(), Problem> {
        self.wait_for(ALL_BUFFERS).await
    }

    /// Makes room to stream any body through decoders and encoders that need `working` bytes.
    pub async fn reserve_for_streaming(&mut self, working: u64) -> Result<(), Problem> {
        self.working = self.working.max(working);
        self.wait_for(ALL_BUFFERS + self.working).await
    }

    /// Tells whether there is room to hold `working` bytes in all. Nobody waits for more while they hold some,
    /// since all could end up waiting for each other.
    pub fn try_hold(&mut self, working: u64) -> bool {
        let size = ALL_BUFFERS + working;
        let has_room = match &mut self.reservation {
            Some(reservation) => reservation.try_grow_to(size),
            none => {
                *none = self.budget.try_reserve(self.caller, size);
                none.is_some()
            }
        };
        if has_room {
            self.working = working;
        }
        has_room
    }

    /// Once gathering is over, only this much is still held.
    pub fn keep(&mut self, working: u64) {
        self.working = self.working.min(working);
    }

    async fn wait_for(&mut self, size: u64) -> Result<(), Problem> {
        if let Some(reservation) = &mut self.reservation {
            // What has been let in goes on.
            reservation.try_grow_to(size);
            return Ok(());
        }
        self.reservation = self.budget.try_reserve(self.caller, size);
        if self.reservation.is_none() {
            let waiting = Box::pin(timeout(self.max_wait, self.budget.reserve(self.caller, size)));
            self.reservation = Some(waiting.await.map_err(|_| no_room())?);
        }
        Ok(())
    }

    /// Waits for room for the reply, and lets it carry the charge.
    pub async fn charge(mut self, mut reply: Response) -> Result<Response, Problem> {
        let buffered = buffered_len(reply.body());
        if buffered == 0 {
            return Ok(reply);
        }
        self.wait_for(buffered + self.working).await?;
        if let Some(mut reservation) = self.reservation {
            reservation.shrink_to(buffered + self.working);
            reply.extensions_mut().insert(ReplyCharge { _reservation: Arc::new(reservation) });
        }
        Ok(reply)
    }
}
