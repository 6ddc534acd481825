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
/// A long reply brings more than this with its head.
const QUIET_START_LEN: usize = 4 << 10;
/// What the buffers of a client's connection can copy of a reply.
const OUTGOING_BUFFERS: u64 = 128 << 10;
/// The same with the chunks on their way from a server or a disk.
const ALL_BUFFERS: u64 = 3 * OUTGOING_BUFFERS;

pub struct ReplyMemory<'a> {
    budget: &'a Budget,
    caller: CallerId,
    max_wait: Duration,
    /// The reply tells of a change that was made, so it goes out even if it finds no room.
    is_owed: bool,
    reservation: Option<Reservation>,
    /// What has been gathered and the state of decoders, as opposed to the connections' buffers.
    working: u64,
}

/// In a reply's extensions, for whoever writes it to the client.
#[derive(Clone)]
pub struct ReplyCharge {
    pub reservation: Option<Arc<Reservation>>,
    /// For a stream that holds nothing while its server is silent, and so may give its reservation back.
    pub renewal: Option<Renewal>,
}

#[derive(Clone)]
pub struct Renewal {
    budget: Budget,
    caller: CallerId,
    max_wait: Duration,
    is_owed: bool,
}

impl Renewal {
    pub async fn reserve(self) -> Result<Option<Arc<Reservation>>, Problem> {
        let mut memory = ReplyMemory::new(&self.budget, self.caller, self.max_wait);
        memory.is_owed = self.is_owed;
        memory.wait_for(ALL_BUFFERS).await?;
        Ok(memory.reservation.map(Arc::new))
    }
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
        Self { budget, caller, max_wait, is_owed: false, reservation: None, working: 0 }
    }

    pub fn caller(&self) -> CallerId {
        self.caller
    }

    /// Waits until a reply would have room, before a write is sent. It takes none, since the server may be slow.
    pub async fn expect_reply_to_write(&mut self) -> Result<(), Problem> {
        self.wait_for(ALL_BUFFERS).await?;
        self.reservation = None;
        self.is_owed = true;
        Ok(())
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
        has_room || self.is_owed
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
            self.reservation = waiting.await.ok();
        }
        if self.reservation.is_some() || self.is_owed { Ok(()) } else { Err(no_room()) }
    }

    /// Waits for room for the reply, and lets it carry the charge.
    pub async fn charge(mut self, mut reply: Response) -> Result<Response, Problem> {
        let buffered = buffered_len(reply.body());
        if buffered == 0 {
            return Ok(reply);
        }
        let (size, may_pause) = (buffered + self.working, reply.body().length().is_none() && self.working == 0);
        if may_pause && reply.body().in_hand().len() < QUIET_START_LEN {
            // It may well end, or fall silent, before it needs any.
            self.try_hold(0);
        } else {
            self.wait_for(size).await?;
        }
        let Self { budget, caller, max_wait, is_owed, mut reservation, .. } = self;
        reservation.iter_mut().for_each(|reservation| reservation.shrink_to(size));
        let renewal = may_pause.then(|| Renewal { budget: budget.clone(), caller, max_wait, is_owed });
        reply.extensions_mut().insert(ReplyCharge { reservation: reservation.map(Arc::new), renewal });
        Ok(reply)
    }
}
