//! Writes the settings file. Nothing in it depends on how the old file was laid out, so two
//! imports can be compared.

use std::collections::HashSet;

use super::{address::Address, credential::OldCredential, server_entry::ServerEntry};
use crate::config::TomlWriter;

const INTRODUCTION: &str = "\
# arcgate settings, imported from a resource-proxy proxy.config.
# Try them with `arcgate check --config arcgate.toml --connect`.
#
# Every route is public and writable, as it was before: whoever reaches arcgate
# can use its credential. To tighten that:
#   - set `read_only = true` on each route whose apps do not edit;
#   - narrow each `upstream` to the folder or service that the apps use;
#   - move secrets to `password_file`, `client_secret_file` or `key_file`, and
#     until then keep this file out of the web root and of version control.
#
# To move on to per-person sign-in, register an OAuth app, fill in the lines below
# and give each route `access = \"signed-in\"` and `credential = \"user\"`.
#
# public_url = \"https://maps.example.com\"
#
# [portal]
# url = \"https://www.arcgis.com\"
# client_id = \"YOUR_CLIENT_ID\"
# client_secret_file = \"client-secret.txt\"
#
# [signin]
# allow = { orgs = [\"YOUR_ORG_ID\"] }
#
# Pages on another origin than arcgate's must be listed:
#
# [cors]
# origins = [\"https://app.example.com\"]
";

pub(super) fn settings(path: &str, referers: &[String], routes: &[ServerEntry]) -> String {
    let mut toml = TomlWriter::default();
    toml.table("legacy");
    toml.list("paths", [path]);
    toml.comment("A referer is no authentication: any program can send the one it likes.");
    toml.list("allowed_referers", referers);

    if routes.iter().any(|route| route.upstream.is_exposed()) {
        toml.table("outbound");
        toml.comment("For the http upstreams below. Remove it once they are all https.");
        toml.bare("allow_plain_http", "true");
    }

    let mut route_names = Names::default();
    let mut credentials = NamedCredentials::default();
    for route in routes {
        let name = route_names.unique(&route_name(&route.target));
        let credential = credentials.name_for(route);
        write_route(&mut toml, &name, route, &credential);
    }
    for named in credentials.named {
        write_credential(&mut toml, &named.name, named.credential);
    }
    INTRODUCTION.to_owned() + &toml.finish()
}

/// The host and the last telling segment, in a form that an `ARCGATE_` variable can spell.
fn route_name(target: &Address) -> String {
    let is_generic = |segment: &str| {
        matches!(segment, "arcgis" | "rest" | "services")
            || segment.ends_with("server")
            || segment.bytes().all(|byte| byte.is_ascii_digit())
    };
    let segments = target.segments.iter().map(|it| it.to_ascii_lowercase());
    let telling = segments.rev().find(|it| !is_generic(it));
    let name = format!("{} {}", target.host(), telling.unwrap_or_default());
    let words = name.split(|c: char| !c.is_ascii_alphanumeric());
    let words: Vec<_> = words.filter(|word| !word.is_empty()).collect();
    if words.is_empty() { "route".to_owned() } else { words.join("_") }
}

#[derive(Default)]
struct Names(HashSet<String>);

impl Names {
    fn unique(&mut self, stem: &str) -> String {
        let mut name = stem.to_owned();
        let mut number = 1;
        while !self.0.insert(name.clone()) {
            number += 1;
            name = format!("{stem}_{number}");
        }
        name
    }
}

/// Entries that repeat a credential share it, and so its token and its back-off.
#[derive(Default)]
struct NamedCredentials<'a> {
    named: Vec<NamedCredential<'a>>,
    names: Names,
}

struct NamedCredential<'a> {
    name: String,
    credential: &'a OldCredential,
    first_upstream: &'a Address,
}

impl<'a> NamedCredentials<'a> {
    fn name_for(&mut self, route: &'a ServerEntry) -> String {
        let Some(credential) = &route.credential else {
            return "none".to_owned();
        };
        let (stem, asks_upstream_for_token_url) = match credential {
            OldCredential::ApiKey { .. } => ("key", false),
            OldCredential::App { .. } => ("app", false),
            OldCredential::Password { token_url, .. } => ("account", token_url.is_none()),
        };
        let shared = self.named.iter().find(|it| {
            it.credential == credential
                && (!asks_upstream_for_token_url || it.first_upstream.is_same_site(&route.upstream))
        });
        if let Some(shared) = shared {
            return shared.name.clone();
        }
        let name = self.names.unique(stem);
        self.named.push(NamedCredential { name: name.clone(), credential, first_upstream: &route.upstream });
        name
    }
}

fn write_route(toml: &mut TomlWriter, name: &str, route: &ServerEntry, credential: &str) {
    toml.table(&format!("routes.{name}"));
    toml.text("upstream", &route.upstream.to_string());
    if !route.upstream.is_same_place(&route.target) {
        toml.list("aliases", [route.target.to_string()]);
        toml.bare("aliases_only", "true");
    }
    if route.exact {
        toml.bare("exact", "true");
    }
    toml.text("credential", credential);
    toml.text("access", "public");
    toml.bare("read_only", "false");
    toml.text("token_in", "parameter");
    if let Some(limit) = &route.rate_limit {
        let limit = format!("{}/{}m", limit.requests, limit.minutes);
        toml.text("rate_limit", &limit);
    }
}

fn write_credential(toml: &mut TomlWriter, name: &str, credential: &OldCredential) {
    toml.table(&format!("credentials.{name}"));
    match credential {
        OldCredential::ApiKey { key, parameter } => {
            toml.text("kind", "api_key");
            toml.text("key", key.expose());
            if let Some(parameter) = parameter {
                toml.text("parameter", parameter);
            }
        }
        OldCredential::App { client_id, client_secret, token_url } => {
            toml.text("kind", "app");
            toml.text("client_id", client_id);
            toml.text("client_secret", client_secret.expose());
            toml.text("token_url", &token_url.to_string());
        }
        OldCredential::Password { username, password, token_url } => {
            toml.comment("Esri's terms may forbid sharing one named user's login.");
            toml.text("kind", "password");
            toml.text("username", username);
            toml.text("password", password.expose());
            match token_url {
                Some(token_url) => toml.text("token_url", &token_url.to_string()),
                None => {
                    toml.comment("If the server's portal is on another host, add its generateToken URL as `token_url`.")
                }
            }
        }
    }
}
