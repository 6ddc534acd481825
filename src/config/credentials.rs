//! `[credentials]`: whose authority a route lends.

use std::{collections::BTreeMap, net::IpAddr, sync::Arc};

use secrecy::ExposeSecret;

use super::{
    BaseUrl, Secret,
    secret::Spaces,
    table::Table,
    values::{Destinations, plain_name},
};

#[derive(Clone)]
pub enum Credential {
    None,
    User,
    Shared(Arc<SharedCredential>),
}

pub struct SharedCredential {
    pub name: String,
    pub secret: Secret,
    pub kind: SharedKind,
}

#[derive(PartialEq)]
pub enum SharedKind {
    App { client_id: String, token_url: BaseUrl },
    Password { username: String, token_url: Option<BaseUrl>, binding: Binding },
    ApiKey { parameter: Option<String> },
}

/// What `generateToken` ties a token to.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Binding {
    Referer,
    RequestIp,
    Ip(IpAddr),
}

impl Credential {
    pub fn is_same_as(&self, other: &Self) -> bool {
        let (Self::Shared(one), Self::Shared(other)) = (self, other) else { return self.name() == other.name() };
        let has_same_secret = || one.secret.current().expose_secret() == other.secret.current().expose_secret();
        one.name == other.name && one.kind == other.kind && has_same_secret()
    }

    pub fn name(&self) -> &str {
        match self {
            Self::None => "none",
            Self::User => "user",
            Self::Shared(shared) => &shared.name,
        }
    }

    pub fn kind(&self) -> Option<&SharedKind> {
        match self {
            Self::Shared(shared) => Some(&shared.kind),
            Self::None | Self::User => None,
        }
    }
}

/// A credential with a mistake of its own maps to `None`, so that its routes add no second one.
pub(super) type Credentials = BTreeMap<String, Option<Credential>>;

pub(super) fn credentials(all: &Table, portal: &BaseUrl, destinations: Destinations) -> Credentials {
    let mut credentials =
        Credentials::from([("user".into(), Some(Credential::User)), ("none".into(), Some(Credential::None))]);
    for name in all.keys() {
        let shared = shared_credential(&all.table(&name), &name, portal, destinations);
        if credentials.insert(name.clone(), shared.map(Arc::new).map(Credential::Shared)).is_some() {
            all.mistake(&name, "is a reserved name; choose another");
        }
    }
    credentials
}

fn shared_credential(
    table: &Table,
    name: &str,
    portal: &BaseUrl,
    destinations: Destinations,
) -> Option<SharedCredential> {
    table.require("kind", "set it to \"app\", \"password\" or \"api_key\"");
    let required_secret = |key, spaces| {
        table.require(key, &format!("set it, or {key}_file"));
        table.secret(key, spaces)
    };
    let required_text = |key| {
        table.require(key, "this kind of credential needs it");
        table.text(key).unwrap_or_default()
    };
    let (kind, secret) = match table.choice("kind", &["app", "password", "api_key"].map(|kind| (kind, kind))) {
        Some("app") => {
            let portals = || portal.join("/sharing/rest/oauth2/token");
            let token_url = destinations.read(table, "token_url").unwrap_or_else(portals);
            let kind = SharedKind::App { client_id: required_text("client_id"), token_url };
            (kind, required_secret("client_secret", Spaces::Trimmed))
        }
        Some("password") => {
            let binding = table.with("bind", binding).unwrap_or(Binding::Referer);
            if binding == Binding::RequestIp {
                table.warning(
                    "bind",
                    "\"requestip\" ties the token to the address that asked for it, so it fails with several outbound \
                     addresses, as with replicas, a NAT pool or a balancer before ArcGIS; \"referer\" works with any",
                );
            }
            let token_url = destinations.read(table, "token_url");
            let kind = SharedKind::Password { username: required_text("username"), token_url, binding };
            let password = required_secret("password", Spaces::Kept);
            let has_outer_space = |text: &str| text.trim().len() < text.len();
            if password.as_ref().is_some_and(|password| has_outer_space(password.current().expose_secret())) {
                table.warning("password", "starts or ends with a space, which counts; remove it unless it belongs");
            }
            (kind, password)
        }
        Some(_) => (
            SharedKind::ApiKey { parameter: table.with("parameter", plain_name) },
            required_secret("key", Spaces::Trimmed),
        ),
        None => {
            // Without a kind, only a key that belongs to none is known to be wrong.
            let keys = "client_id client_secret client_secret_file token_url \
                username password password_file bind key key_file parameter";
            keys.split(' ').for_each(|key| table.pass_over(key));
            return None;
        }
    };
    Some(SharedCredential { name: name.into(), secret: secret?, kind })
}

fn binding(text: &str) -> Result<Binding, &'static str> {
    match text.to_lowercase().as_str() {
        "referer" => Ok(Binding::Referer),
        "requestip" => Ok(Binding::RequestIp),
        address => address.parse().map(Binding::Ip).map_err(|_| "must be \"referer\", \"requestip\" or an IP address"),
    }
}
