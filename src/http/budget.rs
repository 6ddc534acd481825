//! Shares out anything scarce, such as memory, threads or a server's connections, so that nobody can use it all up.
//!
//! There is one rule: a caller must leave as much free as they hold. Only their sole reservation may take more, so
//! that one request can be as large as the budget and a newcomer can have whatever is left.

use std::{
    collections::VecDeque,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    },
};

use bytes::Bytes;
use dashmap::DashMap;
use tokio::sync::oneshot;

use super::caller_id::CallerId;
use crate::system::lock;

#[derive(Clone)]
pub struct Budget(Arc<Shares>);

struct Shares {
    total: u64,
    free: AtomicU64,
    held: DashMap<CallerId, u64, foldhash::fast::RandomState>,
    /// Spares a release the lock on `waiting` while nobody waits.
    has_waiters: AtomicBool,
    /// The caller who was served longest ago comes first.
    waiting: Mutex<VecDeque<(CallerId, VecDeque<Waiter>)>>,
}

struct Waiter {
    size: u64,
    granted: oneshot::Sender<Reservation>,
}

/// A share of a budget, returned on drop.
pub struct Reservation {
    budget: Budget,
    caller: CallerId,
    size: u64,
}

impl Budget {
    pub fn new(total: u64) -> Self {
        let (held, has_waiters, waiting) = Default::default();
        Self(Arc::new(Shares { total, free: total.into(), held, has_waiters, waiting }))
    }

    /// A reservation of nothing, which can grow.
    pub fn begin(&self, caller: CallerId) -> Reservation {
        Reservation { budget: self.clone(), caller, size: 0 }
    }

    pub fn try_reserve(&self, caller: CallerId, size: u64) -> Option<Reservation> {
        self.0.take(caller, 0, size).then(|| Reservation { budget: self.clone(), caller, size })
    }

    /// Waits until the rule allows it. Dropping the future gives up its place.
    pub async fn reserve(&self, caller: CallerId, size: u64) -> Reservation {
        let size = size.min(self.0.total);
        if let Some(reservation) = self.try_reserve(caller, size) {
            return reservation;
        }
        let (granted, reservation) = oneshot::channel();
        {
            let mut waiting = lock(&self.0.waiting);
            match waiting.iter_mut().find(|(other, _)| *other == caller) {
                Some((_, queue)) => queue.push_back(Waiter { size, granted }),
                None => waiting.push_back((caller, [Waiter { size, granted }].into())),
            }
            self.0.has_waiters.store(true, SeqCst);
        }
        // A release may have come before this waiter could be seen.
        self.serve_waiters();
        reservation.await.expect("a waiter is removed only when it is served or gone")
    }

    fn serve_waiters(&self) {
        while let Some((granted, reservation)) = self.next_grant() {
            // Outside the lock: if the waiter has just gone, its share is released here.
            drop(granted.send(reservation));
        }
    }

    fn next_grant(&self) -> Option<(oneshot::Sender<Reservation>, Reservation)> {
        let mut waiting = lock(&self.0.waiting);
        waiting.retain_mut(|(_, queue)| {
            while queue.pop_front_if(|waiter| waiter.granted.is_closed()).is_some() {}
            !queue.is_empty()
        });
        self.0.has_waiters.store(!waiting.is_empty(), SeqCst);
        let (at, reservation) = (waiting.iter().enumerate())
            .find_map(|(at, (caller, queue))| Some((at, self.try_reserve(*caller, queue.front()?.size)?)))?;
        let (caller, mut queue) = waiting.remove(at).expect("it was just found");
        let waiter = queue.pop_front().expect("it was just found");
        waiting.push_back((caller, queue));
        Some((waiter.granted, reservation))
    }
}

