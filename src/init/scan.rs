//! Reads every text file of a folder, a piece at a time.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs::File,
    io::{self, Read},
    path::{Path, PathBuf},
};

use encoding_rs::UTF_8;
use walkdir::{DirEntry, WalkDir};

use super::mention::{self, CONTEXT, Mention};
use crate::{
    config::detect_encoding,
    frontend::folder::{INDEX_FILES, child},
};

/// How far below the folder an app is looked for.
pub(super) const MAX_APP_DEPTH: usize = 3;
const PIECE: usize = 256 << 10;
/// These are text even with a NUL in them, which a minifier may leave in a string.
const SOURCE_EXTENSIONS: [&str; 7] = [".js", ".mjs", ".json", ".html", ".htm", ".xml", ".config"];
const SERVER_PAGES: [&str; 10] =
    [".ashx", ".asmx", ".asp", ".aspx", ".cfm", ".cshtml", ".jsp", ".php", ".svc", ".vbhtml"];
/// Keeps a folder of generated data from filling memory.
const MAX_MENTIONS: usize = 50_000;
const MAX_SERVICES_PER_SERVER: usize = 200;

/// What a folder's files name.
#[derive(Default)]
pub struct Survey {
    /// Each with the file, below the folder, that most likely puts it to use.
    pub(super) mentions: BTreeMap<Mention, PathBuf>,
    /// The folders that hold a page, below the folder.
    pub(super) page_folders: Vec<PathBuf>,
    /// resource-proxy's settings.
    pub(super) proxy_config: Option<PathBuf>,
    pub(super) web_configs: Vec<PathBuf>,
    /// Such as `.aspx`, which work only where a web server runs them.
    pub(super) server_pages: Vec<PathBuf>,
    /// The folders directly below the folder in which a server or a portal is named.
    pub(super) naming_folders: BTreeSet<PathBuf>,
    services_per_server: BTreeMap<mention::Location, usize>,
    /// What could not be read, and why.
    pub warnings: Vec<String>,
}

/// An app's settings go before its code, and its code before its libraries.
pub(super) fn rank(file: &Path) -> (bool, usize) {
    let name = file.to_string_lossy().to_lowercase();
    (!name.contains("config") || name.ends_with("proxy.config"), file.components().count())
}

impl Survey {
    /// `root` is the folder's real path, and `left_out` are folders in it.
    pub fn of(root: &Path, left_out: &[PathBuf]) -> Self {
        let mut survey = Self::default();
        survey.walk(root, Path::new(""), |entry| left_out.iter().any(|other| other == entry.path()));
        survey
    }

    /// Also reads the apps that links lead to, under the links' names.
    pub fn of_site(root: &Path) -> Self {
        let (mut survey, mut linked) = (Self::default(), Vec::new());
        survey.walk(root, Path::new(""), |entry| {
            let is_app = |folder: &PathBuf| {
                !root.starts_with(folder)
                    && INDEX_FILES.iter().chain(&["web.config"]).any(|name| child(folder, name).is_some())
            };
            let is_link = entry.path_is_symlink() && (1..=MAX_APP_DEPTH).contains(&entry.depth());
            let app = is_link.then(|| entry.path().canonicalize().ok()).flatten().filter(is_app);
            linked.extend(app.clone().map(|folder| (entry.path().to_owned(), folder)));
            app.is_some()
        });
        for (link, folder) in linked {
            survey.walk(&folder, link.strip_prefix(root).unwrap_or(&link), |_| false);
        }
        survey
    }

    /// The files get names below `known_as`.
    fn walk(&mut self, root: &Path, known_as: &Path, mut is_left_out: impl FnMut(&DirEntry) -> bool) {
        // Dotfiles are not served, so they are no part of the app.
        let is_visible =
            |entry: &DirEntry| entry.depth() == 0 || !entry.file_name().as_encoded_bytes().starts_with(b".");
        let (entries, had_room) =
            (WalkDir::new(root).sort_by_file_name().into_iter(), self.mentions.len() < MAX_MENTIONS);
        for entry in entries.filter_entry(|entry| is_visible(entry) && !is_left_out(entry)) {
            let (path, outcome) = match entry {
                Ok(entry) => (entry.path().to_owned(), self.read_entry(root, known_as, &entry)),
                Err(error) => (
                    error.path().unwrap_or(root).to_owned(),
                    Err(error.into_io_error().unwrap_or(io::ErrorKind::Other.into())),
                ),
            };
            if let Err(error) = outcome {
                self.warnings.push(format!("{} is skipped: {error}", shown(&path)));
            }
        }
        if had_room && self.mentions.len() >= MAX_MENTIONS {
            self.warnings.push(format!("the folder names over {MAX_MENTIONS} addresses; further ones are left out"));
        }
    }

