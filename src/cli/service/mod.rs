//! `arcgate service`: arcgate as a Windows service.

#[cfg(windows)]
mod event_log;
#[cfg(windows)]
mod file_rights;
#[cfg(windows)]
mod registration;
#[cfg(windows)]
mod running;

use std::path::PathBuf;

use clap::Subcommand;

#[cfg(windows)]
const NAME: &str = "arcgate";

#[derive(Subcommand)]
pub enum ServiceCommand {
    /// Register the service, which starts with Windows, and give its account the rights that it needs
    Install {
        /// The settings file [default: $ARCGATE_CONFIG, or arcgate.toml]
        #[arg(long, short, value_name = "FILE")]
        config: Option<PathBuf>,
    },
    /// Stop and remove the service; its settings, sessions and logs stay
    Uninstall,
    /// What Windows runs
    #[command(hide = true)]
    Run {
        #[arg(long)]
        config: PathBuf,
    },
}

#[cfg(windows)]
pub fn run(command: ServiceCommand) -> anyhow::Result<()> {
    let out = &mut std::io::stdout();
    match command {
        ServiceCommand::Install { config } => {
            let named = config.or_else(|| std::env::var_os("ARCGATE_CONFIG").map(Into::into));
            registration::install(&std::path::absolute(named.unwrap_or("arcgate.toml".into()))?, out)
        }
        ServiceCommand::Uninstall => registration::uninstall(out),
        ServiceCommand::Run { config } => running::run(config),
    }
}

#[cfg(not(windows))]
pub fn run(_: ServiceCommand) -> anyhow::Result<()> {
    anyhow::bail!("this command manages a Windows service; on Linux, let systemd run `arcgate serve`")
}