impl Shares {
    /// Adds `more` to a reservation that has `own`, if the rule allows it.
    fn take(&self, caller: CallerId, own: u64, more: u64) -> bool {
        if more > self.free.load(SeqCst) {
            return false;
        }
        let entry = self.held.entry(caller);
        let held = match &entry {
            dashmap::Entry::Occupied(held) => *held.get(),
            dashmap::Entry::Vacant(_) => 0,
        };
        let is_fair = |left: &u64| held == own || held + more <= *left;
        let is_taken = self.free.fetch_update(SeqCst, SeqCst, |free| free.checked_sub(more).filter(is_fair)).is_ok();
        if is_taken {
            entry.insert(held + more);
        }
        is_taken
    }
}

impl Reservation {
    pub fn caller(&self) -> CallerId {
        self.caller
    }

    pub fn try_grow_to(&mut self, size: u64) -> bool {
        let Some(more @ 1..) = size.checked_sub(self.size) else { return true };
        let has_grown = self.budget.0.take(self.caller, self.size, more);
        if has_grown {
            self.size = size;
        }
        has_grown
    }

    pub fn shrink_to(&mut self, size: u64) {
        let Some(less @ 1..) = self.size.checked_sub(size) else { return };
        let shares = &self.budget.0;
        self.size = size;
        shares.held.remove_if_mut(&self.caller, |_, held| {
            *held -= less;
            *held == 0
        });
        shares.free.fetch_add(less, SeqCst);
        if shares.has_waiters.load(SeqCst) {
            self.budget.serve_waiters();
        }
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.shrink_to(0);
    }
}

/// Keeps `charge` alive for as long as the bytes, or any slice of them.
pub fn charged(bytes: Bytes, charge: impl Send + 'static) -> Bytes {
    struct Charged<T> {
        bytes: Bytes,
        _charge: T,
    }
    impl<T> AsRef<[u8]> for Charged<T> {
        fn as_ref(&self) -> &[u8] {
            &self.bytes
        }
    }
    Bytes::from_owner(Charged { bytes, _charge: charge })
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    fn take_all(budget: &Budget, name: &str) -> Vec<Reservation> {
        std::iter::from_fn(|| budget.try_reserve(CallerId::of_person(name), 1)).collect()
    }

    #[test]
    fn each_greedy_caller_leaves_half_of_what_they_found() {
        let (budget, caller) = (Budget::new(64), CallerId::of_person("a"));
        let held = ["a", "b", "c"].map(|name| take_all(&budget, name));
        assert_eq!(held.each_ref().map(Vec::len), [32, 16, 8]);
        drop(held);
        assert!(budget.begin(caller).try_grow_to(64) && !budget.begin(caller).try_grow_to(65));
        assert!(budget.0.held.is_empty());
    }

    #[test]
    fn a_newcomer_goes_before_those_who_hold_a_share_and_a_cancelled_wait_costs_nothing() {
        let budget = Budget::new(4);
        let mut held: Vec<_> = ["a", "b", "c"].into_iter().flat_map(|name| take_all(&budget, name)).collect();
        let [mut greedy, cancelled, mut newcomer] = ["a", "d", "e"].map(|name| {
            let mut waiting = Box::pin(budget.reserve(CallerId::of_person(name), 1));
            assert!(waiting.as_mut().now_or_never().is_none());
            waiting
        });
        drop((cancelled, held.pop()));
        drop(newcomer.as_mut().now_or_never().unwrap());
        assert!(greedy.as_mut().now_or_never().is_none());
        drop(held);
        drop(greedy.as_mut().now_or_never().unwrap());
        assert_eq!((budget.0.free.load(SeqCst), budget.0.held.len(), lock(&budget.0.waiting).len()), (4, 0, 0));
    }

    #[tokio::test(flavor = "multi_thread", worker_threads = 4)]
    async fn no_waiter_is_forgotten_when_threads_race() {
        let budget = Budget::new(2);
        let callers = (0..8).map(|number| {
            let (budget, caller) = (budget.clone(), CallerId::of_person(&(number % 3).to_string()));
            tokio::spawn(async move {
                for _ in 0..2000 {
                    drop(budget.reserve(caller, 1).await);
                }
            })
        });
        futures_util::future::try_join_all(callers).await.unwrap();
        assert_eq!((budget.0.free.load(SeqCst), budget.0.held.len()), (2, 0));
    }
}