    fn read_entry(&mut self, root: &Path, known_as: &Path, entry: &DirEntry) -> io::Result<()> {
        let name = &known_as.join(entry.path().strip_prefix(root).unwrap_or(entry.path()));
        if entry.path_is_symlink() && entry.depth() > 0 {
            // Whatever a link leads to inside the folder is read under its own name.
            let target = entry.path().canonicalize()?;
            return match (target.starts_with(root), entry.path().starts_with(&target)) {
                (_, true) => Err(io::Error::other("it is a link that loops back to a folder above it")),
                (false, _) => {
                    Err(io::Error::other("it is a link that leaves the folder, so arcgate will not serve it"))
                }
                // Kubernetes mounts files as links into a hidden folder.
                _ if target.is_file() => self.read_file(&target, name),
                _ => Ok(()),
            };
        }
        if entry.file_type().is_file() { self.read_file(entry.path(), name) } else { Ok(()) }
    }

    fn read_file(&mut self, path: &Path, name: &Path) -> io::Result<()> {
        let lower = name.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
        if lower == "proxy.config" {
            self.proxy_config.get_or_insert_with(|| name.into());
        } else if lower == "web.config" {
            self.web_configs.push(name.into());
        } else if SERVER_PAGES.iter().any(|extension| lower.ends_with(extension)) && !lower.starts_with("proxy.") {
            self.server_pages.push(name.into());
        } else if lower.starts_with("index.htm") || lower.starts_with("default.htm") {
            self.page_folders.extend(name.parent().map(PathBuf::from));
        } else if lower.starts_with("arcgate") && lower.ends_with(".toml") {
            return Ok(());
        }
        let (mut file, mut bytes) = (File::open(path)?, Vec::new());
        file.by_ref().take(PIECE as u64).read_to_end(&mut bytes)?;
        let encoding = detect_encoding(&bytes).0;
        let mut decoder = (encoding != UTF_8).then(|| encoding.new_decoder());
        let is_source = SOURCE_EXTENSIONS.iter().any(|extension| lower.ends_with(extension));
        if !is_source && decoder.is_none() && memchr::memchr(0, &bytes[..bytes.len().min(1024)]).is_some() {
            return Ok(());
        }
        let (mut text, mut searched) = (Vec::new(), 0);
        loop {
            let is_last = bytes.len() < PIECE;
            match &mut decoder {
                Some(decoder) => {
                    let mut decoded = String::with_capacity(2 * bytes.len() + 16);
                    let _ = decoder.decode_to_string(&bytes, &mut decoded, is_last);
                    text.extend(decoded.as_bytes());
                }
                None => text.extend_from_slice(&bytes),
            }
            let end = if is_last { text.len() } else { text.len() - 5 * CONTEXT };
            mention::find(&text, searched..end, &mut |mention| self.note(mention, name));
            if is_last {
                return Ok(());
            }
            searched = 2 * CONTEXT;
            text.drain(..end - searched);
            bytes.clear();
            file.by_ref().take(PIECE as u64).read_to_end(&mut bytes)?;
        }
    }

    fn note(&mut self, mention: Mention, file: &Path) {
        self.naming_folders.extend(file.iter().next().map(PathBuf::from));
        if let Some(known) = self.mentions.get_mut(&mention) {
            if rank(file) < rank(known) {
                *known = file.into();
            }
            return;
        }
        if self.mentions.len() >= MAX_MENTIONS {
            return;
        }
        if let Mention::Server(root, service) = &mention {
            let count = self.services_per_server.entry(root.clone()).or_default();
            *count += 1;
            if *count > MAX_SERVICES_PER_SERVER && !service.to_ascii_lowercase().contains("/gpserver") {
                return;
            }
        }
        self.mentions.insert(mention, file.into());
    }
}

/// A file's name on one line, whatever it holds.
pub fn shown(file: &Path) -> String {
    file.display().to_string().replace(char::is_control, "?")
}
