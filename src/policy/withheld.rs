//! Which files of an app's folder are never served: what its old web server ran or withheld, and what holds secrets.

use std::path::{Path, PathBuf};

use crate::config::{Config, Folder};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reason {
    Arcgates,
    Hidden,
    Credentials,
    ServerSide,
    Database,
    Copy,
    Dotfile,
}

/// IIS's hidden segments, and Tomcat's.
const SERVER_FOLDERS: &str =
    "bin app_code app_globalresources app_localresources app_webreferences app_data app_browsers web-inf meta-inf";

const EXTENSIONS: [(Reason, &str); 4] = [
    (
        Reason::Credentials,
        "ags agsx dsn jks kdbx key keystore keytab netrc odc p12 p8 pem pfx ppk publishsettings pubxml pvk rdp sde snk udl env \
         htpasswd",
    ),
    (
        Reason::ServerSide,
        // What IIS's request filtering denies, and then what web servers run, or serve only if they are told to.
        "ad adprototype asa asax ascx browser cd compiled config cs csproj dd dsdgm dsprototype exclude java jsl ldd \
         lddprototype licx lsad lsaprototype master msgx refresh resources resx rules sd sdm sdmdocument sitemap skin \
         ssdgm ssmap vb vbproj vjsproj vsdisco webinfo \
         ashx asmx asp aspx axd bat cfc cfm cgi class cmd cshtml inc ini jsp jspf jspx log pdb php php3 php4 php5 php7 \
         phtml pl ps1 py pyc pyt razor sln suo svc user vbhtml war",
    ),
    (Reason::Database, "accdb laccdb ldb ldf mdb mdf sdf sql"),
    (Reason::Copy, "backup bak bk old orig rej sav save swo swp tmp"),
];

/// How such files begin, whatever was added to their names.
const NAMES: [(Reason, &str); 3] = [
    (Reason::Arcgates, "arcgate.toml sealing.key sessions.db"),
    (Reason::Credentials, "id_rsa id_dsa id_ecdsa id_ed25519 proxy.config proxy.sqlite web.config"),
    (Reason::ServerSide, "error_log proxy_log auth_proxy.log thumbs.db"),
];
const SECRET_JSON: [&str; 5] = ["appsettings", "client_secret", "credentials.", "local.settings.", "secrets."];

impl Reason {
    pub fn describe(self) -> &'static str {
        match self {
            Self::Arcgates => "arcgate's own",
            Self::Hidden => "listed in hide",
            Self::Credentials => "may hold credentials",
            Self::ServerSide => "a web server's code, settings or log",
            Self::Database => "a database",
            Self::Copy => "a backup or an editor's copy",
            Self::Dotfile => "a dotfile",
        }
    }
}

/// `path` lies below the folder, in lower case and with slashes between its names.
pub fn reason(folder: &Folder, path: &str) -> Option<Reason> {
    let (folders, file) = path.rsplit_once('/').unwrap_or(("", path));
    let path = path.trim_matches('/');
    // A pattern that names a folder covers what is in it.
    let with_folders = || path.match_indices('/').map(|(at, _)| &path[..at]).chain([path]);
    match folders.split('/').filter_map(of_folder).chain(by_name(file)).min() {
        Some(Reason::Arcgates) => Some(Reason::Arcgates),
        _ if with_folders().any(|path| folder.hide.is_match(path)) => Some(Reason::Hidden),
        built_in => built_in.filter(|_| !with_folders().any(|path| folder.show.is_match(path))),
    }
}

/// A folder may have any extension, as in `Acme.Inc`.
fn of_folder(name: &str) -> Option<Reason> {
    if SERVER_FOLDERS.split_ascii_whitespace().any(|folder| is_copy_of(folder, name)) {
        return Some(Reason::ServerSide);
    }
    by_name(name).filter(|reason| matches!(reason, Reason::Copy | Reason::Dotfile))
}

/// Whether `name` is `original`, or such as `a.txt.1` or `a - Copy.txt` for `a.txt`. Both are in lower case.
pub fn is_copy_of(original: &str, name: &str) -> bool {
    let (stem, extension) = original.split_at(original.rfind('.').unwrap_or(original.len()));
    let marks = [name.strip_prefix(original), name.strip_prefix(stem).and_then(|rest| rest.strip_suffix(extension))];
    marks.into_iter().flatten().any(is_copy_mark)
}

