//! `arcgate check`: what the settings mean. Without `--connect` it writes and contacts nothing.

use std::{io::Write, path::Path};

use anyhow::{Context, bail, ensure};

use super::{
    app_report, connect_check,
    settings::{Settings, source_of},
};
use crate::{
    config::{Access, AppSource, Config, StoreKind},
    http::client::connect::Connector,
    server::tls::Certificate,
    session::seal::Sealer,
    store::Redis,
};

pub async fn run(settings: Settings, connect: bool, out: &mut impl Write) -> anyhow::Result<()> {
    let mut certificate = None;
    let config = settings.load_and_examine(|config| mistakes_at_start(config, &mut certificate))?;
    let about_certificate = certificate.map(|certificate| certificate.warnings(&config.public_url)).unwrap_or_default();
    config.warnings.iter().chain(&about_certificate).for_each(|warning| eprintln!("warning: {warning}"));
    describe(&config, out)?;
    config.apps.iter().try_for_each(|app| app_report::write(&config, app, out))?;
    if connect { connect_check::run(config, out).await } else { Ok(()) }
}

/// Whatever else would stop the start.
pub fn mistakes_at_start(config: &Config, certificate: &mut Option<Certificate>) -> Vec<String> {
    let connector = Connector::new(&config.outbound).map(drop);
    let store = match &config.session.store {
        StoreKind::Sqlite => could_be_folder(&config.data_dir).context("data_dir"),
        StoreKind::Memory => Ok(()),
        StoreKind::Redis(settings) => Redis::check_address(settings).context("session.store"),
    };
    let tls = config.tls.clone().map(Certificate::load).transpose().map(|loaded| *certificate = loaded);
    let keys = config.session.sealing_keys.clone().map(Sealer::new).transpose().context("session.sealing_keys");
    let log = config.log.file.as_deref().map_or(Ok(()), could_be_file).context("log.file");
    let errors = [connector, store, tls, keys.map(drop), log].into_iter().filter_map(Result::err);
    let source = source_of(config);
    let lines = |error| format!("{error:#}").lines().map(|line| format!("{source}: {line}")).collect::<Vec<_>>();
    errors.flat_map(lines).collect()
}

fn could_be_folder(path: &Path) -> anyhow::Result<()> {
    match path.ancestors().find(|part| part.exists()) {
        Some(file) if !file.is_dir() => bail!("{} is a file, and a folder is needed; name another", file.display()),
        _ => Ok(()),
    }
}

fn could_be_file(path: &Path) -> anyhow::Result<()> {
    ensure!(!path.is_dir(), "{} is a folder; name a file in it", path.display());
    path.parent().map_or(Ok(()), could_be_folder)
}

fn describe(config: &Config, out: &mut impl Write) -> std::io::Result<()> {
    let access = |access| if access == Access::Public { "public" } else { "signed-in" };
    writeln!(out, "The settings are valid. arcgate listens on {}, for {}.\n", config.listen, config.public_url)?;
    for route in &config.routes {
        let place =
            route.path.as_ref().map_or("(legacy paths only)".into(), |path| format!("{}{path}", config.public_url));
        let rights = if route.read_only { "read-only" } else { "read and write" };
        writeln!(out, "route {}: {place} -> {}", route.name, route.upstream)?;
        writeln!(out, "    {}, {rights}, credential {}", access(route.access), route.credential.name())?;
        if route.print {
            writeln!(out, "    the layers of a print job get credential {}", route.layer_credential().name())?;
        }
        if let Some(visitors) = &route.visitors {
            writeln!(out, "    visitors may read, with credential {}", visitors.route.credential.name())?;
        }
    }
    for app in &config.apps {
        let place = if app.path.is_empty() { String::new() } else { format!("{}{}/ -> ", config.public_url, app.path) };
        let source = match &app.source {
            AppSource::Upstream(server) => server.to_string(),
            AppSource::Folder(folder) => folder.dir.display().to_string(),
        };
        writeln!(out, "{}: {place}{source} ({})", app.key, access(app.access))?;
    }
    for path in &config.legacy.paths {
        writeln!(out, "legacy path: {}{path}", config.public_url)?;
    }
    if let Some(portal) = &config.portal {
        writeln!(
            out,
            "\nRegister this redirect URI for client {} at {}:\n    {}",
            portal.client_id,
            portal.url,
            config.redirect_uri()
        )?;
    }
    Ok(())
}
