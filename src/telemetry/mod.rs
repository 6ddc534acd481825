//! Logs, metrics and the recent activity that the status page shows.

pub mod activity;
mod events;
mod log_file;
mod log_queue;
mod metrics;
mod recorder;
mod request_line;
mod request_log;
mod whole_lines;

pub use self::{
    events::{log_to_stderr, set_log_level, start_logging},
    log_queue::flush_log,
    metrics::Metrics,
    recorder::Recorder,
    request_log::{CutOff, RequestLog},
};
