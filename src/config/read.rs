//! Turns the stacked settings into a [`Config`], section by section.

use std::{
    net::{IpAddr, Ipv4Addr, SocketAddr},
    num::NonZeroUsize,
    sync::Arc,
    time::Duration,
};

use ipnet::IpNet;
use secrecy::ExposeSecret;
use tracing::level_filters::LevelFilter;

use super::{
    allow::allow,
    layers::Stack,
    routes,
    secret::Spaces,
    table::{ReadContext, Secrets, Table},
    values::{Destinations, local_path, plain_name, stand_in_url},
    *,
};

const DAY: Duration = Duration::from_hours(24);
const GIB: u64 = 1 << 30;
/// A sidecar with no CPU limit sees every core of its node, and each worker keeps its own connections.
const MAX_DEFAULT_WORKERS: usize = 16;

impl Config {
    pub fn load(sources: &Sources) -> Result<Self, ConfigErrors> {
        Self::load_and_examine(sources, |_| Vec::new())
    }

    /// Adds the mistakes that `examine` finds. It also gets settings that have mistakes, with defaults in their place.
    pub fn load_and_examine(
        sources: &Sources,
        examine: impl FnOnce(&Self) -> Vec<String>,
    ) -> Result<Self, ConfigErrors> {
        let (mut mistakes, mut warnings) = (Vec::new(), Vec::new());
        let Some(stack) = sources.stack(&mut mistakes, &mut warnings) else { return Err(ConfigErrors(mistakes)) };
        let config = Self::from_stack(stack, sources, None, &mut mistakes, warnings);
        mistakes.extend(examine(&config));
        if mistakes.is_empty() { Ok(config) } else { Err(ConfigErrors(mistakes)) }
    }

    /// The settings as their sources now have them. Keys that need a restart keep their value, and are listed.
    pub fn reload(&self, needs_restart: &mut Vec<String>) -> Result<Self, ConfigErrors> {
        let mut new = Self::load(&self.raw.sources)?;
        reload::undo_unreloadable(&self.raw.values, &mut new.raw.values, "", needs_restart);
        if !needs_restart.is_empty() {
            let secrets = self.raw.secrets_after_reload(&new.raw);
            let stack = Stack::of_values("with the keys that need a restart unchanged", new.raw.values);
            let mut mistakes = Vec::new();
            new = Self::from_stack(stack, &self.raw.sources, Some(secrets), &mut mistakes, Vec::new());
            if !mistakes.is_empty() {
                return Err(ConfigErrors(mistakes));
            }
        }
        new.bound_to(self.listen);
        Ok(new)
    }

    fn from_stack(
        stack: Stack,
        sources: &Sources,
        given_secrets: Option<Secrets>,
        mistakes: &mut Vec<String>,
        warnings: Vec<String>,
    ) -> Self {
        let context = ReadContext::new(stack, sources.file.as_ref(), given_secrets);
        let mut config = read(&context.root(), warnings);
        config.warnings.extend(context.warnings.take().into_iter().chain(context.placeholders()));
        mistakes.extend(context.mistakes());
        let secrets = context.secrets.take();
        Self {
            file: sources.file.clone(),
            secret_files: secrets.values().filter(|secret| secret.path().is_some()).cloned().collect(),
            raw: reload::RawSettings { sources: sources.clone(), values: context.values(), secrets },
            known_keys: context.known.take(),
            ..config
        }
    }
}

