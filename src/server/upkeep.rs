//! The jobs that run beside the requests.

use std::{sync::Arc, time::Duration};

use tokio::time::MissedTickBehavior;

use super::shared::Shared;
use crate::{config::Secret, session::WATCH_EVERY};

const REREAD_FILES_EVERY: Duration = Duration::from_secs(1);
pub const CLEAN_UP_EVERY: Duration = Duration::from_secs(4);
const SWEEP_EVERY: Duration = Duration::from_mins(1);

pub async fn repeat<F: Future>(period: Duration, job: impl Fn() -> F) {
    let mut ticks = tokio::time::interval(period);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        ticks.tick().await;
        job().await;
    }
}

/// Each job keeps its own pace, so that a slow one never delays the news of a sign-out.
pub async fn run(shared: Arc<Shared>) {
    let sessions = &shared.process.sessions;
    tokio::join!(
        sessions.start_index(),
        repeat(WATCH_EVERY, || sessions.watch()),
        repeat(WATCH_EVERY, || sessions.save_unsaved()),
        repeat(WATCH_EVERY, || sessions.availability.probe()),
        repeat(SWEEP_EVERY, || async { shared.gateway.load_full().sweep().await }),
        repeat(CLEAN_UP_EVERY, || async { return_free_memory() }),
        repeat(REREAD_FILES_EVERY, || reread_files(shared.clone())),
    );
}

async fn reread_files(shared: Arc<Shared>) {
    // The portal and the store keep the secrets that the process started with.
    let configs = [shared.startup_config.clone(), shared.gateway.load().config.clone()];
    if shared.certificate.is_some() || configs.iter().any(|config| !config.secret_files.is_empty()) {
        let reread = move || {
            configs.iter().flat_map(|config| &config.secret_files).for_each(Secret::reload);
            if let Some(certificate) = &shared.certificate {
                certificate.reload(&configs[0].public_url);
                shared.note_certificate_expiry();
            }
        };
        drop(tokio::task::spawn_blocking(reread).await);
    }
}

/// A quiet mimalloc keeps what a burst has freed. The one safe way to make it let go is to end a thread.
fn return_free_memory() {
    drop(std::thread::Builder::new().name("tidy".into()).spawn(|| drop(std::hint::black_box(Box::new(0_u8)))));
}
