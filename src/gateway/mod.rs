//! What dispatch, the frontend and forwarding share: the running state, and one call from its caller to its reply.

mod admission;
mod call;
mod caller;
pub mod client_tokens;
mod delivery;
pub mod file_cache;
mod identity;
mod logged_body;
mod logged_names;
mod process;
mod query;
mod state;
mod websocket;
mod worker;

pub use self::{
    admission::{Admission, check_caller},
    call::{Call, REQUEST_ID},
    caller::Caller,
    delivery::deliver,
    identity::{admit, caller_on, identify, identify_or_visitor, receive_body},
    process::{ProcessState, Reload},
    query::Query,
    state::Gateway,
    worker::{Pools, Worker},
};
