//! Finds a frontend's files, and nothing that lies beside or outside them.

use std::{
    fs::Metadata,
    path::{Path, PathBuf},
};

use percent_encoding::percent_decode_str;

use crate::{
    config::{Config, FrontendSource},
    gateway::file_cache::FileVersion,
    http::{Problem, threads::ThreadPermit},
    policy::path::fold_case,
};

/// What IIS, Apache and Tomcat look for, in this order.
const INDEX_FILES: [&str; 4] = ["index.html", "index.htm", "default.html", "default.htm"];

/// Dotfiles, and what the web server that had this folder before would have run or withheld.
fn is_hidden(name: &str) -> bool {
    let is_old_proxys = ["proxy.sqlite", "proxy_log", "auth_proxy.log"].iter().any(|secret| name.starts_with(secret));
    let extension = name.rsplit_once('.').map_or("", |(_, extension)| extension);
    let is_server_side = matches!(extension, "config" | "php" | "jsp" | "ashx" | "asp" | "aspx" | "cs");
    let is_backup = name.starts_with("proxy.config") || name.starts_with("web.config");
    let is_arcgates = matches!(name, "arcgate.toml" | "sealing.key") || name.starts_with("sessions.db");
    name.starts_with('.')
        || is_arcgates
        || is_old_proxys
        || is_server_side
        || is_backup
        || matches!(name, "web-inf" | "app_data")
}

/// Whether Windows, or a share that it serves, could take the name for another file's, or for a device's.
fn may_be_alias(name: &str) -> bool {
    let stem = name.split('.').next().unwrap_or(name).trim_end().to_ascii_lowercase();
    let port = stem.strip_prefix("com").or(stem.strip_prefix("lpt"));
    let is_device = matches!(&*stem, "con" | "conin$" | "conout$" | "prn" | "aux" | "nul")
        || port.is_some_and(|number| number.chars().count() == 1);
    // Short names have a tilde, and the rest are wildcards.
    is_device || name.ends_with(['.', ' ']) || name.contains(['~', '*', '<', '>', '"'])
}

/// Apps written for Windows spell their own files in any letter case.
fn child(folder: &Path, name: &str) -> Option<PathBuf> {
    let exact = folder.join(name);
    let is_like = |entry: &std::fs::DirEntry| {
        entry.file_name().to_str().is_some_and(|actual| fold_case(actual) == fold_case(name))
    };
    // Such a name counts only if the folder lists it.
    if may_be_alias(name) {
        let alike = folder.read_dir().ok()?.flatten().filter(is_like);
        return alike.min_by_key(|entry| entry.file_name() != name).map(|entry| entry.path());
    }
    if exact.exists() { Some(exact) } else { folder.read_dir().ok()?.flatten().find(is_like).map(|entry| entry.path()) }
}

/// None for a folder whose path lacks its final slash.
pub async fn find(
    config: &Config,
    thread: ThreadPermit,
    path: &str,
    normalized: &str,
) -> Result<Option<FileVersion>, Problem> {
    let Some(FrontendSource::Folder(root)) = config.frontend.as_ref().map(|frontend| &frontend.source) else {
        return Err(Problem::not_found());
    };
    // A colon names a drive or a stream on Windows.
    if normalized.split('/').any(is_hidden) || normalized.contains(':') {
        return Err(Problem::not_found());
    }
    let (root, path) = (root.to_owned(), percent_decode_str(path).decode_utf8_lossy().into_owned());
    let secret_files = config.secret_files.iter().filter_map(|secret| secret.path());
    let private: Vec<_> = secret_files
        .chain([&*config.data_dir])
        .chain(config.file.as_deref())
        .chain(config.log.file.as_deref())
        .chain(config.tls.iter().flat_map(|tls| tls.key_file.as_deref().into_iter().chain([&*tls.cert_file])))
        .map(Path::to_owned)
        .collect();
    let search = move || {
        let mut found = path
            .split('/')
            .filter(|name| !name.is_empty())
            .try_fold(root.clone(), |folder, name| child(&folder, name))?;
        match (found.is_dir(), path.ends_with('/')) {
            (true, true) => found = INDEX_FILES.iter().find_map(|index| child(&found, index))?,
            (true, false) => return found.canonicalize().ok()?.starts_with(&root).then_some(None),
            (false, true) => return None,
            (false, false) => {}
        }
        // By its real name, which sees through links and Windows' short names.
        let real = found.canonicalize().ok()?;
        let version = FileVersion::new(&found, &real.metadata().ok().filter(Metadata::is_file)?);
        // Kubernetes mounts a ConfigMap's files through folders whose names start with two dots.
        let mut names = real
            .strip_prefix(&root)
            .ok()?
            .iter()
            .map(|name| name.to_string_lossy().to_lowercase())
            .filter(|name| !name.starts_with(".."));
        let is_private =
            |path: &PathBuf| path.canonicalize().is_ok_and(|path| real.starts_with(&path) && !root.starts_with(&path));
        (!names.any(|name| is_hidden(&name)) && !private.iter().any(is_private)).then_some(Some(version))
    };
    thread.run(search).await.ok().flatten().ok_or_else(Problem::not_found)
}