fn read(root: &Table, mut warnings: Vec<String>) -> Config {
    let listen = root.with("listen", socket).unwrap_or((Ipv4Addr::LOCALHOST, 8080).into());
    let tls_table = root.table("tls");
    let tls = tls(&tls_table);
    let given_url = root.with("public_url", public_url);
    let public_url = given_url.clone().unwrap_or_else(|| url_of(listen, tls.is_some()));
    let outbound = outbound(&root.table("outbound"));
    let allow_plain_http = outbound.allow_plain_http || root.is_wrong("outbound.allow_plain_http");
    let destinations = Destinations { allow_plain_http };

    let portal_table = root.table("portal");
    let [portal_url, internal_url] =
        ["url", "internal_url"].map(|key| portal_table.with(key, |text| portal_url(text, destinations)));
    let portal_url = portal_url.unwrap_or_else(|| match portal_table.is_wrong("url") {
        true => stand_in_url(),
        false => constant_url("https://www.arcgis.com"),
    });
    if internal_url.is_some() {
        portal_table.require("url", "internal_url needs it, so give the portal's address for browsers");
    }
    let credentials = credentials::credentials(&root.table("credentials"), &portal_url, destinations);
    let mut routes = all_routes(root, &credentials, destinations);
    let portal_route = portal_route(&portal_table, &portal_url, internal_url.as_ref());
    let visitors = visitors::of_portal(&portal_table, portal_route.as_ref(), &credentials);
    routes.extend(portal_route.map(|route| Route { visitors, ..route }));
    let reply_headers = reply_headers::read(&root.table("reply_headers"));
    let apps = apps::all(root, &reply_headers, destinations);
    let legacy = legacy(&root.table("legacy"));
    route_overlaps::check(root, &routes, &legacy);
    warnings.extend(route_overlaps::hidden_apps(&routes, &apps));
    if !apps.is_empty() {
        warnings.extend(route_overlaps::shared_addresses(
            routes.iter().filter(|route| route.path.is_some()),
            "the frontend",
        ));
    }
    if !legacy.paths.is_empty() {
        warnings.extend(route_overlaps::shared_addresses(routes.iter(), "legacy targets"));
    }
    warnings.extend(route_overlaps::repeated_prefixes(&routes, &public_url));

    let accesses = routes.iter().map(|route| (format!("routes.{}", route.name), route.access));
    let mut accesses = accesses.chain(apps.iter().map(|app| (app.key.clone(), app.access)));
    if accesses.any(|(table, access)| access == Access::SignedIn && !root.is_wrong(&format!("{table}.access"))) {
        portal_table.require(
            "client_id",
            "register an OAuth application at the portal and give its client id (or --client-id)",
        );
    }
    let internal_portal = internal_url.map(|internal_url| InternalPortal { url: portal_url.clone(), internal_url });
    let signs_in_online = portal_url.is_arcgis_online() && portal_table.has("client_id");
    let portal = portal(&portal_table, portal_url);
    if let Some(portal) = &portal {
        if portal.client_secret.is_none() {
            warnings.push(
                "portal.client_secret is not set, so sign-in rests on PKCE alone; set ARCGATE_PORTAL__CLIENT_SECRET"
                    .into(),
            );
        }
        if given_url.is_none() && listen.ip().is_unspecified() {
            warnings.push(format!(
                "public_url is not set, so sign-in works only at {public_url}; set it to the address that people open"
            ));
        } else if !public_url.is_https() && !public_url.is_loopback() {
            warnings
                .push("public_url is plain http, so anyone on the network can take over a session; use https".into());
        }
    }

    if public_url.authority().ends_with(&format!(":{}", listen.port())) && public_url.is_https() && tls.is_none() {
        warnings.push(
            "public_url is https on the port of listen, but there is no [tls]; add it, unless a balancer ends TLS"
                .into(),
        );
    } else if tls.is_some() && !public_url.is_https() {
        warnings.push("[tls] is set, but public_url is plain http; make it https".into());
    }

    let cpus = std::thread::available_parallelism().map_or(1, NonZeroUsize::get);
    let shutdown = root.table("shutdown");
    let signin = signin(&root.table("signin"), signs_in_online);
    let is_plain_http = !public_url.is_https() && !public_url.is_loopback() && !root.is_wrong("public_url");
    let session = session(&root.table("session"), is_plain_http);
    let monitoring = root.table("monitoring").with("listen", socket);
    let redirect_listen = tls_table.with("redirect_listen", socket);
    let ports = [("listen", Some(listen)), ("monitoring.listen", monitoring), ("tls.redirect_listen", redirect_listen)];
    check_ports(root, &ports);
    if redirect_listen.is_some() && !public_url.is_https() && !root.is_wrong("public_url") {
        tls_table.mistake("redirect_listen", "leads to public_url, so that must be an https address");
    }
    Config {
        listen,
        public_url_follows_listen: given_url.is_none(),
        data_dir: root.path("data_dir").unwrap_or_else(|| root.beside_file("data")),
        workers: root.with("workers", |text| count(text, 1024)).unwrap_or(cpus.min(MAX_DEFAULT_WORKERS)),
        trusted_proxies: root.list_with("trusted_proxies", network),
        tls,
        redirect_listen,
        challenge_dir: tls_table.path("challenge_dir"),
        signin,
        admins: allow(&root.table("admin")),
        personal_keys: personal_keys(&root.table("personal_keys"), &session),
        session,
        public_url,
        portal,
        internal_portal,
        routes: routes.into_iter().map(Arc::new).collect(),
        apps: apps.into_iter().map(Arc::new).collect(),
        reply_headers,
        cors_origins: root.table("cors").list_with("origins", origin),
        legacy,
        outbound,
        limits: limits(&root.table("limits")),
        monitoring,
        shutdown: Shutdown {
            delay: shutdown.duration("delay", Duration::ZERO),
            timeout: shutdown.duration("timeout", Duration::from_secs(30)),
        },
        log: log(&root.table("log")),
        file: None,
        raw: Default::default(),
        secret_files: Vec::new(),
        warnings,
        known_keys: BTreeSet::new(),
    }
}

