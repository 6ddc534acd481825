//! Starts an arcgate binary with the simulator as its portal.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use arcgate::internals::session::Sessions;

use crate::{
    common,
    process::{self, Server},
    support::{self, Browser, Sim, free_port},
};

pub const BINARY_HELP: &str = "The arcgate to measure [default: $ARCGATE, or the one that cargo built with this bench]";

pub fn binary(chosen: Option<PathBuf>) -> Result<PathBuf> {
    let path = chosen.or(std::env::var_os("ARCGATE").map(Into::into)).unwrap_or(env!("CARGO_BIN_EXE_arcgate").into());
    path.canonicalize().with_context(|| format!("no binary at {}", path.display()))
}

/// The default one, if none is chosen.
pub fn binaries(chosen: &[PathBuf]) -> Result<Vec<PathBuf>> {
    (0..chosen.len().max(1)).map(|build| binary(chosen.get(build).cloned())).collect()
}

#[derive(Default)]
pub struct Setup {
    /// Laid over the settings of [`support::settings`].
    pub settings: String,
    /// With one, it listens with TLS.
    pub identity_file: Option<PathBuf>,
    pub core: Option<usize>,
    pub seeded_sessions: usize,
}

pub async fn start(binary: &Path, sim: &Sim, setup: Setup) -> Result<Server> {
    let (folder, port) = (tempfile::tempdir()?, free_port());
    let file = folder.path().join("arcgate.toml");
    let mut listener = format!("listen = '127.0.0.1:{port}'\n");
    if let Some(identity_file) = &setup.identity_file {
        listener += &format!("tls = {{ cert_file = {identity_file:?}, key_file = {identity_file:?} }}\n");
    }
    std::fs::write(&file, support::settings(sim, &(listener + &setup.settings)))?;
    if setup.seeded_sessions > 0 {
        let sessions = Sessions::open(&common::read_config(&file))?;
        common::seed_sessions(&sessions, setup.seeded_sessions).await;
    }
    let mut command = process::command(binary, setup.core);
    let mut server = Server::start(command.args(["serve", "--config", "arcgate.toml"]), folder, port).await?;
    server.is_https = setup.identity_file.is_some();
    sim.register_redirect(format!("{}/_auth/callback", server.url()));
    Ok(server)
}

pub fn browser(server: &Server) -> Browser {
    Browser::new(server.url(), server.url())
}
