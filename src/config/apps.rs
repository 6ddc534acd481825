//! `[frontend]` and `[apps]`: the pages that arcgate serves, and who may open them.

use std::{collections::HashMap, path::PathBuf};

use globset::{GlobBuilder, GlobSet};
use http::HeaderMap;

use super::{
    Access, BaseUrl,
    allow::Allow,
    reply_headers,
    routes::{access, allow_if_signed_in},
    table::Table,
    text::fold_case,
    values::{Destinations, local_path, plain_name, stand_in_url},
};

pub struct App {
    /// Its table in the settings: `frontend` or `apps.NAME`.
    pub key: String,
    /// Starts with a slash, or is empty for `[frontend]`.
    pub path: String,
    pub title: String,
    pub source: AppSource,
    pub access: Access,
    pub allow: Option<Allow>,
    pub rewrite: Rewrite,
    /// Whether whole HTML pages are made to load client.js.
    pub inject: bool,
    /// Its own, laid over the site's.
    pub reply_headers: HeaderMap,
}

pub enum AppSource {
    Upstream(BaseUrl),
    Folder(Folder),
}

pub struct Folder {
    /// Links are left in it, because a release may go live by moving one.
    pub dir: PathBuf,
    pub index: Option<String>,
    pub fallback: bool,
    pub hide: GlobSet,
    pub show: GlobSet,
}

pub enum Rewrite {
    All,
    Matching(GlobSet),
}

impl App {
    pub fn folder(&self) -> Option<&Folder> {
        if let AppSource::Folder(folder) = &self.source { Some(folder) } else { None }
    }

    pub fn upstream(&self) -> Option<&BaseUrl> {
        if let AppSource::Upstream(server) = &self.source { Some(server) } else { None }
    }
}

/// `[frontend]` comes first.
pub(super) fn all(root: &Table, site_headers: &HeaderMap, destinations: Destinations) -> Vec<App> {
    let read = |parent: &Table, name: &str, key: String, path: &dyn Fn(&Table) -> String| {
        let table = parent.table(name);
        if parent.has(name) && table.has("upstream") == table.has("dir") && !table.is_wrong("dir") {
            parent.mistake(name, "needs either upstream (an application's address) or dir (a folder), and not both");
        }
        let access = access(&table);
        let mut reply_headers = site_headers.clone();
        reply_headers.extend(reply_headers::read(&table.table("reply_headers")));
        App {
            key,
            path: path(&table),
            title: table.text("title").unwrap_or_else(|| name.into()),
            source: source(&table, destinations),
            access,
            allow: allow_if_signed_in(&table, access, "app"),
            rewrite: rewrite(&table),
            inject: table.flag("inject").unwrap_or(true),
            reply_headers,
        }
    };
    // Read even if it is absent, so that its keys are known when one of them stands in the wrong place.
    let frontend = read(root, "frontend", "frontend".into(), &|_| String::new());
    let mut apps = Vec::from_iter(root.has("frontend").then_some(frontend));
    let (tables, mut paths) = (root.table("apps"), HashMap::new());
    for name in tables.keys() {
        if let Err(remedy) = plain_name(&name) {
            tables.mistake(&name, format_args!("an app's name {remedy}"));
        }
        let app = read(&tables, &name, format!("apps.{name}"), &|table| path(table, &name));
        if let Some(other) = paths.insert(fold_case(&app.path), name.clone()) {
            tables.mistake(&format!("{name}.path"), format_args!("app {other} has this path too; give each its own"));
        }
        apps.push(app);
    }
    apps
}

fn path(table: &Table, name: &str) -> String {
    let below_root = |text: &str| match local_path(text)? {
        path if path.is_empty() => Err("cannot be the root; the app at \"/\" is [frontend]"),
        path => Ok(path),
    };
    if !table.has("path") && name.eq_ignore_ascii_case("_auth") {
        table.mistake("path", "is missing, and /_auth is arcgate's own; choose a path");
    }
    table.with("path", below_root).unwrap_or_else(|| format!("/{name}"))
}

fn source(table: &Table, destinations: Destinations) -> AppSource {
    let (upstream, dir) =
        (destinations.read(table, "upstream"), table.path("dir").and_then(|dir| existing(table, dir)));
    let index = table.with("index", |name| match name.trim_start_matches(['/', '\\']) {
        name if name.contains(['/', '\\']) => {
            Err("must be a file's name, such as \"viewer.html\"; dir names its folder")
        }
        name => Ok(name.to_owned()),
    });
    let (fallback, hide, show) = (table.flag("fallback"), patterns(table, "hide"), patterns(table, "show"));
    if let Some(dir) = dir {
        return AppSource::Folder(Folder { dir, index, fallback: fallback.unwrap_or(false), hide, show });
    }
    for key in ["index", "fallback", "hide", "show"].into_iter().filter(|key| table.has(key) && !table.has("dir")) {
        table.mistake(key, "concerns the files of dir; with upstream, set it at that server");
    }
    AppSource::Upstream(upstream.unwrap_or_else(stand_in_url))
}

fn existing(table: &Table, dir: PathBuf) -> Option<PathBuf> {
    match dir.metadata().and_then(|found| Ok((found.is_dir(), std::path::absolute(&dir)?))) {
        Ok((true, absolute)) => return Some(absolute),
        Err(error) if error.kind() != std::io::ErrorKind::NotFound => {
            table.mistake("dir", format_args!("cannot open {}: {error}", dir.display()));
        }
        _ => table.mistake("dir", format_args!("{} is no folder; name the one that holds index.html", dir.display())),
    }
    None
}

/// Patterns for paths below an app's folder, written with either kind of slash and in any letter case.
fn patterns(table: &Table, key: &str) -> GlobSet {
    let glob = |text: &str| {
        let text = fold_case(&text.replace('\\', "/"));
        GlobBuilder::new(text.trim_start_matches("./").trim_matches('/')).case_insensitive(true).build()
    };
    GlobSet::new(table.list_with(key, glob)).unwrap_or_else(|error| {
        table.mistake(key, error);
        GlobSet::empty()
    })
}

fn rewrite(table: &Table) -> Rewrite {
    match table.list("rewrite").as_deref() {
        None => Rewrite::All,
        Some([word]) if word.eq_ignore_ascii_case("true") => Rewrite::All,
        Some([word]) if word.eq_ignore_ascii_case("false") => Rewrite::Matching(GlobSet::empty()),
        Some(_) => Rewrite::Matching(patterns(table, "rewrite")),
    }
}
