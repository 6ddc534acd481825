//! Holds the log's lines for the one thread that writes them, so that no request waits for a reader or a disk.

use std::{
    io::{self, Write},
    sync::{Condvar, LazyLock, Mutex, PoisonError},
    time::Duration,
};

use prometheus_client::metrics::counter::Counter;

use super::whole_lines::WholeLines;
use crate::system::lock;

const WRITE_EVERY: Duration = Duration::from_millis(50);
const MAX_WAIT_AT_EXIT: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq)]
pub enum Priority {
    /// Written in batches, and the first to be dropped.
    Request,
    /// Written at once.
    Event,
}

impl Priority {
    /// How many bytes may be waiting for a line of this kind to be kept.
    fn max_pending(self) -> usize {
        match self {
            Self::Request => 4 << 20,
            Self::Event => 5 << 20,
        }
    }
}

struct Pending {
    lines: Vec<u8>,
    is_writing: bool,
}

static PENDING: Mutex<Pending> = Mutex::new(Pending { lines: Vec::new(), is_writing: false });
/// Tells the writer of urgent lines, and whoever flushes of a finished write.
static CHANGED: Condvar = Condvar::new();
pub static DROPPED: LazyLock<Counter> = LazyLock::new(Counter::default);

/// `write_line` appends one whole line.
pub fn push(priority: Priority, write_line: impl FnOnce(&mut Vec<u8>)) {
    let lines = &mut lock(&PENDING).lines;
    if lines.len() > priority.max_pending() {
        DROPPED.inc();
        return;
    }
    write_line(lines);
    if priority == Priority::Event {
        CHANGED.notify_all();
    }
}

pub fn start(mut output: WholeLines<impl Write + Send + 'static>) -> io::Result<()> {
    let write_for_ever = move || {
        let mut reported = 0;
        loop {
            let lines = next_batch();
            if output.write_lines(&lines).is_err() {
                DROPPED.inc_by(memchr::memchr_iter(b'\n', &lines).count() as u64);
            } else if let dropped @ 1.. = DROPPED.get() - reported {
                reported += dropped;
                tracing::warn!(
                    dropped,
                    "lines of the log were lost, because it was read too slowly or its disk failed"
                );
            }
        }
    };
    std::thread::Builder::new().name("log".into()).spawn(write_for_ever).map(drop)
}

fn next_batch() -> Vec<u8> {
    let mut pending = lock(&PENDING);
    pending.is_writing = false;
    CHANGED.notify_all();
    loop {
        pending = CHANGED.wait_timeout(pending, WRITE_EVERY).unwrap_or_else(PoisonError::into_inner).0;
        if !pending.lines.is_empty() {
            pending.is_writing = true;
            let room = Vec::with_capacity(pending.lines.len().min(1 << 20));
            return std::mem::replace(&mut pending.lines, room);
        }
    }
}

/// Waits until everything is written, but not for a log that nobody reads.
pub fn flush_log() {
    let pending = lock(&PENDING);
    CHANGED.notify_all();
    drop(
        CHANGED
            .wait_timeout_while(pending, MAX_WAIT_AT_EXIT, |pending| pending.is_writing || !pending.lines.is_empty()),
    );
}
