//! Runs a job once for everyone who wants it at the same time.

use std::{hash::Hash, sync::Arc};

use dashmap::DashMap;
use tokio::sync::watch;
use tokio_util::task::TaskTracker;

pub struct Flights<K, T> {
    under_way: Arc<DashMap<K, watch::Receiver<Option<T>>>>,
    tasks: TaskTracker,
}

/// Waits for a job. Dropping it cancels nothing.
pub struct FlightHandle<T>(watch::Receiver<Option<T>>);

impl<T: Clone> FlightHandle<T> {
    /// None if the job panicked.
    pub async fn outcome(mut self) -> Option<T> {
        self.0.wait_for(Option::is_some).await.ok()?.clone()
    }
}

impl<K, T> Flights<K, T>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    T: Clone + Send + Sync + 'static,
{
    pub fn new(tasks: TaskTracker) -> Self {
        Self { under_way: Arc::default(), tasks }
    }

    pub fn under_way(&self, key: &K) -> Option<FlightHandle<T>> {
        self.under_way.get(key).map(|flight| FlightHandle(flight.clone()))
    }

    /// Joins the flight for `key`, or starts it as a task of its own.
    pub fn join<F: Future<Output = T> + Send + 'static>(&self, key: K, job: impl FnOnce() -> F) -> FlightHandle<T> {
        let mut sender = None;
        let start = || sender.insert(watch::Sender::new(None)).subscribe();
        let flight = FlightHandle(self.under_way.entry(key.clone()).or_insert_with(start).clone());
        if let Some(sender) = sender {
            let (job, under_way) = (job(), self.under_way.clone());
            // Removes the flight even after a panic.
            let removal = scopeguard::guard(key, move |key| drop(under_way.remove(&key)));
            self.tasks.spawn(async move {
                let outcome = job.await;
                // First, so that a caller who hears of a failure can start anew at once.
                drop(removal);
                sender.send_replace(Some(outcome));
            });
        }
        flight
    }
}
