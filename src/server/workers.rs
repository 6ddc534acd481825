//! The threads that serve connections.
//!
//! Each has a runtime of its own, so a request and its upstream connection never change threads.
//! The first is the main thread, which also accepts connections.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    thread::JoinHandle,
};

use arc_swap::ArcSwap;
use tokio::runtime::{self, Handle, Runtime};
use tokio_util::sync::CancellationToken;

use super::upkeep::{CLEAN_UP_EVERY, repeat};
use crate::{
    gateway::{Gateway, Worker},
    http::threads::MAX_BLOCKING_THREADS,
};

pub fn new_runtime() -> io::Result<Runtime> {
    runtime::Builder::new_current_thread().enable_all().max_blocking_threads(MAX_BLOCKING_THREADS).build()
}

pub struct WorkerThread {
    pub runtime: Handle,
    /// A reload replaces it between two requests of a connection.
    pub worker: ArcSwap<Worker>,
    pub open_connections: AtomicUsize,
}

pub struct Workers {
    threads: Vec<Arc<WorkerThread>>,
    spawned: Vec<JoinHandle<()>>,
    stop: CancellationToken,
}

impl Workers {
    pub fn start(gateway: &Arc<Gateway>) -> io::Result<Self> {
        let mut workers = Self { threads: Vec::new(), spawned: Vec::new(), stop: CancellationToken::new() };
        for number in 0..gateway.config.workers {
            let runtime = if number == 0 { Handle::current() } else { workers.spawn_runtime(number)? };
            let worker = ArcSwap::new(Worker::new(gateway.clone(), None));
            let thread = Arc::new(WorkerThread { runtime: runtime.clone(), worker, open_connections: 0.into() });
            workers.threads.push(thread.clone());
            runtime.spawn(async move {
                repeat(CLEAN_UP_EVERY, || async { thread.worker.load().close_idle_connections() }).await;
            });
        }
        Ok(workers)
    }

    fn spawn_runtime(&mut self, number: usize) -> io::Result<Handle> {
        let (runtime, stop) = (new_runtime()?, self.stop.clone());
        let handle = runtime.handle().clone();
        self.spawned.push(std::thread::Builder::new().name(format!("worker-{number}")).spawn(move || {
            runtime.block_on(stop.cancelled());
            runtime.shutdown_background();
        })?);
        Ok(handle)
    }

    /// The thread with the fewest connections, counting this one at once. Ties go round robin.
    pub fn assign(&self, connection_number: usize) -> Arc<WorkerThread> {
        let (earlier, later) = self.threads.split_at(connection_number % self.threads.len());
        let thread = later.iter().chain(earlier).min_by_key(|thread| thread.open_connections.load(Relaxed));
        let thread = thread.unwrap_or(&self.threads[0]);
        thread.open_connections.fetch_add(1, Relaxed);
        thread.clone()
    }

    pub fn switch_to(&self, gateway: &Arc<Gateway>) {
        for thread in &self.threads {
            thread.worker.store(Worker::new(gateway.clone(), Some(&thread.worker.load())));
        }
    }

    /// Drops the requests on the other threads, so that each has its line in the log before the exit.
    pub fn stop(self) {
        self.stop.cancel();
        self.spawned.into_iter().for_each(|thread| drop(thread.join()));
    }
}
