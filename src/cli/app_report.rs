//! What `arcgate check` says about an app's folder: what is withheld, and what its pages will not reach.

use std::{
    collections::BTreeMap,
    io::{self, Write},
    path::{Path, PathBuf},
};

use walkdir::WalkDir;

use crate::{
    config::{Access, App, Config, Folder},
    frontend::folder::{inner_folders, start_page},
    init::{self, Survey, shown},
    policy::{
        path::fold_case,
        withheld::{self, OwnFiles, Reason},
    },
};

const EXAMPLES: usize = 3;

pub fn write(config: &Config, app: &App, out: &mut impl Write) -> io::Result<()> {
    let Some((folder, Ok(root))) = app.folder().map(|folder| (folder, folder.dir.canonicalize())) else {
        return Ok(());
    };
    let (key, inner) = (&app.key, inner_folders(config, &root));
    if let Some(index) = folder.index.as_ref().filter(|index| !is_start_page(folder, &root, index)) {
        eprintln!("warning: {key}.index: {} has no file {index}", shown(&folder.dir));
    } else if start_page(folder, &root).is_none() && (folder.fallback || !app.path.is_empty()) {
        eprintln!("warning: {key}: {} has no start page; name it in index", shown(&folder.dir));
    }
    warn_of_public_twin(config, app, (folder, &root));
    for (reason, files) in withheld_files(config, folder, &root, &inner) {
        let examples: Vec<_> = files.iter().take(EXAMPLES).map(|file| shown(file)).collect();
        let (count, more) = (files.len(), if files.len() > EXAMPLES { ", …" } else { "" });
        let noun = if count == 1 { "file" } else { "files" };
        writeln!(out, "{key} withholds {count} {noun} ({}): {}{more}", reason.describe(), examples.join(", "))?;
    }

    let survey = Survey::of(&root, &inner);
    survey.warnings.iter().for_each(|warning| eprintln!("warning: {warning}"));
    if app.access == Access::Public {
        for (route, file) in init::closed_to_visitors(&survey, config) {
            eprintln!(
                "warning: {key}: is public, but its file {file} names a server that visitors cannot use; \
                 set {route}.visitor_credential, or make the app signed-in"
            );
        }
    }
    let servers = init::uncovered(&survey, config);
    if !servers.is_empty() {
        let name = if app.path.is_empty() { "The frontend" } else { key };
        writeln!(out, "\n{name} names these servers, and no route covers them. Calls to them get no token:")?;
    }
    servers.iter().try_for_each(|(address, file)| writeln!(out, "    {address}, named in {file}"))
}

fn warn_of_public_twin(config: &Config, app: &App, (folder, root): (&Folder, &Path)) {
    for public in config.apps.iter().filter(|other| other.access == Access::Public && app.access != Access::Public) {
        let Some(open) = public.folder().and_then(|open| open.dir.canonicalize().ok()) else { continue };
        let (key, other) = (&app.key, &public.key);
        if open == root {
            eprintln!("warning: {key}: {other} serves the same folder to anyone");
        } else if root.starts_with(open) && folder.dir.is_symlink() {
            eprintln!(
                "warning: {key}: its link leads into {other}, which serves its other releases to anyone; move them out"
            );
        }
    }
}

fn is_start_page(folder: &Folder, root: &Path, index: &str) -> bool {
    let name = start_page(folder, root).and_then(|page| Some(fold_case(page.file_name()?.to_str()?)));
    name == Some(fold_case(index))
}

/// Their paths below `root`.
fn withheld_files(config: &Config, folder: &Folder, root: &Path, inner: &[PathBuf]) -> BTreeMap<Reason, Vec<PathBuf>> {
    let (own, mut withheld) = (OwnFiles::of(config), BTreeMap::<_, Vec<_>>::new());
    // Names with two dots are the inner workings of a ConfigMap's folder.
    let entries = WalkDir::new(root).min_depth(1).sort_by_file_name().into_iter().filter_entry(|entry| {
        !inner.iter().any(|other| other == entry.path()) && !entry.file_name().as_encoded_bytes().starts_with(b"..")
    });
    for entry in entries.flatten().filter(|entry| !entry.file_type().is_dir()) {
        let below = entry.path().strip_prefix(root).unwrap_or(entry.path());
        let path = below.iter().map(|name| fold_case(&name.to_string_lossy())).collect::<Vec<_>>().join("/");
        let reason = own.contain(root, entry.path()).then_some(Reason::Arcgates);
        if let Some(reason) = reason.or_else(|| withheld::reason(folder, &path)) {
            withheld.entry(reason).or_default().push(below.to_owned());
        }
    }
    withheld
}
