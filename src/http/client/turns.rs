//! Shares out the requests that one server may have under way.
//!
//! Nobody holds more than half of the turns, and a turn that ends goes to the waiting caller who holds the fewest.

use std::{
    collections::VecDeque,
    sync::{Arc, Mutex},
};

use foldhash::HashMap;
use tokio::sync::oneshot;

use crate::{http::CallerId, system::lock};

pub struct Turns(Mutex<Allocation>);

struct Allocation {
    free: usize,
    max_each: usize,
    held: HashMap<CallerId, usize>,
    /// Whoever was served longest ago comes first.
    waiting: VecDeque<(CallerId, VecDeque<oneshot::Sender<Turn>>)>,
}

/// The right to have one request under way. It ends on drop.
pub struct Turn {
    turns: Arc<Turns>,
    caller: CallerId,
}

impl Turns {
    pub fn new(count: usize) -> Arc<Self> {
        let max_each = (count / 2).max(1);
        Arc::new(Self(Mutex::new(Allocation {
            free: count,
            max_each,
            held: HashMap::default(),
            waiting: VecDeque::new(),
        })))
    }

    /// A turn, or else a place in the queue, which dropping gives up.
    pub fn take(self: &Arc<Self>, caller: CallerId) -> Result<Turn, oneshot::Receiver<Turn>> {
        let mut allocation = lock(&self.0);
        if allocation.grant(caller) {
            return Ok(Turn { turns: self.clone(), caller });
        }
        let (sender, receiver) = oneshot::channel();
        allocation.drop_cancelled();
        match allocation.waiting.iter_mut().find(|(other, _)| *other == caller) {
            Some((_, queue)) => queue.push_back(sender),
            None => allocation.waiting.push_back((caller, [sender].into())),
        }
        Err(receiver)
    }
}

impl Allocation {
    fn held_by(&self, caller: CallerId) -> usize {
        self.held.get(&caller).copied().unwrap_or(0)
    }

    fn grant(&mut self, caller: CallerId) -> bool {
        let may_have = self.free > 0 && self.held_by(caller) < self.max_each;
        if may_have {
            self.free -= 1;
            *self.held.entry(caller).or_default() += 1;
        }
        may_have
    }

    fn release(&mut self, caller: CallerId) {
        self.free += 1;
        if let Some(held @ 2..) = self.held.remove(&caller) {
            self.held.insert(caller, held - 1);
        }
    }

    fn drop_cancelled(&mut self) {
        self.waiting.retain_mut(|(_, queue)| {
            while queue.pop_front_if(|sender| sender.is_closed()).is_some() {}
            !queue.is_empty()
        });
    }

    fn grant_to_next(&mut self) -> Option<(CallerId, oneshot::Sender<Turn>)> {
        self.drop_cancelled();
        let at = (0..self.waiting.len()).min_by_key(|&at| self.held_by(self.waiting[at].0))?;
        if !self.grant(self.waiting[at].0) {
            return None;
        }
        let (caller, mut queue) = self.waiting.remove(at)?;
        let sender = queue.pop_front()?;
        self.waiting.push_back((caller, queue));
        Some((caller, sender))
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        let next = {
            let mut allocation = lock(&self.turns.0);
            allocation.release(self.caller);
            allocation.grant_to_next()
        };
        if let Some((caller, sender)) = next {
            // If that request has just been cancelled, the turn comes back here and goes on to another.
            drop(sender.send(Turn { turns: self.turns.clone(), caller }));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_newcomer_goes_before_those_who_hold_turns_and_a_cancelled_wait_costs_none() {
        let turns = Turns::new(4);
        let take = |caller| turns.take(CallerId(caller));
        let mut held = Vec::from([1, 1, 2, 2].map(|caller| take(caller).ok().unwrap()));
        let [mut greedy, cancelled, mut newcomer] = [2, 3, 4].map(|caller| take(caller).err().unwrap());
        drop((cancelled, held.pop()));
        assert!(greedy.try_recv().is_err());
        drop(newcomer.try_recv().unwrap());
        drop((greedy.try_recv().unwrap(), held));
        let allocation = lock(&turns.0);
        assert_eq!((allocation.free, allocation.held.len(), allocation.waiting.len()), (4, 0, 0));
    }
}
