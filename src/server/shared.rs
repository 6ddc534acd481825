//! What the listeners, the connections and the background jobs all need.

use std::{
    future::poll_fn,
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    task::Poll,
    time::UNIX_EPOCH,
};

use arc_swap::ArcSwap;
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use super::tls::Certificate;
use crate::{
    config::Config,
    gateway::{Gateway, ProcessState},
};

pub struct Shared {
    pub process: Arc<ProcessState>,
    /// For what only a restart changes, such as the listeners and their limits.
    pub startup_config: Arc<Config>,
    /// A reload replaces it.
    pub gateway: ArcSwap<Gateway>,
    pub certificate: Option<Certificate>,
    pub connections: TaskTracker,
    /// Set by the signal to stop: readiness fails, and clients are asked to reconnect elsewhere.
    pub is_draining: AtomicBool,
    /// Follows after `shutdown.delay`: connections finish their request and close.
    pub closing: CancellationToken,
}

impl Shared {
    pub fn note_certificate_expiry(&self) {
        let since_epoch =
            self.certificate.as_ref().and_then(|certificate| certificate.not_after()?.duration_since(UNIX_EPOCH).ok());
        self.process.metrics.certificate_expiry.set(since_epoch.unwrap_or_default().as_secs().cast_signed());
    }

    /// Polling a token takes a lock, so after leaving its waker there this waits to be woken.
    pub async fn closed(&self) {
        let (mut closed, mut has_registered) = (pin!(self.closing.cancelled()), false);
        poll_fn(|cx| {
            let is_worth_asking = !std::mem::replace(&mut has_registered, true) || self.is_draining.load(Relaxed);
            if is_worth_asking { closed.as_mut().poll(cx) } else { Poll::Pending }
        })
        .await;
    }
}