/// The built-in list, for a file's name in lower case.
pub fn by_name(name: &str) -> Option<Reason> {
    let listed = |list: &'static str| list.split_ascii_whitespace();
    let begins_with = |start| name.strip_prefix(start).is_some_and(|rest: &str| !rest.starts_with(char::is_alphabetic));
    if let Some((reason, _)) = NAMES.iter().find(|(_, starts)| listed(starts).any(begins_with)) {
        return Some(*reason);
    }
    if name.starts_with("arcgate") && name.ends_with(".toml") {
        return Some(Reason::Arcgates);
    }
    if name.ends_with(".json") && SECRET_JSON.iter().any(|start| name.starts_with(start)) {
        return Some(Reason::Credentials);
    }
    if listed(SERVER_FOLDERS).any(|folder| folder == name) {
        return Some(Reason::ServerSide);
    }
    // A copy is often named like `db.php.1`, `db.php.txt`, `db.php_old` or `db.php - Copy`.
    for suffix in name.rsplit('.').take(name.matches('.').count()) {
        let word = suffix.split(['_', '-', ' ', '(']).next().unwrap_or(suffix);
        let is_extension = |known: &str| known == suffix || known == word && is_copy_mark(&suffix[word.len()..]);
        let is_numbered =
            |known: &str| suffix.trim_end_matches(|letter: char| letter.is_ascii_digit()) == known && known.len() > 2;
        if let Some((reason, _)) =
            EXTENSIONS.iter().find(|(_, all)| listed(all).any(|it| is_extension(it) || is_numbered(it)))
        {
            return Some(*reason);
        }
        if !matches!(suffix, "txt" | "7z" | "gz" | "rar" | "zip") && !is_copy_mark(suffix) {
            break;
        }
    }
    if name.ends_with('~') || name.starts_with('#') && name.ends_with('#') {
        return Some(Reason::Copy);
    }
    name.starts_with('.').then_some(Reason::Dotfile)
}

/// A number, a date, or a word such as `old`, with any punctuation.
fn is_copy_mark(text: &str) -> bool {
    let mut words = text.split(|letter: char| !letter.is_alphabetic());
    words.all(|word| {
        matches!(word, "" | "backup" | "bak" | "copy" | "disabled" | "new" | "old" | "orig" | "original" | "v")
    })
}

/// The files and folders that arcgate reads secrets from or writes to. No setting opens them.
pub struct OwnFiles(Vec<PathBuf>);

impl OwnFiles {
    /// Asks the disk where they really are.
    pub fn of(config: &Config) -> Self {
        let paths = (config.secret_files.iter().filter_map(|secret| secret.path()))
            .chain([&*config.data_dir])
            .chain(config.file.as_deref())
            .chain(config.log.file.as_deref())
            .chain(config.tls.iter().flat_map(|tls| tls.key_file.as_deref().into_iter().chain([&*tls.cert_file])));
        // A log may be missing just now, and its older files lie beside its name, not beside a link's target.
        let beside =
            |path: &Path| Some(std::path::absolute(path).ok()?.parent()?.canonicalize().ok()?.join(path.file_name()?));
        Self(paths.flat_map(|path| [path.canonicalize().ok(), beside(path)]).flatten().collect())
    }

    /// Both are real paths. A `data_dir` that is the app's folder, or lies above it, withholds its files by their names.
    pub fn contain(&self, root: &Path, file: &Path) -> bool {
        // Such as a rotated log, or a copy of the settings.
        let is_named_after = |own: &Path| {
            let [own_name, name] =
                [own, file].map(|path| path.file_name().unwrap_or_default().to_string_lossy().to_lowercase());
            own.parent() == file.parent() && is_copy_of(&own_name, name.trim_end_matches(".gz")) && !own.is_dir()
        };
        self.0.iter().any(|own| file.starts_with(own) && !root.starts_with(own) || is_named_after(own))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_that_only_resemble_private_ones_pass() {
        let private = "bin app_code global.asax a.aspx.vb a.cshtml index.html.bak a.js.old a.js.bak2 parcels.mdb gis.sde \
            site.pfx a.key meta-inf db.php.1 db.php.txt db.php_old db.php-2024.01.31 a.js~ .git web.config.xml \
            appsettings.production.json arcgate-test.toml sessions.db-wal id_rsa.pub production.env a.log.3 a.mdb.zip";
        let public = "app.config.js config.json messages.cs.json jquery.key.js binary bin.js a.pbf a.tpkx a.gpkg a.lyrx \
            a.mmpk a.vtpk a.slpk a.geojson a.shp a.dbf a.prj a.kmz a.wasm a.woff2 a.glb a.lerc a.pmtiles a.parquet 0.bin \
            a.js.map robots.txt 1.2.3 key old a.properties a.webmanifest a.3gp a.mp4 a.h5 dojo.user-agent a.ad2 proxy_logo.png web.configurator.js a.js.gz";
        for (names, is_withheld) in [(private, true), (public, false)] {
            for name in names.split_ascii_whitespace() {
                assert_eq!(by_name(name).is_some(), is_withheld, "{name}");
            }
        }
        assert_eq!(by_name("db.php - copy (2)"), Some(Reason::ServerSide));
    }
}
