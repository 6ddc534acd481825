//! `[routes]`: where requests go, and who may send them.

use std::{num::NonZeroU32, sync::Arc, time::Duration};

use http::{HeaderMap, HeaderName, HeaderValue};

use super::{
    BaseUrl, Credential, SharedKind,
    allow::{Allow, allow},
    credentials::Credentials,
    table::{Table, span},
    values::{Destinations, local_path, stand_in_url},
};

#[derive(Clone)]
pub struct Route {
    pub name: String,
    /// Starts with a slash, or is empty for the root.
    pub path: Option<String>,
    pub upstream: BaseUrl,
    pub aliases: Vec<BaseUrl>,
    pub aliases_only: bool,
    pub exact: bool,
    pub credential: Credential,
    pub access: Access,
    pub allow: Option<Allow>,
    pub read_only: bool,
    /// Lower case.
    pub reads: Vec<String>,
    pub allow_admin: bool,
    /// The query parameter that carries the token; none for the header.
    pub token_parameter: Option<String>,
    /// None: ask the server.
    pub federated: Option<bool>,
    pub server_url: Option<BaseUrl>,
    pub rate_limit: Option<Rate>,
    pub print: bool,
    /// None: the route's own.
    pub(super) print_credential: Option<Credential>,
    /// Includes the Referer, if one is sent.
    pub headers: HeaderMap,
    /// Made by `portal.path`.
    pub is_portal: bool,
    pub visitors: Option<Visitors>,
    /// Whether this is the route in another one's `visitors`.
    pub is_for_visitors: bool,
}

/// Visitors take a route of their own at the same address. It is public, only reads, and lends another credential.
#[derive(Clone)]
pub struct Visitors {
    pub route: Arc<Route>,
    /// On the portal: the only items for which `route` is taken, and the route without a token for all other reads.
    pub only_for_items: Option<(Vec<String>, Arc<Route>)>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Access {
    SignedIn,
    Public,
}

#[derive(Clone, Copy)]
pub struct Rate {
    pub requests: NonZeroU32,
    pub period: Duration,
}

impl Route {
    /// A route with every default.
    pub(super) fn new(name: &str, path: Option<String>, upstream: BaseUrl) -> Self {
        Self {
            name: name.into(),
            path,
            upstream,
            aliases: Vec::new(),
            aliases_only: false,
            exact: false,
            credential: Credential::User,
            access: Access::SignedIn,
            allow: None,
            read_only: false,
            reads: Vec::new(),
            allow_admin: false,
            token_parameter: None,
            federated: None,
            server_url: None,
            rate_limit: None,
            print: false,
            print_credential: None,
            headers: HeaderMap::new(),
            is_portal: false,
            visitors: None,
            is_for_visitors: false,
        }
    }

    /// Whether a client's own token goes upstream, and ArcGIS's verdict on it comes back as it is.
    pub fn passes_client_tokens(&self) -> bool {
        matches!(self.credential, Credential::None) && !self.is_for_visitors
    }

    /// Its table in the settings.
    pub fn key(&self) -> String {
        if self.is_portal { "portal".into() } else { format!("routes.{}", self.name) }
    }

    /// Whose tokens the layers of a print job get.
    pub fn layer_credential(&self) -> &Credential {
        self.print_credential.as_ref().unwrap_or(&self.credential)
    }

