//! Keeps every kind of token current, with one refresh for however many requests need it.

mod coordinator;
mod failure_history;
mod lease;
mod plan;
mod retry;
mod service_id;
mod source;
mod token_exchange;
mod token_key;
mod token_use;

pub use self::{
    coordinator::Coordinator,
    plan::{Planner, PlannerContext, TokenPlan},
    service_id::ServiceId,
    source::{Source, UserSource},
    token_key::TokenKey,
    token_use::TokenUse,
};

#[cfg(test)]
mod tests;
