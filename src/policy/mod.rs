//! Which route a request takes, and who may do what from where. No input or output.

pub mod access;
pub mod legacy;
pub mod legacy_call;
pub mod origin;
pub mod path;
pub mod rate;
pub mod referer;
pub mod return_to;
pub mod routing;
pub mod url_map;
pub mod visitors;
pub mod withheld;
