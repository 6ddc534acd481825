//! Notes each finished request wherever the settings want it.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use super::{
    activity::Activity,
    log_queue::{self, Priority},
    metrics::Metrics,
    request_line,
    request_log::{CutOff, RequestLog},
};
use crate::errors::Kind;

#[derive(Default)]
pub struct Recorder {
    pub writes_lines: bool,
    pub json: bool,
    /// None without a monitoring port.
    pub metrics: Option<Arc<Metrics>>,
    pub activity: Activity,
    /// Set once arcgate ends whatever is still under way.
    pub is_cutting_off: AtomicBool,
}

impl Recorder {
    /// Whether anything reads a request's path, service and operation.
    pub fn wants_names(&self) -> bool {
        self.writes_lines || self.activity.is_on()
    }

    pub fn record(&self, log: &mut RequestLog) {
        if (log.status.is_none() || log.cut_off == Some(CutOff::Client)) && self.is_cutting_off.load(Relaxed) {
            note_shutdown(log);
        }
        if !self.wants_names() && self.metrics.is_none() {
            return;
        }
        let took = log.began.elapsed();
        if self.writes_lines {
            log_queue::push(Priority::Request, |lines| request_line::write(lines, self.json, log, took));
        }
        let until_head = log.until_head.unwrap_or(took);
        self.metrics.iter().for_each(|metrics| metrics.record(log, until_head));
        self.activity.record(log, until_head);
    }
}

#[cold]
fn note_shutdown(log: &mut RequestLog) {
    let outcome = match (log.status, log.sends) {
        (Some(_), _) => "Its reply was under way.",
        (None, 0) => "Nothing was sent.",
        (None, _) => "It may have reached the server, so its outcome is unknown.",
    };
    log.error = Some(Kind::Shutdown);
    log.cut_off = Some(CutOff::Shutdown);
    log.explain("arcgate stopped before this request ended.", vec![outcome.into()]);
    let (id, user, route) = (log.id(), log.user.as_deref(), log.route.as_deref());
    tracing::warn!(id, user, route, outcome, "shutdown cut a request off");
}
