//! Finds an app's files, and nothing that is withheld, that lies outside its folder or that belongs to another app.

use std::{
    fs::Metadata,
    path::{Path, PathBuf},
};

use crate::{
    config::{Access, App, Config, Folder},
    gateway::file_cache::{FileVersion, Found},
    policy::{
        path::fold_case,
        withheld::{self, OwnFiles},
    },
};

/// What IIS, Apache and Tomcat look for, in this order.
pub const INDEX_FILES: [&str; 4] = ["index.html", "index.htm", "default.html", "default.htm"];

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
pub fn child(folder: &Path, name: &str) -> Option<PathBuf> {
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

pub fn start_page(folder: &Folder, dir: &Path) -> Option<PathBuf> {
    folder.index.as_deref().into_iter().chain(INDEX_FILES).find_map(|index| child(dir, index))
}

fn real_folders(config: &Config) -> impl Iterator<Item = (Access, PathBuf)> {
    config.apps.iter().filter_map(|app| Some((app.access, app.folder()?.dir.canonicalize().ok()?)))
}

fn is_inside(root: &Path, folder: &Path) -> bool {
    folder != root && folder.starts_with(root)
}

/// The real paths of the other apps' folders that lie inside `root`. Their files are served by their own rules alone.
pub fn inner_folders(config: &Config, root: &Path) -> Vec<PathBuf> {
    real_folders(config).map(|(_, folder)| folder).filter(|folder| is_inside(root, folder)).collect()
}

/// Whether `file` lies in such a folder, or in something like `water - Copy` beside one that is not public.
fn belongs_to_inner_app(config: &Config, root: &Path, file: &Path) -> bool {
    let is_in_copy_of = |original: &Path| {
        let beside = original.parent().and_then(|parent| file.strip_prefix(parent).ok()?.iter().next());
        let folded = |name: &std::ffi::OsStr| fold_case(&name.to_string_lossy());
        original.file_name().zip(beside).is_some_and(|(own, name)| withheld::is_copy_of(&folded(own), &folded(name)))
    };
    let mut inner = real_folders(config).filter(|(_, folder)| is_inside(root, folder));
    inner.any(|(access, folder)| file.starts_with(&folder) || access != Access::Public && is_in_copy_of(&folder))
}

/// `path` is decoded, and lies below the app's own. This blocks.
pub fn find(config: &Config, app: &App, path: &str) -> Option<Found> {
    // A colon names a drive or a stream on Windows.
    let folder =
        app.folder().filter(|folder| withheld::reason(folder, &fold_case(path)).is_none() && !path.contains(':'))?;
    let root = folder.dir.canonicalize().ok()?;
    let mut names = path.split('/').filter(|name| !name.is_empty());
    let mut found = names.try_fold(root.clone(), |folder, name| child(&folder, name))?;
    let lacks_slash = found.is_dir() && !path.ends_with('/');
    if path.ends_with('/') {
        found = start_page(folder, &found)?;
    }
    // By its real name, which sees through links and Windows' short names.
    let real = found.canonicalize().ok()?;
    // Kubernetes mounts a ConfigMap's files through folders whose names start with two dots.
    let real_names = real.strip_prefix(&root).ok()?.iter().map(|name| fold_case(&name.to_string_lossy()));
    let real_path = real_names.filter(|name| !name.starts_with("..")).collect::<Vec<_>>().join("/");
    let real_path = if lacks_slash { real_path + "/" } else { real_path };
    let is_withheld = withheld::reason(folder, &real_path).is_some()
        || belongs_to_inner_app(config, &root, &real)
        || OwnFiles::of(config).contain(&root, &real);
    if is_withheld {
        return None;
    }
    if lacks_slash {
        return Some(Found::FolderWithoutSlash);
    }
    Some(Found::File(FileVersion::new(&found, &real.metadata().ok().filter(Metadata::is_file)?).into()))
}
