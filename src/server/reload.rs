//! Puts changed settings into effect while requests go on.

use std::sync::Arc;

use super::{shared::Shared, workers::Workers};
use crate::{
    clock::{self, SECOND},
    gateway::{Gateway, Reload},
    system::lock,
    telemetry,
};

pub async fn reload(shared: &Shared, workers: &Workers) {
    let running = shared.gateway.load_full();
    let read = move || {
        let mut needs_restart = Vec::new();
        let new = running.config.reload(&mut needs_restart).map(|config| running.with_config(config));
        (new.map_err(|mistakes| mistakes.0.join("; ")), needs_restart)
    };
    let (new, needs_restart) =
        tokio::task::spawn_blocking(read).await.unwrap_or_else(|panic| (Err(panic.to_string()), Vec::new()));
    if !needs_restart.is_empty() {
        tracing::warn!(keys = needs_restart.join(", "), "these settings need a restart, and are not applied");
    }
    if let Ok(new) = &new {
        apply(new, shared, workers).await;
    }
    let (process, at) = (&shared.process, clock::now());
    process.metrics.last_reload_successful.set(new.is_ok().into());
    process.metrics.last_reload_at.set((at / SECOND).cast_signed());
    *lock(&process.last_reload) = Some(Reload { at, error: new.as_ref().err().cloned(), needs_restart });
    match new {
        Ok(new) => tracing::info!(routes = new.routes.len(), "reloaded the settings"),
        Err(error) => tracing::error!(error, "cannot reload the settings, so nothing has changed"),
    }
}

async fn apply(new: &Arc<Gateway>, shared: &Shared, workers: &Workers) {
    let old = shared.gateway.swap(new.clone());
    new.take_effect();
    new.process.recorder.activity.set_on(new.config.admins.is_some());
    telemetry::set_log_level(new.config.log.level);
    // First, so that no new request is given a record that is about to be dropped.
    let deletions = old.retire(new);
    workers.switch_to(new);
    deletions.await;
    for warning in new.config.warnings.iter().filter(|warning| !old.config.warnings.contains(warning)) {
        tracing::warn!("{warning}");
    }
}
