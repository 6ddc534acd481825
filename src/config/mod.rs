//! The settings, validated once into an immutable value.

mod allow;
mod apps;
mod base_url;
mod credentials;
mod file;
mod layers;
mod read;
mod reload;
mod reply_headers;
mod route_overlaps;
mod routes;
mod secret;
mod table;
mod text;
mod values;
mod visitors;
mod write;

use std::{collections::BTreeSet, net::SocketAddr, path::PathBuf, sync::Arc, time::Duration};

use ipnet::IpNet;
use tracing::level_filters::LevelFilter;

pub use self::{
    allow::Allow,
    apps::{App, AppSource, Folder, Rewrite},
    base_url::{BaseUrl, is_loopback},
    credentials::{Binding, Credential, SharedCredential, SharedKind},
    layers::{Flag, Sources},
    routes::{Access, Rate, Route},
    secret::Secret,
    text::{decode_text, detect_encoding, fold_case, read_text},
    values::{local_path, plain_name},
    write::TomlWriter,
};

pub struct Config {
    pub listen: SocketAddr,
    pub public_url: BaseUrl,
    public_url_follows_listen: bool,
    pub data_dir: PathBuf,
    pub workers: usize,
    pub trusted_proxies: Vec<IpNet>,
    pub tls: Option<Tls>,
    /// For plain http, which is led to `public_url`.
    pub redirect_listen: Option<SocketAddr>,
    /// The web root of an ACME client.
    pub challenge_dir: Option<PathBuf>,
    /// None if nobody signs in.
    pub portal: Option<Portal>,
    /// Apart from `portal`, because shared credentials use it even if nobody signs in.
    pub internal_portal: Option<InternalPortal>,
    pub signin: SignInSettings,
    /// Who may open the status page. None means nobody.
    pub admins: Option<Allow>,
    pub session: Session,
    pub routes: Vec<Arc<Route>>,
    /// `[frontend]` comes first, if there is one.
    pub apps: Vec<Arc<App>>,
    pub reply_headers: http::HeaderMap,
    pub cors_origins: Vec<String>,
    pub legacy: Legacy,
    pub personal_keys: PersonalKeys,
    pub outbound: Outbound,
    pub limits: Limits,
    pub monitoring: Option<SocketAddr>,
    pub shutdown: Shutdown,
    pub log: Log,
    /// The settings file, which a frontend folder must not give away.
    pub file: Option<PathBuf>,
    pub raw: reload::RawSettings,
    pub secret_files: Vec<Secret>,
    pub warnings: Vec<String>,
    /// Every key that was looked for, which keeps the manual complete.
    #[cfg_attr(not(test), expect(dead_code))]
    known_keys: BTreeSet<String>,
}

#[derive(Clone)]
pub struct Tls {
    /// PEM, DER or PKCS #12.
    pub cert_file: PathBuf,
    /// None: the key is in `cert_file`.
    pub key_file: Option<PathBuf>,
    pub password: Option<Secret>,
}

#[derive(Clone)]
pub struct Portal {
    /// The part before `/sharing`.
    pub url: BaseUrl,
    pub client_id: String,
    pub client_secret: Option<Secret>,
    pub refresh_token_lifetime: Duration,
}

/// A portal that arcgate calls at another address than browsers do.
#[derive(Clone)]
pub struct InternalPortal {
    pub url: BaseUrl,
    pub internal_url: BaseUrl,
}

pub struct SignInSettings {
    pub allow: Option<Allow>,
    pub confirm_every: Duration,
    pub confirm_grace: Duration,
}

pub struct Session {
    pub store: StoreKind,
    /// One key a line.
    pub sealing_keys: Option<Secret>,
    pub idle_timeout: Duration,
    pub max_age: Duration,
    pub cookie_name: String,
    pub cross_site: bool,
}

pub struct PersonalKeys {
    pub enabled: bool,
    pub idle_timeout: Duration,
    pub max_age: Duration,
}

pub enum StoreKind {
    Sqlite,
    Memory,
    Redis(RedisSettings),
}

#[derive(Clone)]
pub struct RedisSettings {
    pub url: Secret,
    pub password: Option<Secret>,
    pub sentinel_password: Option<Secret>,
}

pub struct Legacy {
    pub paths: Vec<String>,
    pub allowed_referers: Vec<String>,
}

pub struct Outbound {
    pub ca_file: Option<PathBuf>,
    pub timeout: Duration,
    pub token_timeout: Duration,
    pub allow_plain_http: bool,
    pub http2: bool,
    /// To one upstream, for the whole process.
    pub max_connections: usize,
}

pub struct Limits {
    pub max_body: u64,
    pub max_spool: u64,
    pub max_reply_memory: u64,
    pub max_connections: usize,
    pub request_timeout: Duration,
    pub send_timeout: Duration,
}

pub struct Shutdown {
    pub delay: Duration,
    pub timeout: Duration,
}

#[derive(Clone)]
pub struct Log {
    pub requests: bool,
    pub json: bool,
    /// None means stderr.
    pub file: Option<PathBuf>,
    pub level: LevelFilter,
}

/// Every mistake, a line each, as `source: key: remedy`.
#[derive(Debug, thiserror::Error)]
#[error("the settings cannot be used:\n  {}", .0.join("\n  "))]
pub struct ConfigErrors(pub Vec<String>);

impl Config {
    /// Takes note of the address that the system chose for port 0.
    pub fn bound_to(&mut self, address: SocketAddr) {
        self.listen = address;
        if self.public_url_follows_listen {
            self.public_url = read::url_of(address, self.tls.is_some());
        }
    }

    pub fn redirect_uri(&self) -> String {
        format!("{}/_auth/callback", self.public_url)
    }
}

#[cfg(test)]
mod tests;