fn check_ports(root: &Table, ports: &[(&str, Option<SocketAddr>)]) {
    let collide = |one: SocketAddr, other: SocketAddr| {
        one.port() == other.port()
            && one.port() != 0
            && (one.ip() == other.ip() || one.ip().is_unspecified() || other.ip().is_unspecified())
            && one.is_ipv4() == other.is_ipv4()
    };
    let ports: Vec<_> = ports.iter().filter_map(|(key, at)| Some((key, at.filter(|_| !root.is_wrong(key))?))).collect();
    for (number, (key, address)) in ports.iter().enumerate() {
        if let Some((earlier, _)) = ports[..number].iter().find(|(_, earlier)| collide(*earlier, *address)) {
            root.mistake(key, format_args!("has the port of {earlier}; give it one of its own"));
        }
    }
}

fn constant_url(text: &str) -> BaseUrl {
    text.parse().expect("arcgate spelled this address itself")
}

pub(super) fn url_of(listen: SocketAddr, tls: bool) -> BaseUrl {
    let scheme = if tls { "https" } else { "http" };
    let host = if listen.ip().is_unspecified() { Ipv4Addr::LOCALHOST.into() } else { listen.ip() };
    constant_url(&format!("{scheme}://{}", SocketAddr::new(host, listen.port())))
}

fn socket(text: &str) -> Result<SocketAddr, &'static str> {
    let numeric = text.to_lowercase().replace("localhost:", "127.0.0.1:");
    numeric.parse().map_err(|_| "must be an address and a port, such as \"127.0.0.1:8080\" or \"0.0.0.0:8080\"")
}

fn count(text: &str, most: usize) -> Result<usize, String> {
    text.parse().ok().filter(|count| (1..=most).contains(count)).ok_or(format!("must be a number from 1 to {most}"))
}

fn network(text: &str) -> Result<IpNet, &'static str> {
    let single = || text.parse::<IpAddr>().map(IpNet::from);
    text.parse().or_else(|_| single()).map_err(|_| "must be a network such as \"10.0.0.0/8\", or one address")
}

fn public_url(text: &str) -> Result<BaseUrl, &'static str> {
    let url: BaseUrl = text.parse()?;
    // People paste the redirect URI.
    Ok(url.before(&["_auth"]).unwrap_or(url))
}

