//! Shares out a fixed amount of memory or disk, so that nobody can use it all up.

use std::sync::{Arc, Mutex};

use foldhash::HashMap;

use super::caller_id::CallerId;
use crate::system::lock;

#[derive(Clone)]
pub struct Budget(Arc<Mutex<Shares>>);

struct Shares {
    free: u64,
    held: HashMap<CallerId, u64>,
}

/// A share of a budget, returned on drop.
pub struct Reservation {
    budget: Budget,
    caller: CallerId,
    size: u64,
}

impl Budget {
    pub fn new(size: u64) -> Self {
        Self(Arc::new(Mutex::new(Shares { free: size, held: HashMap::default() })))
    }

    pub fn reserve(&self, caller: CallerId) -> Reservation {
        Reservation { budget: self.clone(), caller, size: 0 }
    }
}

impl Reservation {
    /// A caller must leave as much free as they hold. Only their sole reservation may take more,
    /// so that one request can be as large as the budget.
    pub fn grow_to(&mut self, size: u64) -> bool {
        let Some(more @ 1..) = size.checked_sub(self.size) else { return true };
        let shares = &mut *lock(&self.budget.0);
        let held = shares.held.get(&self.caller).copied().unwrap_or(0);
        let is_fair = |left: &u64| held == self.size || held + more <= *left;
        let Some(left) = shares.free.checked_sub(more).filter(is_fair) else { return false };
        shares.held.insert(self.caller, held + more);
        (shares.free, self.size) = (left, size);
        true
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        let shares = &mut *lock(&self.budget.0);
        shares.free += self.size;
        if let Some(held) = shares.held.remove(&self.caller).filter(|held| *held > self.size) {
            shares.held.insert(self.caller, held - self.size);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn take_all(budget: &Budget, caller: u64) -> Vec<Reservation> {
        let take = || Some(budget.reserve(CallerId(caller))).and_then(|mut one| one.grow_to(1).then_some(one));
        std::iter::from_fn(take).collect()
    }

    #[test]
    fn each_greedy_caller_leaves_half_of_what_they_found() {
        let budget = Budget::new(64);
        let held = [1, 2, 3].map(|caller| take_all(&budget, caller));
        assert_eq!(held.each_ref().map(Vec::len), [32, 16, 8]);
        drop(held);
        assert!(budget.reserve(CallerId(1)).grow_to(64) && !budget.reserve(CallerId(1)).grow_to(65));
        assert!(lock(&budget.0).held.is_empty());
    }
}
