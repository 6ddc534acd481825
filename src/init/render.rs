//! Writes a proposal down: as commented settings, and as advice on what to do next.

use super::{
    proposal::{Proposal, ProposedRoute, Trust},
    scan::shown,
    site::ProposedApp,
};
use crate::config::{Config, TomlWriter};

pub fn settings(proposal: &Proposal) -> String {
    let (config, portal) = (proposal.config, proposal.portal);
    let mut toml = TomlWriter::default();
    toml.comment("Settings for arcgate, written by `arcgate init`. Try them with `arcgate check --connect`.");
    toml.text("public_url", config.public_url.as_str());
    listener(&mut toml, config);

    toml.table("portal");
    toml.text("url", portal.url.as_str());
    toml.text("client_id", &portal.client_id);
    toml.comment("The client secret goes in the variable ARCGATE_PORTAL__CLIENT_SECRET.");
    toml.comment("The app reaches the portal at this path, as the person who is signed in.");
    toml.text("path", &proposal.portal_path);
    if !proposal.portal_aliases.is_empty() {
        toml.list("aliases", &proposal.portal_aliases);
    }
    for (address, file) in &proposal.other_portals {
        toml.comment(&format!("{} names another portal, {address}.", shown(file)));
    }
    if !proposal.other_portals.is_empty() {
        toml.comment("If such an address stands for your portal, list it here in `aliases`.");
    }

    toml.table("signin");
    match &config.signin.allow {
        Some(allow) => toml.list("allow.orgs", &allow.orgs),
        None => toml.comment("Every member of the portal may sign in. To admit fewer: allow.groups = [\"GROUP_ID\"]"),
    }

    if config.public_url.is_https() {
        toml.table("reply_headers");
        REPLY_HEADERS.iter().for_each(|(name, value)| toml.text(name, value));
    }
    let apps = &proposal.site.apps;
    if apps.iter().any(|app| !app.name.is_empty()) {
        toml.paragraph(APPS);
    }
    apps.iter().for_each(|app| write_app(&mut toml, app));

    if !proposal.legacy_paths.is_empty() {
        toml.table("legacy");
        toml.comment("The app calls resource-proxy here. arcgate answers in its place, for the servers below.");
        toml.list("paths", &proposal.legacy_paths);
    }
    let (routes, undecided): (Vec<_>, Vec<_>) = proposal.routes.iter().partition(|route| route.trust != Trust::Unknown);
    routes.iter().for_each(|route| write_route(&mut toml, route, portal.url.is_arcgis_online()));
    if !undecided.is_empty() {
        toml.paragraph(CHOICES);
        toml.commented_out(|toml| undecided.iter().for_each(|route| write_route(toml, route, false)));
    }
    toml.finish()
}

/// A Content-Security-Policy is left out, because only its author knows what an app loads.
const REPLY_HEADERS: [(&str, &str); 4] = [
    ("Strict-Transport-Security", "max-age=31536000"),
    ("X-Content-Type-Options", "nosniff"),
    ("X-Frame-Options", "SAMEORIGIN"),
    ("Referrer-Policy", "strict-origin-when-cross-origin"),
];