fn origin(text: &str) -> Result<String, &'static str> {
    let url = text.parse::<BaseUrl>().ok().filter(|url| url.path().is_empty() && !url.host().contains('*'));
    url.map(|url| url.origin().into())
        .ok_or("must be one exact origin with no path or *, such as \"https://app.example.com\"")
}

/// Takes any address copied from a portal's pages or its REST directory.
fn portal_url(text: &str, destinations: Destinations) -> Result<BaseUrl, &'static str> {
    let url = destinations.check(text.split(['?', '#']).next().unwrap_or(text))?;
    Ok(url.before(&["sharing", "home", "apps"]).unwrap_or(url))
}

fn tls(table: &Table) -> Option<Tls> {
    // These two are also of use before the first certificate, and behind a balancer that has it.
    if table.keys().iter().any(|key| !matches!(key.as_str(), "redirect_listen" | "challenge_dir")) {
        table.require("cert_file", "name the .pfx file, or the PEM file with the certificate and its chain");
    }
    let (cert_file, key_file) = (table.path("cert_file"), table.path("key_file"));
    let password = table.secret("password", Spaces::Kept);
    // With a stand-in for any of these, reading the files would only bring false complaints.
    let is_sound = !["key_file", "password", "password_file"].iter().any(|key| table.is_wrong(key));
    is_sound.then_some(Tls { cert_file: cert_file?, key_file, password })
}

fn portal(table: &Table, url: BaseUrl) -> Option<Portal> {
    let client_secret = table.secret("client_secret", Spaces::Trimmed);
    let refresh_token_lifetime = table.duration("refresh_token_lifetime", 14 * DAY);
    Some(Portal { url, client_id: table.text("client_id")?, client_secret, refresh_token_lifetime })
}

fn portal_route(table: &Table, url: &BaseUrl, internal_url: Option<&BaseUrl>) -> Option<Route> {
    let aliases = table.list_with("aliases", str::parse);
    let path = table.with("path", |text| match local_path(text)? {
        path if path.is_empty() => Err("cannot be the root; use \"/portal\""),
        path => Ok(path),
    })?;
    let route = Route::new("portal", Some(path), internal_url.unwrap_or(url).clone());
    let server_url = internal_url.map(|_| url.clone());
    Some(Route { aliases, server_url, federated: Some(false), is_portal: true, ..route })
}

fn all_routes(root: &Table, credentials: &credentials::Credentials, destinations: Destinations) -> Vec<Route> {
    let all = root.table("routes");
    let read = |name: &String| {
        if let Err(remedy) = plain_name(name) {
            all.mistake(name, format_args!("a route's name {remedy}"));
        }
        let table = all.table(name);
        let route = routes::route(&table, name, credentials, destinations);
        Route { visitors: visitors::of_route(&table, &route, credentials), ..route }
    };
    all.keys().iter().map(read).collect()
}

fn signin(table: &Table, is_online: bool) -> SignInSettings {
    let allow = allow(table);
    if allow.is_none() && is_online && !table.is_wrong("allow") {
        table.mistake(
            "allow",
            "is missing, and on ArcGIS Online members of any organisation can sign in to an app; \
             under [signin] add allow = { orgs = [\"YOUR_ORG_ID\"] } (or --allow-org; \
             the id is the first part of the path in your hosted layers' URLs), or orgs = [\"*\"] to admit everyone",
        );
    }
    SignInSettings {
        allow,
        confirm_every: table.duration("confirm_every", Duration::from_mins(30)),
        confirm_grace: table.duration("confirm_grace", Duration::from_hours(4)),
    }
}

