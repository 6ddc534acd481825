//! HTTP with no knowledge of sessions or routes: bodies, budgets, outbound connections, error replies.

pub mod body;
pub mod budget;
mod caller_id;
pub mod certificate;
pub mod client;
pub mod coding;
pub mod conditions;
pub mod form;
pub mod form_reader;
pub mod gzip_start;
pub mod headers;
pub mod multipart;
pub mod parameters;
pub mod problem;
pub mod progress_timer;
pub mod reply;
pub mod reply_memory;
pub mod site_headers;
pub mod spool;
mod spool_file;
pub mod threads;
pub mod windows_auth;
pub mod write_batch;

pub use self::{body::Body, caller_id::CallerId, problem::Problem};
pub use crate::errors::Kind;

pub type Response = http::Response<Body>;
pub type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// The innermost cause, which says what happened without the URL that outer ones add.
pub fn root_cause(error: &(dyn std::error::Error + 'static)) -> String {
    let innermost = std::iter::successors(Some(error), |error| error.source()).last();
    innermost.unwrap_or(error).to_string()
}

pub fn is_timeout(error: &(dyn std::error::Error + 'static)) -> bool {
    let mut causes = std::iter::successors(Some(error), |error| error.source());
    causes.any(|cause| {
        cause.downcast_ref::<std::io::Error>().is_some_and(|error| error.kind() == std::io::ErrorKind::TimedOut)
    })
}
