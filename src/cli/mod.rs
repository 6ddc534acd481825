//! The commands.

mod app_report;
mod check;
mod connect_check;
#[cfg(feature = "demo")]
mod demo;
mod health;
mod init;
mod serve;
mod service;
mod sessions;
mod settings;

use std::{
    io::{self, Write},
    path::PathBuf,
    process::ExitCode,
};

use anyhow::Context;
use clap::{CommandFactory, Parser, Subcommand};

use self::{serve::BadSettings, settings::Settings};
use crate::{
    crypto::random_text,
    import::{self, Dialect},
    server, telemetry,
};

const EXAMPLES: &str = "\
Examples:
  See it work, with no account and no network:
    arcgate demo
  Write the settings for an app's folder:
    arcgate init www --portal https://gis.example.com/portal --client-id ID \\
      --public-url https://maps.example.com > arcgate.toml
  Run before ArcGIS Online (the secret goes in ARCGATE_PORTAL__CLIENT_SECRET):
    arcgate serve --portal https://www.arcgis.com --client-id ID --allow-org ORG \\
      --upstream https://services.arcgis.com/ORG/arcgis
  Try a settings file against the real servers, then run it:
    arcgate check --config arcgate.toml --connect
    arcgate serve --config arcgate.toml
  Move from Esri's resource-proxy:
    arcgate import proxy.config --dialect dotnet > arcgate.toml
  Sign someone out everywhere:
    arcgate sessions revoke --user NAME";

/// An authenticating reverse proxy for ArcGIS REST services.
///
/// People sign in with their ArcGIS account. arcgate adds their token to each request and, when
/// ArcGIS rejects it, refreshes it and sends the request again.
#[derive(Parser)]
#[command(name = "arcgate", version, after_help = EXAMPLES)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the proxy before a simulated ArcGIS, with a map page
    #[cfg(feature = "demo")]
    Demo {
        /// A loopback address and a port
        #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8080")]
        listen: String,
    },
    /// Read an app's folder, and print the settings that serve it
    Init(init::InitArguments),
    /// Run the proxy
    Serve(Settings),
    /// Install or remove the Windows service
    #[command(subcommand)]
    Service(service::ServiceCommand),
    /// Validate the settings, and print the routes and the redirect URI to register
    Check {
        #[command(flatten)]
        settings: Settings,
        /// Also try the portal, each upstream and the store, and say how to mend what fails
        #[arg(long)]
        connect: bool,
    },
    /// Ask the proxy that runs with these settings whether it is alive; exits with 0 if so
    Health(Settings),
    /// Turn a resource-proxy proxy.config into settings, printed on stdout
    Import {
        file: PathBuf,
        /// Which resource-proxy read the file; they differ in meaning
        #[arg(long, ignore_case = true)]
        dialect: Dialect,
        /// Where the old proxy answered, if not at /proxy/proxy.ashx, .jsp or .php
        #[arg(long)]
        path: Option<String>,
    },
    /// Show or end sessions and personal keys, also while the proxy runs
    #[command(subcommand)]
    Sessions(sessions::SessionsCommand),
    /// Print a new key for session.sealing_keys
    Keygen,
    /// Print a completion script for a shell
    Completions { shell: clap_complete::Shell },
}

/// Runs the `arcgate` program with the process's arguments.
pub fn run() -> ExitCode {
    match execute(Arguments::parse().command) {
        Ok(()) => ExitCode::SUCCESS,
        // As when the output is piped into `head`.
        Err(error)
            if error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe) =>
        {
            ExitCode::SUCCESS
        }
        Err(error) => {
            eprintln!("error: {error:#}");
            if error.is::<BadSettings>() { BadSettings::EXIT_CODE.into() } else { ExitCode::FAILURE }
        }
    }
}

fn execute(command: Command) -> anyhow::Result<()> {
    // Fails only if one is installed already.
    let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
    let out = &mut io::stdout();
    match command {
        #[cfg(feature = "demo")]
        Command::Demo { listen } => block_on(demo::run(listen)),
        Command::Init(arguments) => init::run(arguments, out),
        Command::Serve(settings) => block_on(serve::run(settings)),
        Command::Service(command) => service::run(command),
        Command::Check { settings, connect } => block_on(check::run(settings, connect, out)),
        Command::Sessions(command) => block_on(sessions::run(command, out)),
        Command::Import { file, dialect, path } => {
            let name = file.display();
            let bytes = std::fs::read(&file).with_context(|| format!("cannot read {name}"))?;
            let imported = import::convert(&bytes, dialect, path.as_deref()).with_context(|| name.to_string())?;
            imported.warnings.iter().for_each(|warning| eprintln!("warning: {name}: {warning}"));
            Ok(out.write_all(imported.toml.as_bytes())?)
        }
        Command::Health(settings) => health::run(&settings.load()?, out),
        Command::Keygen => Ok(writeln!(out, "{}", random_text())?),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "arcgate", &mut script);
            Ok(out.write_all(&script)?)
        }
    }
}

fn block_on(command: impl Future<Output = anyhow::Result<()>>) -> anyhow::Result<()> {
    let runtime = server::new_runtime()?;
    let outcome = runtime.block_on(command);
    // A disk that hangs must not hold up the exit.
    runtime.shutdown_background();
    telemetry::flush_log();
    outcome
}