fn session(table: &Table, is_plain_http: bool) -> Session {
    let sealing_keys = table.secret("sealing_keys", Spaces::Trimmed);
    let store = store(table);
    if matches!(store, StoreKind::Redis(_)) {
        let remedy = "replicas on Redis must share a key to read each other's sessions, \
            so run `arcgate keygen` and give all of them its output";
        if sealing_keys.is_none() && !table.has("sealing_keys_file") && !table.is_wrong("sealing_keys") {
            table.mistake("sealing_keys", format_args!("is missing; {remedy}"));
        }
    }
    let cross_site = table.choice("same_site", &[("lax", false), ("none", true)]).unwrap_or(false);
    if cross_site && is_plain_http {
        table.mistake("same_site", "browsers take \"none\" only over https; give public_url an https address");
    }
    Session {
        store,
        sealing_keys,
        idle_timeout: table.duration("idle_timeout", 7 * DAY),
        max_age: table.duration("max_age", 14 * DAY),
        cookie_name: table.with("cookie_name", plain_name).unwrap_or_else(|| "arcgate".into()),
        cross_site,
    }
}

fn personal_keys(table: &Table, session: &Session) -> PersonalKeys {
    PersonalKeys {
        enabled: table.flag("enabled").unwrap_or(false),
        idle_timeout: table.duration("idle_timeout", session.idle_timeout),
        max_age: table.duration("max_age", session.max_age),
    }
}

fn store(table: &Table) -> StoreKind {
    let password = table.secret("store_password", Spaces::Trimmed);
    let sentinel_password = table.secret("sentinel_password", Spaces::Trimmed);
    let Some(url) = table.secret("store", Spaces::Trimmed) else { return StoreKind::Sqlite };
    let text = url.current().expose_secret().to_lowercase();
    match text.split_once("://").ok_or(text.as_str()) {
        Ok(("redis" | "rediss" | "redis+sentinel" | "rediss+sentinel", _)) => {
            StoreKind::Redis(RedisSettings { url, password, sentinel_password })
        }
        Err("memory") => StoreKind::Memory,
        Err("sqlite") => StoreKind::Sqlite,
        _ => {
            table.mistake(
                "store",
                "must be \"sqlite\", \"memory\", or an address that starts with redis://, rediss://, \
                 redis+sentinel:// or rediss+sentinel://",
            );
            StoreKind::Memory
        }
    }
}

fn legacy(table: &Table) -> Legacy {
    Legacy {
        paths: table.list_with("paths", local_path),
        allowed_referers: table.list("allowed_referers").unwrap_or_else(|| vec!["*".into()]),
    }
}

fn outbound(table: &Table) -> Outbound {
    Outbound {
        ca_file: table.path("ca_file"),
        timeout: table.duration("timeout", Duration::from_mins(10)),
        token_timeout: table.duration("token_timeout", Duration::from_secs(30)),
        allow_plain_http: table.flag("allow_plain_http").unwrap_or(false),
        http2: table.flag("http2").unwrap_or(true),
        max_connections: table.with("max_connections", |text| count(text, 1_000_000)).unwrap_or(1024),
    }
}

fn limits(table: &Table) -> Limits {
    let max_body = table.size("max_body", 2 * GIB);
    let max_reply_memory = table.size("max_reply_memory", 128 << 20);
    if max_reply_memory < 16 << 20 {
        table.mistake("max_reply_memory", "must be at least \"16MiB\"");
    }
    Limits {
        max_body,
        max_spool: table.size("max_spool", max_body.saturating_mul(4).max(8 * GIB)),
        max_reply_memory,
        max_connections: table.with("max_connections", |text| count(text, 10_000_000)).unwrap_or(16_384),
        request_timeout: table.duration("request_timeout", Duration::from_secs(30)),
        send_timeout: table.duration("send_timeout", Duration::from_mins(1)),
    }
}

fn log(table: &Table) -> Log {
    let levels = [
        ("error", LevelFilter::ERROR),
        ("warn", LevelFilter::WARN),
        ("info", LevelFilter::INFO),
        ("debug", LevelFilter::DEBUG),
        ("trace", LevelFilter::TRACE),
    ];
    Log {
        requests: table.flag("requests").unwrap_or(true),
        json: table.choice("format", &[("text", false), ("json", true)]).unwrap_or(false),
        file: table.path("file"),
        level: table.choice("level", &levels).unwrap_or(LevelFilter::INFO),
    }
}