    /// The addresses by which pages and documents know this route's upstream.
    /// The first is the one to save in an item, as it works without arcgate.
    pub fn spellings(&self) -> impl Iterator<Item = BaseUrl> {
        let below_root = &self.upstream.path()[self.upstream.server_root().path().len()..];
        let at_portal = self.server_url.as_ref().map(|server| server.join(below_root));
        let own = Some(self.upstream.clone()).filter(|_| !self.aliases_only);
        at_portal.into_iter().chain(own).chain(self.aliases.iter().cloned())
    }
}

pub(super) fn route(table: &Table, name: &str, credentials: &Credentials, destinations: Destinations) -> Route {
    table.require("upstream", "set it to the server's address, such as \"https://gis.example.com/server\"");
    let upstream = destinations.read(table, "upstream").unwrap_or_else(stand_in_url);
    let credential = match named_credential(table, "credential", credentials) {
        Some(credential) => credential.unwrap_or(Credential::None),
        None if table.has("credential") => Credential::None,
        None => Credential::User,
    };
    let access = access(table);
    if access == Access::Public && matches!(credential, Credential::User) {
        table.mistake(
            "access",
            "a public route has no person whose token it could use; \
             set access = \"signed-in\", or credential to \"none\" or to a name under [credentials]",
        );
    }
    let print_credential = named_credential(table, "print_credential", credentials).flatten();
    if access == Access::Public && matches!(print_credential, Some(Credential::User)) {
        table.mistake(
            "print_credential",
            "a public route has no person whose token it could lend; set access = \"signed-in\"",
        );
    }
    let in_parameter = table.choice("token_in", &[("header", false), ("parameter", true)]).unwrap_or(false);
    let mut headers = headers(&table.table("headers"));
    if let Some(referer) = table.with("referer", header_value) {
        headers.insert(http::header::REFERER, referer);
    }
    let aliases = table.list_with("aliases", str::parse);
    let aliases_only = table.flag("aliases_only").unwrap_or(false);
    if aliases_only && aliases.is_empty() && !table.is_wrong("aliases") {
        table.mistake("aliases_only", "needs at least one entry in aliases");
    }
    Route {
        name: name.into(),
        path: table.with("path", local_path),
        aliases,
        aliases_only,
        exact: table.flag("exact").unwrap_or(false),
        access,
        allow: allow_if_signed_in(table, access, "route"),
        read_only: table.flag("read_only").unwrap_or(credential.kind().is_some()),
        reads: table.list("reads").unwrap_or_default().iter().map(|name| name.to_lowercase()).collect(),
        allow_admin: table.flag("allow_admin").unwrap_or(false),
        token_parameter: token_parameter(&credential, in_parameter),
        federated: table.choice("federated", &[("auto", None), ("true", Some(true)), ("false", Some(false))]).flatten(),
        server_url: table.with("server_url", str::parse),
        rate_limit: table.with("rate_limit", rate),
        print: table.flag("print").unwrap_or(print_credential.is_some()),
        print_credential,
        headers,
        credential,
        is_portal: false,
        visitors: None,
        is_for_visitors: false,
        upstream,
    }
}

/// `Some(None)` is a credential that has a mistake of its own.
pub(super) fn named_credential(table: &Table, key: &str, credentials: &Credentials) -> Option<Option<Credential>> {
    table.with(key, |name| {
        let unknown = || format!("must be one of: {}", credentials.keys().cloned().collect::<Vec<_>>().join(", "));
        let is_unreadable = table.is_wrong_at_root("credentials");
        credentials.get(&name.to_lowercase()).cloned().or(is_unreadable.then_some(None)).ok_or_else(unknown)
    })
}

pub(super) fn token_parameter(credential: &Credential, in_parameter: bool) -> Option<String> {
    match credential.kind() {
        Some(SharedKind::ApiKey { parameter: Some(name) }) => Some(name.clone()),
        _ => in_parameter.then(|| "token".into()),
    }
}

/// `kind` is what the table describes.
pub(super) fn allow_if_signed_in(table: &Table, access: Access, kind: &str) -> Option<Allow> {
    if access == Access::Public && table.has("allow") {
        table.mistake(
            "allow",
            format_args!("has no effect on a public {kind}; remove it, or set access = \"signed-in\""),
        );
    }
    allow(table)
}

pub(super) fn access(table: &Table) -> Access {
    table.choice("access", &[("signed-in", Access::SignedIn), ("public", Access::Public)]).unwrap_or(Access::SignedIn)
}

fn rate(text: &str) -> Result<Rate, &'static str> {
    let parsed = text.split_once('/').and_then(|(requests, period)| {
        let period = span(period.trim()).or_else(|_| span(&format!("1{}", period.trim()))).ok()?;
        let requests: NonZeroU32 = requests.trim().parse().ok()?;
        (!(period / requests.get()).is_zero()).then_some(Rate { requests, period })
    });
    parsed.ok_or("must be requests per time, such as \"600/1m\"")
}

fn header_value(text: &str) -> Result<HeaderValue, &'static str> {
    let mut value = HeaderValue::from_str(text).map_err(|_| "holds a character that a header cannot carry")?;
    value.set_sensitive(true);
    Ok(value)
}

fn headers(table: &Table) -> HeaderMap {
    const FRAMING: [&str; 6] =
        ["connection", "content-length", "transfer-encoding", "upgrade", "accept-encoding", "expect"];
    let mut headers = HeaderMap::new();
    for key in table.keys() {
        match (HeaderName::try_from(&key), table.with(&key, header_value)) {
            (Ok(name), _) if FRAMING.contains(&name.as_str()) => table.mistake(&key, "is arcgate's to set; remove it"),
            (Ok(name), value) => headers.extend(value.map(|value| (name, value))),
            (Err(_), _) => table.mistake(&key, "is no valid header name"),
        }
    }
    headers
}
