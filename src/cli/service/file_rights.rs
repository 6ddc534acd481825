//! The files that the service uses, and its account's rights on them.

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, bail};

use crate::{
    config::{Config, Flag, Sources},
    session::seal::KEY_FILE,
    system::{
        create_private_folder,
        rights::{self, Right, SERVICE_ACCOUNT},
    },
};

pub fn default_log(settings_file: &Path) -> PathBuf {
    settings_file.with_file_name("logs").join("arcgate.log")
}

/// A service has no stderr, so its settings always name a log file.
pub fn load_settings(file: &Path, environment: Vec<(String, String)>) -> anyhow::Result<Config> {
    let mut sources = Sources { file: Some(file.into()), environment, flags: Vec::new() };
    let config = Config::load(&sources)?;
    if config.log.file.is_some() {
        return Ok(config);
    }
    // As a source, so that it outlasts a reload.
    let value = default_log(file).display().to_string();
    sources.flags.push(Flag { name: "the service", key: "log.file".into(), value });
    Ok(Config::load(&sources)?)
}

/// Lets the service write to `data_dir` and to its log, and read the rest.
pub fn set_rights(config: &Config, program: &Path) -> anyhow::Result<()> {
    take_over_data_dir(config).with_context(|| format!("data_dir: cannot use {}", config.data_dir.display()))?;
    if let Some(log) = &config.log.file {
        grant_log(config, log).with_context(|| format!("log.file: cannot use {}", log.display()))?;
    }
    for path in files_to_read(config, program) {
        // It may be readable already, as on a share whose rights are someone else's to set.
        if let Err(error) = rights::grant_to_service(path, Right::Read) {
            eprintln!("warning: {error}; make sure that {SERVICE_ACCOUNT} may read it");
        }
    }
    Ok(())
}

/// Starting a new file takes rights on the folder, which the service gets only if nothing else lies there.
fn grant_log(config: &Config, log: &Path) -> anyhow::Result<()> {
    let folder = log.parent().context("it has no folder")?;
    create_private_folder(folder)?;
    let is_log = |path: PathBuf| path == log || path.with_extension("") == log;
    if folder == config.data_dir || folder.read_dir()?.all(|entry| entry.is_ok_and(|entry| is_log(entry.path()))) {
        return Ok(rights::grant_to_service(folder, Right::Modify)?);
    }
    eprintln!(
        "warning: log.file: {} holds other files, so the service cannot start a new log when this one is full; \
         give the log a folder of its own",
        folder.display()
    );
    fs::File::options().create(true).append(true).open(log)?;
    Ok(rights::grant_to_service(log, Right::Modify)?)
}

fn files_to_read<'a>(config: &'a Config, program: &'a Path) -> impl Iterator<Item = &'a Path> {
    let folders = config.apps.iter().filter_map(|app| Some(&*app.folder()?.dir));
    folders
        .chain([program])
        .chain(config.challenge_dir.as_deref())
        .chain(config.file.as_deref())
        .chain(config.secret_files.iter().filter_map(|secret| secret.path()))
        .chain(config.tls.iter().flat_map(|tls| tls.key_file.as_deref().into_iter().chain([&*tls.cert_file])))
        .chain(config.outbound.ca_file.as_deref())
}

/// The folder may be left from a trial in a console, or have been made by hand and be open to everyone.
fn take_over_data_dir(config: &Config) -> anyhow::Result<()> {
    let folder = &config.data_dir;
    fs::create_dir_all(folder)?;
    let content: Vec<_> = folder.read_dir()?.map(|entry| entry.map(|entry| entry.path())).collect::<Result<_, _>>()?;
    if let Some(other) = content.iter().find(|path| !is_arcgates(config, path)) {
        bail!(
            "it would be closed to other users, but also holds {}; give arcgate a folder of its own",
            other.display()
        );
    }
    rights::reset(folder)?;
    rights::close_to_others(folder)?;
    rights::grant_to_service(folder, Right::Modify)?;
    Ok(content.iter().try_for_each(|path| rights::reset(path))?)
}

fn is_arcgates(config: &Config, path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    // The second form is that of a rotated log.
    let is_log = |log: &PathBuf| log.starts_with(path) || *log == path.with_extension("");
    [KEY_FILE, "sessions.db", ".tmp"].iter().any(|start| name.starts_with(start))
        || config.log.file.as_ref().is_some_and(is_log)
        || config.secret_files.iter().any(|secret| secret.path() == Some(path))
}