const APPS: &str = "\
Each app below is for everyone who may sign in. To admit fewer, give it
allow.groups = [\"GROUP_ID\"]. To admit visitors, give it access = \"public\", do the same
for any folder that it loads files from, and give its routes a visitor_credential.";

fn write_app(toml: &mut TomlWriter, app: &ProposedApp) {
    if app.name.is_empty() {
        toml.table("frontend");
    } else {
        toml.table(&format!("apps.{}", app.name));
        toml.text("path", &app.path);
    }
    toml.text("dir", &app.dir.to_string_lossy());
    app.index.iter().for_each(|index| toml.text("index", index));
    if app.fallback {
        toml.bare("fallback", "true");
    }
    if !app.hide.is_empty() {
        toml.list("hide", &app.hide);
    }
    if app.was_restricted {
        toml.comment("Its web.config let only some people in. Name them here, or nobody can open it.");
        toml.list("allow.groups", ["GROUP_ID"]);
    }
}

const CHOICES: &str = "\
The folder also names the servers below. None has a route yet, because a route gives
its server each person's token. For each, choose one of these:
  - It is public, or the app does not use it: leave it as it is.
  - It is yours and federated with the portal: remove the # from its lines.
  - It is yours and stands alone: do the same, and set `credential` to a login
    under [credentials], such as credential = \"kiosk\".
  - It needs no token, but the app calls it through a proxy: do the same, and set
    credential = \"none\".";

fn listener(toml: &mut TomlWriter, config: &Config) {
    let url = &config.public_url;
    let port = url.authority()[url.host().len()..].strip_prefix(':').filter(|_| !url.is_https());
    match port {
        Some(port) if url.is_loopback() => {
            let address = if url.host().ends_with("localhost") { "127.0.0.1" } else { url.host() };
            toml.text("listen", &format!("{address}:{port}"));
        }
        Some(port) => toml.text("listen", &format!("0.0.0.0:{port}")),
        None => {
            toml.comment("A web server on this machine passes requests to this address. Without one, listen on");
            toml.comment("the public port, and for https add [tls] with `cert_file` and `key_file`.");
            toml.text("listen", &config.listen.to_string());
            toml.list("trusted_proxies", ["127.0.0.1"]);
        }
    }
}

fn write_route(toml: &mut TomlWriter, route: &ProposedRoute, is_online: bool) {
    toml.table(&format!("routes.{}", route.name));
    toml.comment(&format!("Named in {}", shown(&route.file)));
    toml.text("path", &route.path);
    toml.text("upstream", route.upstream.as_str());
    if !route.aliases.is_empty() {
        toml.list("aliases", &route.aliases);
    }
    if route.trust == Trust::NoToken {
        toml.comment("Esri's public print and geometry services take no token.");
        toml.text("credential", "none");
    }
    if route.prints {
        toml.bare("print", "true");
    }
    if route.prints && route.trust == Trust::NoToken {
        let lend = |toml: &mut TomlWriter| toml.text("print_credential", "user");
        if is_online {
            toml.comment("A print still needs the tokens of its layers.");
            lend(toml);
        } else {
            toml.comment("To print secured layers, Esri's service needs their tokens, and must reach your servers.");
            toml.commented_out(lend);
        }
    }
}

pub fn advice(proposal: &Proposal) -> String {
    let (config, portal) = (proposal.config, proposal.portal);
    let count = |trust| proposal.routes.iter().filter(|route| route.trust == trust).count();
    let undecided = count(Trust::Unknown);
    let mut text = format!(
        "Routes written beside the portal's: {}. Commented out, for you to decide: {undecided}.\n",
        proposal.routes.len() - undecided
    );
    if count(Trust::UserToken) == 0 {
        text += "The folder names none of your servers, unless they are among those commented out. \
                 Secured layers load only once their server has a route.\n";
    }
    text += "A server that only a web map names shows as a warning in the browser's console, with the route to add.\n";
    if let Some(file) = proposal.proxy_config {
        text += &format!("The logins in {} are not copied; `arcgate import` can convert them.\n", shown(file));
    }
    text.extend(proposal.site.notes.iter().flat_map(|note| [note, "\n"]));
    text + &format!(
        "\nNext:\n\
         1. Save the settings as arcgate.toml, outside the app's folder.\n\
         2. At {}, register this redirect URI for the client {}:\n     {}\n\
         3. Put the client's secret in the variable ARCGATE_PORTAL__CLIENT_SECRET.\n\
         4. Run `arcgate check --connect`, and then `arcgate serve`.\n\
         5. Open {}/\n",
        portal.url,
        portal.client_id,
        config.redirect_uri(),
        config.public_url,
    )
}
