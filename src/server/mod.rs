//! Listeners, workers, upkeep, reload and shutdown.

mod client_stream;
mod connection;
mod http2_reply;
mod listener;
mod reload;
mod reply_charge;
mod shared;
mod side_ports;
mod signals;
pub mod tls;
mod upkeep;
mod workers;

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, Instant},
};

use anyhow::bail;
use tokio::{
    net::TcpListener,
    sync::Semaphore,
    time::{sleep, timeout},
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

pub use self::{listener::ListenError, signals::Signals, workers::new_runtime};
use self::{shared::Shared, side_ports::SidePort, tls::Certificate, workers::Workers};
use crate::{config::Config, gateway::Gateway, session::seal::KEY_FILE, store::StoreError};

pub struct Server {
    listener: TcpListener,
    side_ports: Vec<(SidePort, TcpListener)>,
    shared: Arc<Shared>,
}

impl Server {
    pub async fn bind(mut config: Config) -> anyhow::Result<Self> {
        // The usual soft limit of 1024 would end at some 500 requests in flight.
        let _ = rlimit::increase_nofile_limit(2 * config.limits.max_connections as u64 + 4096);
        let certificate = config.tls.clone().map(Certificate::load).transpose()?;
        let listener = listener::bind("listen", config.listen)?;
        let mut side_ports = Vec::new();
        for (port, key, address) in [
            (SidePort::Monitoring, "monitoring.listen", config.monitoring),
            (SidePort::Redirect, "tls.redirect_listen", config.redirect_listen),
        ] {
            if let Some(address) = address {
                side_ports.push((port, listener::bind(key, address)?));
            }
        }
        config.bound_to(listener.local_addr()?);
        for warning in certificate.iter().flat_map(|certificate| certificate.warnings(&config.public_url)) {
            tracing::warn!("{warning}");
        }
        let gateway = Gateway::new(config)?;
        check_store(&gateway).await?;
        let shared = Shared {
            process: gateway.process.clone(),
            startup_config: gateway.config.clone(),
            gateway: gateway.into(),
            certificate,
            connections: TaskTracker::new(),
            is_draining: false.into(),
            closing: CancellationToken::new(),
        };
        shared.note_certificate_expiry();
        Ok(Self { listener, side_ports, shared: Arc::new(shared) })
    }

    #[cfg(feature = "demo")]
    pub fn config(&self) -> &Config {
        &self.shared.startup_config
    }

    /// Serves until a signal says to stop, then finishes what is under way.
    pub async fn run(self, Signals { mut stop, mut reload }: Signals) -> anyhow::Result<()> {
        let Self { listener, side_ports, shared } = self;
        let config = &shared.startup_config;
        let workers = Workers::start(&shared.gateway.load())?;
        tokio::spawn(upkeep::run(shared.clone()));
        for (port, listener) in side_ports {
            match port {
                SidePort::Monitoring => tracing::info!(address = %listener.local_addr()?, "monitoring"),
                SidePort::Redirect => tracing::info!(address = %listener.local_addr()?, "redirecting to https"),
            }
            tokio::spawn(side_ports::serve(port, listener, shared.clone()));
        }
        let version = env!("CARGO_PKG_VERSION");
        tracing::info!(address = %config.listen, public_url = %config.public_url, version, "listening");

        let reload_when_asked = async {
            loop {
                reload.next().await;
                reload::reload(&shared, &workers).await;
            }
        };
        let drain = async {
            stop.next().await;
            tracing::info!("shutting down");
            shared.is_draining.store(true, Relaxed);
            // Balancers learn of it only after a while. A second signal means now.
            let _ = timeout(config.shutdown.delay, stop.next()).await;
        };
        tokio::select! {
            biased;
            () = distribute_connections(&listener, &workers, &shared) => {}
            () = drain => {}
            never = reload_when_asked => never,
        }
        drop(listener);
        tokio::select! {
            () = finish(&shared) => {}
            () = sleep(config.shutdown.timeout) => tracing::warn!("shutdown.timeout is over; cutting off the rest"),
            () = stop.next() => {}
        }
        shared.process.recorder.is_cutting_off.store(true, Relaxed);
        workers.stop();
        Ok(())
    }
}

/// An outage passes, and must not keep a replica from starting. What is named here does not pass.
async fn check_store(Gateway { process, config, .. }: &Gateway) -> anyhow::Result<()> {
    match process.sessions.watch().await {
        Err(lasting @ (StoreError::Newer(_) | StoreError::SeveralShards)) => return Err(lasting.into()),
        Err(error) if error.is_refused_login() => {
            bail!("session.store_password: Redis refuses it, or the user in session.store: {error}")
        }
        Ok(()) if process.sessions.has_only_unreadable().await => {
            let (key, remedy) = match config.session.sealing_keys {
                Some(_) => ("session.sealing_keys".into(), "add the earlier key to that setting"),
                None => (config.data_dir.join(KEY_FILE).display().to_string(), "restore that file from a backup"),
            };
            tracing::warn!(
                "the stored sessions do not open with {key}: their key was lost or replaced, so everyone is signed out. \
                 To bring them back, {remedy} and restart. Otherwise people sign in again and make new personal keys."
            );
        }
        _ => {}
    }
    Ok(())
}

async fn distribute_connections(listener: &TcpListener, workers: &Workers, shared: &Arc<Shared>) {
    let permits = Arc::new(Semaphore::new(shared.startup_config.limits.max_connections));
    let mut warned_at = None::<Instant>;
    for number in (0..usize::MAX).cycle() {
        if permits.available_permits() == 0 && warned_at.is_none_or(|at| at.elapsed() >= Duration::from_mins(1)) {
            tracing::warn!("limits.max_connections is reached, so further clients wait");
            warned_at = Some(Instant::now());
        }
        let Ok(permit) = permits.clone().acquire_owned().await else { return };
        let (socket, peer) = listener::accept(listener).await;
        if let Ok(socket) = socket.into_std() {
            let thread = workers.assign(number);
            let serving = connection::serve(socket, peer.ip(), permit, thread.clone(), shared.clone());
            shared.connections.spawn_on(serving, &thread.runtime);
        }
    }
}

async fn finish(shared: &Shared) {
    /// A connection that was just accepted has its first request on the way.
    const FIRST_REQUEST_GRACE: Duration = Duration::from_millis(200);
    let sessions = &shared.process.sessions;
    shared.connections.close();
    if timeout(FIRST_REQUEST_GRACE, shared.connections.wait()).await.is_err() {
        shared.closing.cancel();
        shared.connections.wait().await;
    }
    sessions.tasks.close();
    sessions.tasks.wait().await;
    sessions.save_unsaved().await;
}
