//! Leads `tracing` events and panics into the log's queue.

use std::{io, path::Path, sync::OnceLock};

use tracing::{Level, level_filters::LevelFilter};
use tracing_subscriber::{
    Layer, Registry,
    filter::{Targets, filter_fn},
    layer::SubscriberExt,
    reload,
    util::SubscriberInitExt,
};

use super::{
    log_file::LogFile,
    log_queue::{self, Priority},
    whole_lines::WholeLines,
};

static LEVELS: OnceLock<reload::Handle<Targets, Registry>> = OnceLock::new();

/// Takes one whole event in each write.
struct EventWriter;

impl io::Write for EventWriter {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        log_queue::push(Priority::Event, |lines| lines.extend_from_slice(line));
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// `RUST_LOG` wins over the setting.
fn levels(setting: LevelFilter) -> Targets {
    let chosen = std::env::var("RUST_LOG").ok().filter(|text| !text.is_empty()).and_then(|text| text.parse().ok());
    chosen.unwrap_or_else(|| Targets::new().with_default(setting))
}

/// Without a file, the log goes to stderr.
pub fn start_logging(json: bool, file: Option<&Path>, level: LevelFilter) -> io::Result<()> {
    match file {
        Some(path) => log_queue::start(WholeLines::new(LogFile::create(path)?, path))?,
        None => log_queue::start(WholeLines::new(io::stderr(), Path::new("/dev/stderr")))?,
    }
    let (levels, handle) = reload::Layer::new(levels(level));
    LEVELS.get_or_init(|| handle);
    // Below `warn`, libraries describe frames and headers, secrets included.
    let is_safe = filter_fn(|event| event.target().starts_with("arcgate") || *event.level() <= Level::WARN);
    let lines = tracing_subscriber::fmt::layer().with_writer(|| EventWriter).with_target(false);
    let lines = if json { lines.json().flatten_event(true).boxed() } else { lines.boxed() };
    tracing_subscriber::registry().with(levels).with(is_safe).with(lines).init();
    // The usual hook would wait for stderr.
    std::panic::set_hook(Box::new(|panic| tracing::error!(panic = panic.to_string(), "a task failed; this is a bug")));
    Ok(())
}

/// For commands that run beside the proxy, and so must leave its log file alone.
pub fn log_to_stderr() -> io::Result<()> {
    start_logging(false, None, LevelFilter::INFO)
}

pub fn set_log_level(level: LevelFilter) {
    if let Some(handle) = LEVELS.get() {
        // Fails only once the subscriber is gone.
        let _ = handle.reload(levels(level));
    }
}
