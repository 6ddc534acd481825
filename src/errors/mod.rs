//! The kinds of failure, and what an administrator can do about each.

mod connection;
mod kind;
mod remedy;

pub use self::{
    connection::ConnectionFault,
    kind::Kind,
    remedy::{Cause, advice, remedy},
};
