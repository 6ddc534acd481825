//! Shares out the blocking threads.
//!
//! Each kind of work has a budget of its own, so a disk that hangs stops only the work that needs it. Together they
//! leave some of a runtime's threads to the database.

use std::{io, sync::LazyLock};

use super::{
    budget::{Budget, Reservation},
    caller_id::CallerId,
};

const THREADS_OF_EACH_KIND: u64 = 8;
/// For each worker's runtime: three kinds of work, and as many again for SQLite and the settings.
pub const MAX_BLOCKING_THREADS: usize = 4 * THREADS_OF_EACH_KIND as usize;

/// Writes and reads large request bodies in `data_dir`.
pub static UPLOADS: Threads = Threads::new();
/// Finds and reads the app's files.
pub static APP_FILES: Threads = Threads::new();
/// Compresses and rewrites.
pub static COMPUTING: Threads = Threads::new();

pub struct Threads(LazyLock<Budget>);

/// The right to one thread.
pub struct ThreadPermit(Reservation);

impl Threads {
    const fn new() -> Self {
        Self(LazyLock::new(|| Budget::new(THREADS_OF_EACH_KIND)))
    }

    pub async fn permit(&self, caller: CallerId) -> ThreadPermit {
        ThreadPermit(self.0.reserve(caller, 1).await)
    }

    /// Work that has not begun is dropped with this future. Fails if the work panics.
    pub async fn run<T: Send + 'static>(
        &self,
        caller: CallerId,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> io::Result<T> {
        self.permit(caller).await.run(work).await
    }
}

impl ThreadPermit {
    pub async fn run<T: Send + 'static>(self, work: impl FnOnce() -> T + Send + 'static) -> io::Result<T> {
        let done = tokio::task::spawn_blocking(move || {
            // The thread holds the permit, as it may outlive whoever waits for it.
            let _permit = self.0;
            work()
        });
        Ok(done.await?)
    }
}
